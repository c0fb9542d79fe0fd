"""One step without a line search, over all parameters or none."""

import contextlib
import operator
import warnings
from typing import Any

import torch
from torch import Tensor

from ..kernels import Outcome
from ..regularizers.base import Sparse
from . import shards
from .base import Group, ProximalOptimizer
from .block import CURE, Block
from .options import check_group
from .plan import Entry, Plan, without_overrides
from .rule import Rule, State, arrive, motion
from .skips import all_finite, can_read
from .state import conformed
from .target import scale_for_sparsity

_structure = operator.itemgetter("prox", "manifold", "retraction")


class GradientOptimizer(ProximalOptimizer):
    """The engine of `NCRPG` and `NCRPGAdam`, which differ in their `Rule` alone."""

    _rules: list[Rule] | None = None  # the last ones that were checked

    def freeze_zeros(self, frozen: bool = True) -> None:
        """Hold the zeros of every parameter under `L1` or `L12` where they are, for fine-tuning.

        The penalty stays on. Set a group's `"penalty_scale"` to 0 to be rid of its shrinkage.
        """
        for group in self.param_groups:
            group["freeze_zeros"] = frozen

    def _rule(self, group: Group) -> Rule:
        raise NotImplementedError

    def _conformed(self, state: State, block: Block, group: Group) -> State:
        return conformed(state, block, self._rule(group))

    def _common(self, group: Group) -> tuple[Any, float, bool, bool, float]:
        """The fields of a `Rule` that have no default."""
        lr = group["lr"]
        if isinstance(lr, Tensor) and can_read(lr):
            lr = float(lr)
        moving = not isinstance(lr, Tensor) and lr != 0
        fused = group["fused"] and moving and group["sparsity"] is None
        return lr, self._scale(group), group["freeze_zeros"], fused, group["weight_decay"]

    def _checked_rules(self) -> list[Rule]:
        rules = [self._rule(group) for group in self.param_groups]
        if rules != self._rules:
            for group in self.param_groups:
                check_group(group)
            self._rules = rules
        return rules

    def _entries(self) -> list[Entry]:
        """The blocks that have a gradient, checked and with their state in place."""
        entries = [
            Entry(block, g)
            for g, blocks in enumerate(self._current_blocks())
            for block in blocks
            if block.param.grad is not None and block.param.numel()
        ]
        if not torch.compiler.is_compiling():
            for block, _ in entries:
                block.verify()
                block.gradient()
            for g, group in enumerate(self.param_groups):
                _check_target(group, self._blocks[g])
        return entries

    def _states(self, entries: list[Entry], rules: list[Rule]) -> dict[Tensor, State]:
        return {
            block.param: conformed(self.state.get(block.param, {}), block, rules[g])
            for block, g in entries
        }

    def _is_probe(self) -> bool:
        """Whether this is the empty step with which distributed checkpointing makes state."""
        if self.state or any(group["lr"] != 0 for group in self.param_groups):
            return False
        grads = [p.grad for p in self._params() if p.grad is not None]
        return not any(g.is_meta or g.is_sparse or bool(g.any()) for g in grads)

    def _advance(self) -> None:
        if torch.compiler.is_compiling():
            return self._advance_compiled()
        rules, plan = self._checked_rules(), self._plan
        with without_overrides():
            key = [
                (
                    (rule.fused, rule.frozen, rule.moments, _structure(group)),
                    [id(p) for p in group["params"] if p.grad is not None],
                )
                for rule, group in zip(rules, self.param_groups, strict=True)
            ]
            ready = plan is not None and plan.key == key and plan.is_ready(rules, self.state)
        if ready:
            self._run(plan, rules, self.state)
        elif not self._is_probe():
            self._advance_anew(rules, key)
        return None

    def _advance_anew(self, rules: list[Rule], key: Any) -> None:
        entries = self._entries()
        states = self._states(entries, rules)
        plan = Plan(entries, rules, states, key)
        plan.is_ready(rules, states)
        self._plan = None
        if self._run(plan, rules, states):  # a step that fails leaves not even empty state
            self.state.update(states)
            self._plan = plan

    def _advance_compiled(self) -> None:
        rules, entries = [self._rule(group) for group in self.param_groups], self._entries()
        if entries:
            with torch.no_grad():
                self.state.update(self._states(entries, rules))
                finite, results = self._propose(entries, rules, self.state)
                self._commit(entries, rules, self.state, finite, results)
        self._count_step()

    def _run(self, plan: Plan, rules: list[Rule], states: Any) -> bool:
        """Work out the torch steps, which may fail; run the kernels; then write the former."""
        if not plan.unfused:
            outcome = plan.run_kernels()
        else:
            with torch.no_grad(), _without_autocast(plan.unfused[0].block.param):
                for block, g in plan.unfused:
                    block.verify()
                    states[block.param].update(conformed(states[block.param], block, rules[g]))
                finite, results = self._propose(plan.unfused, rules, states)
                skip = (plan.fused or can_read(finite)) and not finite
                outcome = Outcome.NOT_FINITE if skip else plan.run_kernels()
                if outcome != Outcome.NOT_FINITE:
                    self._commit(plan.unfused, rules, states, finite, results)
        if outcome == Outcome.NOT_FINITE:
            self._skips.report([block for blocks in self._blocks for block in blocks])
            return False
        self._count_step()
        if outcome == Outcome.OFF_MANIFOLD:
            names = [e.block.name for part in plan.fused for e in part.entries if e.block.manifold]
            message = f"One of {', '.join(names)} was off its sphere, and has been normalised. "
            warnings.warn(message + CURE, RuntimeWarning, stacklevel=2)
        return True

    def _propose(self, entries: list[Entry], rules: list[Rule], states: Any) -> tuple[Tensor, Any]:
        blocks = [block for block, _ in entries]
        motions = [motion(b, rules[g], states[b.param], b.gradient()) for b, g in entries]
        finite = all_finite(blocks, [t for m in motions for t in (m.move, *m.moments.values())])
        if can_read(finite) and not finite:
            return finite, None

        scales = {}
        for g, group in enumerate(self.param_groups):
            if group["sparsity"] is not None and rules[g].lr != 0:
                own = [(b, m) for (b, h), m in zip(entries, motions, strict=True) if h == g]
                scales[g] = scale_for_sparsity(group, own)
        results: list[tuple[Tensor | None, State]] = []
        for (block, g), planned in zip(entries, motions, strict=True):
            rule = rules[g]._replace(scale=scales[g]) if g in scales else rules[g]
            still = not isinstance(rule.lr, Tensor) and rule.lr == 0
            if still or not planned.x.numel():
                results.append((None, planned.moments))
            else:
                results.append(arrive(block, rule, planned))
        # A prox of the user's, or an exp on an unbounded manifold, can fail by itself.
        risky = [
            y for (y, _), b in zip(results, blocks, strict=True) if y is not None and not b.is_tame
        ]
        if risky:
            finite = finite & all_finite(blocks, risky)
        return finite, (results, scales)

    def _commit(
        self, entries: list[Entry], rules: list[Rule], states: Any, finite: Tensor, proposal: Any
    ) -> None:
        results, scales = proposal
        sure = can_read(finite)
        if not sure:
            self._skips.note(finite)
        for (block, g), (y, moments) in zip(entries, results, strict=True):
            param, state, lr = block.param, states[block.param], rules[g].lr
            good = None if sure else finite.to(param.device)
            for key, value in moments.items():
                _write(state[key], value, good)
            state["step"].add_(1 if good is None else good)
            if y is not None:
                held_back = good is not None and isinstance(lr, Tensor)
                _write(param, y, good & (lr != 0) if held_back else good)
                if not torch.compiler.is_compiling():
                    block.note_step(y)
        for g, scale in scales.items():
            self.param_groups[g]["penalty_scale"] = scale


def _without_autocast(param: Tensor) -> contextlib.AbstractContextManager[Any]:
    device = param.device.type
    active = device != "meta" and torch.is_autocast_enabled(device)
    return torch.autocast(device, enabled=False) if active else contextlib.nullcontext()


def _write(target: Tensor, value: Tensor, condition: Tensor | None) -> None:
    target = shards.local(target)
    target.copy_(value if condition is None else torch.where(condition, value, target))


def _check_target(group: Group, blocks: list[Block]) -> None:
    penalties = [block.regularizer for block in blocks]
    if group["sparsity"] is not None and not any(
        isinstance(h, Sparse) and h._largest for h in penalties
    ):
        raise ValueError(
            "`sparsity` scales a group's L1 or L12 penalties, but this group has none with a "
            "positive weight. Give it one: any positive value will do."
        )
