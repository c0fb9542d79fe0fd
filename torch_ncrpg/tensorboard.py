"""Logging an optimizer's steps to TensorBoard."""

import math
import os
from typing import Any

import torch
import torch.distributed as dist
import torch.nn.functional as F
from torch import Tensor

from .optim.base import Group, ProximalOptimizer
from .optim.block import Block
from .regularizers.base import Sparse

__all__ = ["TensorBoardLogger"]

_PICTURE = 512  # pixels a side, at most


class TensorBoardLogger:
    """Attaches itself to an optimizer, and logs each parameter and the total.

    Scalars go under `penalty/`, `sparsity/`, `gradient_mapping/`, `step_size/`, `backtracks/` and
    `manifold_distance/`, with `loss/total` and `objective/total` when the loss is known. The step
    count comes from the optimizer, so it resumes with a checkpoint. Build one on every rank; only
    rank 0 writes.

    Args:
        optimizer: An optimizer of this package.
        writer_or_directory: A `SummaryWriter`, or a directory for one.
        model: Supplies names, unless the optimizer was built from `named_parameters()`.
        every: Log scalars at every this many steps, and at the first.
        pictures_every: The same for histograms and zero patterns; 0 for none.
    """

    def __init__(
        self,
        optimizer: Any,
        writer_or_directory: Any,
        *,
        model: torch.nn.Module | None = None,
        every: int = 10,
        pictures_every: int = 500,
    ) -> None:
        while hasattr(optimizer, "optimizer"):  # Lightning and Accelerate wrap it
            optimizer = optimizer.optimizer
        if not isinstance(optimizer, ProximalOptimizer):
            raise TypeError(f"Expected NCRPG or NCRPGAdam, got {type(optimizer).__name__}.")
        if every < 1 or pictures_every < 0:
            raise ValueError("every must be at least 1, and pictures_every at least 0.")
        self._optimizer, self._model, self._target = optimizer, model, writer_or_directory
        self._every, self._pictures_every = every, pictures_every
        self._writer: Any = None
        self._loss: Any = None
        self._before: list[tuple[Block, Group, Tensor, float]] | None = None
        self._resume()
        self._hooks = [
            optimizer.register_step_pre_hook(self._before_step),
            optimizer.register_step_post_hook(self._after_step),
            optimizer.register_load_state_dict_post_hook(lambda _: self._resume()),
        ]

    def record_loss(self, loss: Tensor | float) -> None:
        """Give the loss of the coming step. A closure's loss is picked up without this."""
        self._loss = loss.detach() if isinstance(loss, Tensor) else loss

    def close(self) -> None:
        """Detach from the optimizer and write out what is pending."""
        for hook in self._hooks:
            hook.remove()
        if self._writer is not None:
            self._writer.flush() if self._writer is self._target else self._writer.close()

    def __enter__(self) -> "TensorBoardLogger":
        return self

    def __exit__(self, *exception: object) -> None:
        self.close()

    def _resume(self) -> None:
        states = self._optimizer.state.values()
        self._step = max((int(state["step"]) for state in states if "step" in state), default=0)
        self._skipped = self._optimizer._skips.reported

    def _is_due(self, period: int) -> bool:
        return period > 0 and (self._step == 0 or (self._step + 1) % period == 0)

    def _before_step(self, *_: Any) -> None:
        self._before = None
        if self._is_due(self._every):
            blocks, scale = self._optimizer._each_block(), self._optimizer._scale
            self._before = [(b, group, b.point().clone(), scale(group)) for b, group in blocks]

    def _after_step(self, *_: Any) -> None:
        optimizer, before, given = self._optimizer, self._before, self._loss
        self._before = self._loss = None
        skipped, self._skipped = self._skipped, optimizer._skips.reported
        if skipped != self._skipped or not optimizer.state:
            return
        pictures = self._is_due(self._pictures_every)
        self._step += 1
        if before is None and not pictures:
            return
        with torch.no_grad():
            writer, names = self._open(), self._names()
            if before is not None:
                scalars = self._scalars(before, names, optimizer._loss if given is None else given)
                for tag, value in scalars.items() if writer else ():
                    writer.add_scalar(tag, value, self._step)
            for block, _group in optimizer._each_block() if pictures and writer else ():
                self._draw(block, names[block])

    def _open(self) -> Any:
        if self._writer is None and not (
            dist.is_available() and dist.is_initialized() and dist.get_rank()
        ):
            self._writer = self._target
            if isinstance(self._target, str | os.PathLike):
                from torch.utils.tensorboard import SummaryWriter

                # Hide what a crashed run logged after its last checkpoint.
                purge = self._step if self._step > 1 else None
                self._writer = SummaryWriter(
                    os.fspath(self._target), purge_step=purge, flush_secs=10
                )
        return self._writer

    def _names(self) -> dict[Block, str]:
        named = self._model.named_parameters() if self._model else ()
        known: dict[Tensor, str] = {param: name for name, param in named}
        return {
            block: known.get(block.param, block.name if "param_names" in group else f"parameter{i}")
            for i, (block, group) in enumerate(self._optimizer._each_block())
        }

    def _scalars(self, before: Any, names: dict[Block, str], loss: Any) -> dict[str, float]:
        scalars: dict[str, float] = {}
        counts, penalty_before = [], 0.0
        for block, group, start, scale in before:
            x, own = block.point(), {}
            if block not in names or not block.param.numel() or not x.is_floating_point():
                continue
            own["step_size"] = step = float(group["lr"]) * group.get("step_fraction", 1.0)
            own["backtracks"] = group.get("backtracks", 0)
            if block.param.grad is not None and step > 0:
                own["gradient_mapping"] = _gradient_mapping(block, start, step, scale)
            if not block.geometry.is_flat and x.numel():
                own["manifold_distance"] = float(block.geometry.drift(x))
            if block.regularizer is not None:
                own["penalty"] = scale * float(block.penalty(x))
                penalty_before += 0.0 if loss is None else scale * float(block.penalty(start))
                entries = block.penalised(x)
                counts.append(
                    [block.total(float(n)) for n in ((entries == 0).sum(), entries.numel())]
                )
                own["sparsity"] = counts[-1][0] / counts[-1][1]
            scalars |= {f"{kind}/{names[block]}": value for kind, value in own.items()}

        def all_of(kind: str) -> list[float]:
            return [value for tag, value in scalars.items() if tag.startswith(f"{kind}/")]

        totals = {
            kind: max(all_of(kind), default=0.0)
            for kind in ("step_size", "backtracks", "manifold_distance")
        }
        totals["penalty"] = sum(all_of("penalty"))
        totals["gradient_mapping"] = math.hypot(*all_of("gradient_mapping"))
        totals["sparsity"] = sum(zeros for zeros, _ in counts) / max(1, sum(n for _, n in counts))
        if loss is not None:  # both terms at the point where the loss was taken
            totals |= {"loss": float(loss), "objective": float(loss) + penalty_before}
        return scalars | {f"{kind}/total": value for kind, value in totals.items()}

    def _draw(self, block: Block, name: str) -> None:
        entries = block.penalised(block.point())
        if entries.numel() and (block.regularizer is not None or not block.geometry.is_flat):
            self._writer.add_histogram(f"weights/{name}", entries, self._step)
            if isinstance(block.regularizer, Sparse):
                self._writer.add_image(f"zero_pattern/{name}", _pattern(entries), self._step)


def _gradient_mapping(block: Block, x: Tensor, step: float, scale: float) -> float:
    """Of the plain step, whatever momentum or adaptive rule the optimizer adds."""
    x, grad = x.double() if x.is_cpu else x, block.gradient()  # short steps vanish in float32
    x = x if block.geometry.is_flat or not x.numel() else block.geometry.project(x)
    move = block.geometry.gradient(x, grad.to(x) * -step)
    return block.distance(x, block.step(x, move, step * scale) if x.numel() else x) / step


def _pattern(entries: Tensor) -> Tensor:
    """White for zeros, black for the rest; a pixel of a large matrix is an average."""
    zeros = (entries == 0).float().reshape(1, len(entries) if entries.ndim > 1 else 1, -1)
    return F.adaptive_avg_pool2d(zeros, [min(size, _PICTURE) for size in zeros.shape[1:]])  # type: ignore[arg-type]
