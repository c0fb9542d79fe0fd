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
from .fused import describe, kernel_for
from .rule import Rule, State


class Entry(NamedTuple):
    block: Block
    group: int


class _Fused:
    """The entries that one call of a kernel steps."""

    def __init__(self, batch: Batch, entries: list[Entry], rules: list[Rule], states: Any) -> None:
        self.batch, self.entries = batch, entries
        self.params = [block.param for block, _ in entries]
        self.penalised = [block.regularizer for block, _ in entries if block.regularizer]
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
        weights = [h._weight for h in self.penalised]  # type: ignore[attr-defined]
        plain = Tensor not in map(type, weights)
        if not plain or self.options != (rules, weights):
            if not plain and not all(kernel_for(block) for block, _ in self.entries):
                return False
            self.weights = [
                describe(task, block, rules[group])
                for task, (block, group) in zip(self.batch.tasks, self.entries, strict=True)
            ]
            self.options = (rules, weights) if plain else None
        return True

    def attach_gradients(self) -> list[Tensor]:
        """Point the tasks at the gradients, or at copies laid out as the parameters are."""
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
                sorted_out[kind, dtype, Batch.shares_points(layout)].append((entry, layout))
        self.fused = [
            _Fused(
                Batch(kind, dtype, [x for _, x in members]), [e for e, _ in members], rules, states
            )
            for (kind, dtype, _), members in sorted_out.items()
        ]

    def is_ready(self, rules: list[Rule], states: dict[Tensor, State]) -> bool:
        return all(part.is_current(states) and part.configure(rules) for part in self.fused)

    def run_kernels(self) -> Outcome:
        """Step every fused block; or none, if a gradient is not finite."""
        threads, outcome, alive = torch.get_num_threads(), Outcome.FINE, []
        for part in self.fused:
            alive.append(part.attach_gradients())
            if part.batch.scan(threads):
                return Outcome.NOT_FINITE
        for part in self.fused:
            outcome = part.batch.step(threads) or outcome
            part.batch.count()
            torch.autograd.graph.increment_version(part.params)
            part.versions = [version + 1 for version in part.versions]
        return outcome
