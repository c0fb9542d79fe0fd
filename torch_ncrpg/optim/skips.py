"""Finding, counting and reporting gradients that are not finite."""

import warnings

import torch
from torch import Tensor

from . import shards
from .block import Block


def all_finite(blocks: list[Block], tensors: list[Tensor]) -> Tensor:
    """Whether the tensors and their squares are finite on every rank. Does not synchronise."""
    norms = [torch.linalg.vector_norm(tensor) for tensor in tensors]
    total = (
        norms[0] if len(norms) == 1 else torch.stack([n.to(norms[0].device) for n in norms]).sum()
    )
    meshes = {block.param.device_mesh: block.param for block in blocks if block.is_sharded}  # type: ignore[attr-defined]
    for param in meshes.values():
        total = shards.sum_over_shards(total, param)
    return total < torch.inf


def can_read(tensor: Tensor) -> bool:
    """Whether looking at a value is free."""
    return tensor.is_cpu and not torch.compiler.is_compiling()


class Skips:
    """The steps not taken. On an accelerator they are counted there and reported a step later."""

    def __init__(self) -> None:
        self.reported = 0
        self._counter: Tensor | None = None
        self._mirror: Tensor | None = None
        self._mirrored = 0

    def report(self, blocks: list[Block], count: int = 1) -> None:
        self.reported += count
        bad = [
            b.name for b in blocks if b.param.grad is not None and not b.gradient().isfinite().all()
        ]
        where = f" in {', '.join(bad)}" if bad else ""
        warnings.warn(
            f"Skipped a step: NaN, infinite or overflowing gradient{where}. Parameters and "
            "moments are unchanged. Check the loss, lower the learning rate or clip the gradients.",
            RuntimeWarning,
            stacklevel=2,
        )

    def note(self, finite: Tensor) -> None:
        if self._counter is None:
            self._counter = torch.zeros((), dtype=torch.int64, device=finite.device)
        self._counter += ~finite.to(self._counter.device)
        if self._counter.is_cuda and not torch.compiler.is_compiling():
            if self._mirror is None:
                self._mirror = torch.zeros((), dtype=torch.int64, pin_memory=True)
            self._catch_up(int(self._mirror))
            self._mirror.copy_(self._counter, non_blocking=True)

    def count(self) -> int:
        if self._counter is not None and not self._counter.is_meta:
            self._catch_up(int(self._counter))
        return self.reported

    def _catch_up(self, count: int) -> None:
        new, self._mirrored = count - self._mirrored, count
        if new:
            self.report([], new)
