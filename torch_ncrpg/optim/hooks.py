"""Going through torch's wrapper of `step` only when something is there to see it.

The wrapper runs step hooks and opens a profiler range. Even with no profiler on, that range costs
as much as all the Python of a fused step.
"""

import functools
import importlib
from typing import Any

import torch
from torch.autograd import profiler
from torch.optim import Optimizer

_TORCH: Any = importlib.import_module("torch.optim.optimizer")  # `torch.optim` hides its name


def _is_watched(optimizer: Any) -> bool:
    try:
        return bool(
            torch.compiler.is_compiling()
            or profiler._is_profiler_enabled
            or optimizer._optimizer_step_pre_hooks
            or optimizer._optimizer_step_post_hooks
            or _TORCH._global_optimizer_pre_hooks
            or _TORCH._global_optimizer_post_hooks
        )
    except AttributeError:  # a torch that keeps these elsewhere
        return True


def hooked_when_watched(func: Any) -> Any:
    hooked = Optimizer.profile_hook_step(func)

    @functools.wraps(func)
    def wrapper(optimizer: Optimizer, *args: Any, **kwargs: Any) -> Any:
        return (hooked if _is_watched(optimizer) else func)(optimizer, *args, **kwargs)

    return wrapper
