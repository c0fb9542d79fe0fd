"""L-BFGS memory, restricted to the entries that are free to move."""

import torch
from torch import Tensor

from ..kernels.two_loop import two_loop

SIZE = 12


class Memory:
    """Pairs of a move `s` and the drop `y` in the residual `-step * G` that it brought."""

    def __init__(self, like: Tensor, *, compiled: bool) -> None:
        self._rows = like.new_zeros(2 * SIZE + 1, len(like))
        self._row = self._rows.unbind()
        self._newest, self._count = -1, 0
        self._two_loop = two_loop(compiled=compiled)
        self._coefficients = torch.zeros(2 * SIZE + 1, dtype=torch.float64)
        self._out = self._coefficients.numpy()

    def __bool__(self) -> bool:
        return self._count > 0

    def remember(self, move: Tensor, before: Tensor, after: Tensor) -> None:
        self._newest, self._count = (self._newest + 1) % SIZE, min(self._count + 1, SIZE)
        self._row[self._newest].copy_(move)
        torch.sub(before, after, out=self._row[SIZE + self._newest])

    def forget(self) -> None:
        self._count = 0

    def rescale(self, factor: float) -> None:
        """Account for a step that has been multiplied by `factor`."""
        self._rows[SIZE:] *= factor

    def direction(self, residual: Tensor, free: Tensor | None) -> tuple[Tensor, float, float, float]:
        """The quasi-Newton move, and `s.s`, `s.y`, `y.y` of the newest pair."""
        self._row[-1].copy_(residual)
        rows = self._rows if free is None else self._rows * free
        gram = (rows @ rows.T).to("cpu", torch.float64).numpy()
        if not self._two_loop(gram, self._newest, self._count, self._out):
            self._out[-1] = 1.0
        s, y = self._newest, SIZE + self._newest
        return self._coefficients.to(rows) @ rows, gram[s, s], gram[s, y], gram[y, y]
