"""Making repeated evaluations of a cost see the same model."""

import torch
from torch import Tensor


class Replay:
    """Remembers the random generators, so that each trial draws the same dropout mask."""

    def __init__(self, params: list[Tensor]) -> None:
        self._devices = {p.device for p in params if p.device.type not in ("cpu", "meta")}
        self._states = self._read()

    def _read(self) -> list[Tensor]:
        others = [torch.get_device_module(d).get_rng_state(d) for d in self._devices]
        return [torch.get_rng_state(), *others]

    def has_drawn(self) -> bool:
        return not all(map(torch.equal, self._states, self._read()))

    def rewind(self) -> None:
        torch.set_rng_state(self._states[0])
        for device, state in zip(self._devices, self._states[1:], strict=True):
            torch.get_device_module(device).set_rng_state(state, device)


class Buffers:
    """Remembers a module's buffers, such as the running statistics of batch norm."""

    def __init__(self, module: torch.nn.Module | None) -> None:
        self._saved = [] if module is None else [(b, b.clone()) for b in module.buffers()]

    def have_moved(self) -> bool:
        return not all(torch.equal(buffer, saved) for buffer, saved in self._saved)

    def restore(self) -> None:
        for buffer, saved in self._saved:
            buffer.data.copy_(saved)  # a graph that saved the buffer stays valid
