"""What every optimizer here shares: a manifold and a regularizer per parameter, and checkpoints."""

from collections.abc import Callable, Iterator
from typing import Any

import geoopt
import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from ..regularizers import L1, Regularizer
from . import checkpoint
from .block import Block
from .declared import declared_manifold, redeclare
from .hooks import hooked_when_watched
from .options import OBJECTS, check_group, check_option
from .rule import State
from .skips import Skips

Group = dict[str, Any]
Closure = Callable[[], Any]


class ProximalOptimizer(torch.optim.Optimizer):
    """A parameter's regularizer is the registered one, else its group's, else its layer's."""

    _algorithm = ""
    profile_hook_step = staticmethod(hooked_when_watched)  # torch wraps `step` in this

    def __init__(self, params: ParamsT, defaults: dict[str, Any]) -> None:
        check_group(defaults)
        self._blocks: list[list[Block]] = []
        self._registered: dict[Tensor, Regularizer | None] = {}
        self._skips = Skips()
        self._plan: Any = None
        self._loss: Any = None  # what the last closure returned, for loggers
        shared = {"prox": None, "manifold": None, "penalty_schedule": None}
        super().__init__(params, shared | {"penalty_scale": 1.0, "penalty_step": 0} | defaults)

    def register_prox(
        self,
        param: Tensor,
        regularizer: Regularizer | None,
        *,
        manifold: geoopt.Manifold | None = None,
    ) -> None:
        """Set the regularizer of a parameter, or with None remove it.

        `manifold` names the manifold of a tensor that cannot carry one, such as a sharded one.
        """
        for group, blocks in zip(self.param_groups, self._current_blocks(), strict=True):
            for index, old in enumerate(blocks):
                if old.param is param:
                    manifold = old.manifold if manifold is None else manifold
                    blocks[index] = self._block(param, old.name, manifold, regularizer, group)
                    self._registered[param], self._plan = regularizer, None
                    if manifold is not old.manifold:
                        param.manifold = manifold  # type: ignore[attr-defined]
                    return
        raise ValueError(
            "This tensor is not one of the optimizer's parameters. Pass the parameter itself, "
            "not a copy or a view, or add it with add_param_group first."
        )

    @torch.no_grad()
    def penalty(self) -> Tensor:
        """The current `h`, a scalar outside autograd. Keep it out of the loss."""
        blocks = list(self._each_block())
        total = blocks[0][0].point().new_zeros(()) if blocks else torch.zeros(())
        for block, group in blocks:
            if block.regularizer is not None:
                total = total + self._scaled_penalty(block, group).to(total.device)
        return total

    @property
    def skipped_steps(self) -> int:
        """How many steps this object has skipped because a gradient was NaN or infinite."""
        return self._skips.count()

    def add_param_group(self, param_group: Group) -> None:
        if isinstance(param_group, dict):
            check_group(self.defaults | param_group)
        super().add_param_group(param_group)
        try:
            redeclare()
            group = self.param_groups[-1]
            if len(set(group["params"])) < len(group["params"]):
                raise ValueError("A parameter is listed twice: list tied parameters once.")
            bare = not any(hasattr(param, "regularizer") for param in group["params"])
            if group.get("sparsity") is not None and group["prox"] is None and bare:
                group["prox"] = L1(1.0)
            self._current_blocks()
        except BaseException:
            self.param_groups.pop()
            raise

    def state_dict(self) -> dict[str, Any]:
        self._skips.count()
        saved = super().state_dict()
        groups = list(zip(saved["param_groups"], self._current_blocks(), strict=True))
        # An entry for every trainable parameter: distributed checkpoints need a fixed structure.
        for (packed, blocks), group in zip(groups, self.param_groups, strict=True):
            for key, block in zip(packed["params"], blocks, strict=True):
                if block.param.requires_grad and not saved["state"].get(key):
                    saved["state"][key] = self._conformed({}, block, group)
        saved["param_groups"] = [checkpoint.packed_group(*pair, self._algorithm) for pair in groups]
        return saved

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        groups = self._current_blocks()
        checkpoint.check(state_dict, groups, self._algorithm)
        options, states = [], {}
        for saved, blocks in zip(state_dict["param_groups"], groups, strict=True):
            loaded = {key: value for key, value in saved.items() if key not in checkpoint.EXTRAS}
            options.append(self.defaults | loaded)
            for key, block in zip(saved["params"], blocks, strict=True):
                if state := state_dict["state"].get(key):
                    own = {name: value.detach().clone() for name, value in state.items()}
                    states[block.param] = self._conformed(own, block, options[-1])
            options[-1] |= dict.fromkeys(OBJECTS)
        objects = [{key: group[key] for key in OBJECTS} for group in self.param_groups]

        # torch would round the moments to the parameter's dtype, so they go in by a hook.
        def finish(optimizer: torch.optim.Optimizer) -> None:
            self.state.update(states)
            for group, kept in zip(self.param_groups, objects, strict=True):
                group.update(kept)
            checkpoint.restore_weights(state_dict, groups)

        with self.register_load_state_dict_post_hook(finish, prepend=True):
            super().load_state_dict({"state": {}, "param_groups": options})

    def __getstate__(self) -> dict[str, Any]:
        return super().__getstate__() | {"_blocks": self._blocks, "_registered": self._registered}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self.defaults.pop("differentiable")
        self._plan, self._loss = None, None
        self.__dict__.setdefault("_skips", Skips())

    def _conformed(self, state: State, block: Block, group: Group) -> State:
        """The state of a block, complete and laid out as its parameter is."""
        raise NotImplementedError

    def _call(self, closure: Closure | None) -> Any:
        loss = None
        if closure is not None:
            with torch.enable_grad():
                loss = closure()
        self._loss = loss.detach() if isinstance(loss, Tensor) else loss
        return loss

    def _scale(self, group: Group) -> float:
        """The factor on the penalties of a group at this step."""
        if group["penalty_schedule"] is None:
            return group["penalty_scale"]
        factor = group["penalty_schedule"](group["penalty_step"])
        check_option("penalty_scale", factor, name="The value of penalty_schedule")
        return group["penalty_scale"] * float(factor)

    def _scaled_penalty(self, block: Block, group: Group) -> Tensor:
        value = block.penalty(block.point())
        return torch.where(value.isinf(), value, value * self._scale(group))

    def _count_step(self) -> None:
        for group in self.param_groups:
            if group["penalty_schedule"] is not None or group.get("sparsity") is not None:
                group["penalty_step"] += 1

    def _block(self, param: Tensor, name: str, manifold: Any, h: Any, group: Group) -> Block:
        return Block(param, name, manifold, h, retraction=group.get("retraction", False))

    def _params(self) -> list[Tensor]:
        return [param for group in self.param_groups for param in group["params"]]

    def _each_block(self) -> Iterator[tuple[Block, Group]]:
        for group, blocks in zip(self.param_groups, self._current_blocks(), strict=True):
            for block in blocks:
                yield block, group

    def _current_blocks(self) -> list[list[Block]]:
        """The blocks of the groups as they stand: others may have edited them."""
        if torch.compiler.is_compiling():
            return self._blocks
        known = {block.param: block for blocks in self._blocks for block in blocks}
        present = set(self._params())
        result, registered = [], {}
        for g, group in enumerate(self.param_groups):
            before = self._blocks[g] if g < len(self._blocks) else []
            blocks = []
            for i, param in enumerate(group["params"]):
                old = known.get(param)
                if old is None and i < len(before) and before[i].param not in present:
                    # A framework has swapped the object.
                    old = before[i] if before[i].param.shape == param.shape else None
                if old is not None and old.param in self._registered:
                    registered[param] = self._registered[old.param]
                name = f"parameter {i} of group {g} (shape {tuple(param.shape)})"
                name = group["param_names"][i] if i < len(group.get("param_names", ())) else name
                blocks.append(self._updated(old, param, name, group, registered))
            result.append(blocks)
        if result != self._blocks:
            self._blocks, self._plan = result, None
        self._registered = registered
        return result

    def _updated(
        self, old: Block | None, param: Tensor, name: str, group: Group, registered: Any
    ) -> Block:
        manifold = group["manifold"] or getattr(param, "manifold", None)
        if manifold is None:
            manifold = declared_manifold(param, name) if old is None else old.manifold
        declared = getattr(param, "regularizer", old.declared if old else None)
        h = registered.get(param, declared if group["prox"] is None else group["prox"])
        retraction = group.get("retraction", False)
        same = old is not None and old.param is param and old.manifold is manifold
        if (
            old
            and same
            and old.regularizer is h
            and (old.retraction == retraction or old.geometry.is_flat)
        ):
            return old
        block = self._block(param, name, manifold, h, group)
        block.declared = declared
        return block
