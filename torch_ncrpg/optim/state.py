"""The state that an optimizer keeps for one parameter."""

import torch
from torch import Tensor

from .block import Block
from .rule import Rule, State, second_moment_dims


def _zeros(like: Tensor) -> Tensor:
    # Moments need more digits than half precision has.
    return torch.zeros_like(like, dtype=torch.promote_types(like.dtype, torch.float32))


def _suits(value: Tensor | None, like: Tensor) -> bool:
    wanted = like.device, torch.promote_types(like.dtype, torch.float32)
    return value is not None and (value.device, value.dtype) == wanted


def conformed(state: State, block: Block, rule: Rule) -> State:
    """The state with what is missing added, and all of it laid out as the parameter now is."""
    param, result = block.param.detach(), dict(state)
    known = {key: value for key, value in state.items() if param.is_meta or not value.is_meta}
    count = known["step"] if "step" in known else torch.zeros((), device=param.device)
    if (count.device, count.dtype) != (param.device, torch.int64):
        result["step"] = count.to(param.device, torch.int64)

    for key in (rule.first_key,) if rule.first_key else ():
        old = known.get(key)
        if old is None or not _suits(old, param) or old.stride() != param.stride():
            result[key] = _zeros(param) if old is None else _zeros(param).copy_(old)

    if rule.beta2 is not None:
        dims, old = second_moment_dims(block), known.get("exp_avg_sq")
        like = param
        for d in dims:
            like = like.narrow(d, 0, min(1, like.shape[d]))
        fits = old is not None and old.shape == like.shape and _suits(old, like)
        if (
            old is None
            or not fits
            or not (old.is_contiguous() if dims else old.stride() == like.stride())
        ):
            new = result["exp_avg_sq"] = _zeros(like).contiguous() if dims else _zeros(like)
            if old is not None:  # a new regularizer may have regrouped the entries
                spread = old.expand(param.shape)
                regrouped = spread.mean(dims, keepdim=True) if dims else spread
                new.copy_(old if old.shape == new.shape else regrouped)
    return result
