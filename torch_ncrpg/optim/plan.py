"""How the parameters that have a gradient are stepped, worked out once and reused.

Sorting out which kernel serves which parameter costs more than a small step does. So a plan
remembers it, and at each step only checks that nothing it relies on has changed.
"""

from collections import defaultdict
from typing import Any, NamedTuple

import torch
from torch import Tensor

from ..kernels import Batch, Outcome
from .block import Block
from .fused import attach_weights, kernel_for, options_of, variant_of
from .rule import Rule, State

# Looking for `__torch_function__` triples the cost of reading a ManifoldParameter's attributes.
without_overrides = torch._C.DisableTorchFunctionSubclass


class Entry(NamedTuple):
    block: Block
    group: int


class _Fused:
    """The entries that one call of a kernel steps."""

    def __init__(self, batch: Batch, entries: list[Entry], rules: list[Rule], states: Any) -> None:
        self.batch, self.entries = batch, entries
        self.params = [block.param for block, _ in entries]
        self.penalised: list[Any] = [block.regularizer for block, _ in entries if block.regularizer]
        self.watched = [
            p for p, e in zip(self.params, entries, strict=True) if not e.block.geometry.is_flat
        ]
        self.layouts = [(p.shape, p.stride(), p.dtype) for p in self.params]
        self.grads = batch.tasks["grad"]
        self.options: Any = None
        self.weights: list[Tensor | None] = []

        # Holding the memory means that an unchanged address is the same tensor.
        self.memory = [t.detach() for p in self.params for t in (p, *states[p].values())]
        self.addresses = [tensor.data_ptr() for tensor in self.memory]
        self.versions = [p._version for p in self.watched]
        for task, (block, group) in zip(batch.tasks, entries, strict=True):
            state, key = states[block.param], rules[group].first_key
            task["x"], task["count"] = block.param.data_ptr(), state["step"].data_ptr()
            task["first"] = state[key].data_ptr() if key else 0
            task["second"] = state["exp_avg_sq"].data_ptr() if key == "exp_avg" else 0

    def is_current(self, states: dict[Tensor, State]) -> bool:
        params = self.params
        return (
            self.addresses == [t.data_ptr() for p in params for t in (p, *states[p].values())]
            and self.layouts == [(p.shape, p.stride(), p.dtype) for p in params]
            and self.versions == [p._version for p in self.watched]
        )

    def configure(self, rules: list[Rule]) -> bool:
        """Pass on options that have changed. False if a weight has become one for torch."""
        weights = [h._weight for h in self.penalised]
        varying = Tensor in map(type, weights)
        if varying or self.weights:
            if not all(kernel_for(block) for block, _ in self.entries):
                return False
            pairs = zip(self.batch.tasks, self.entries, strict=True)
            attached = [attach_weights(task, block) for task, (block, _) in pairs]
            self.weights = attached if varying else []
        if varying or self.options != (rules, weights):
            self.batch.options[:] = [options_of(block, rules[g]) for block, g in self.entries]
            self.options = None if varying else (rules, weights)
        return True

    def attach_gradients(self) -> list[Tensor]:
        """Point the tasks at the gradients, or at copies laid out as the parameters are."""
        with without_overrides():
            grads: list[Any] = [p.grad for p in self.params]
        if self.layouts != [(g.shape, g.is_sparse or g.stride(), g.dtype) for g in grads]:
            grads = [
                torch.empty_like(e.block.point()).copy_(e.block.gradient()) for e in self.entries
            ]
        self.grads[:] = [g.data_ptr() for g in grads]
        return grads


class Plan:
    def __init__(self, entries: list[Entry], rules: list[Rule], states: Any, key: Any) -> None:
        self.key = key
        self.unfused: list[Entry] = []
        sorted_out = defaultdict(list)
        for entry in entries:
            kernel = kernel_for(entry.block) if rules[entry.group].fused else None
            if kernel is None:
                self.unfused.append(entry)
            else:
                kind, dtype, layout = kernel
                variant = variant_of(entry.block, rules[entry.group], layout)
                sorted_out[kind, dtype, Batch.shares_points(layout)].append((entry, variant))
        self.fused = [
            _Fused(
                Batch(kind, dtype, [v for _, v in members]), [e for e, _ in members], rules, states
            )
            for (kind, dtype, _), members in sorted_out.items()
        ]

    def is_ready(self, rules: list[Rule], states: dict[Tensor, State]) -> bool:
        return all(part.is_current(states) and part.configure(rules) for part in self.fused)

    def run_kernels(self) -> Outcome:
        """Step every fused block; or none, if a gradient is not finite."""
        threads, outcome = torch.get_num_threads(), Outcome.FINE
        _alive = [part.attach_gradients() for part in self.fused]
        for part in self.fused[1:]:
            if part.batch.scan(threads):
                return Outcome.NOT_FINITE
        for index, part in enumerate(self.fused):
            outcome = part.batch.step(threads, scan=index == 0) or outcome
            if outcome is Outcome.NOT_FINITE:
                break
            torch.autograd.graph.increment_version(part.params)
            part.versions = [version + 1 for version in part.versions]
        return outcome
