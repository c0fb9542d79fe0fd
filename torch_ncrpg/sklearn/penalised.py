"""Components under an l1 penalty, found by `solve` on the sphere or the Stiefel manifold."""

import functools
from typing import Any

import geoopt
import numpy as np
import torch
from torch import Tensor

from ..manifolds import Oblique
from ..regularizers import L1
from ..solver import Result, solve
from .variance import NEGLIGIBLE, Array, Variance


def _solved(
    cost: Any, start: Array, manifold: Any, weight: Any, options: Any
) -> tuple[Array, Result]:
    with torch.inference_mode(False):
        x = geoopt.ManifoldParameter(torch.tensor(start).contiguous(), manifold=manifold)
        result = solve(cost, x, L1(weight), progress=False, **options)
    return x.detach().numpy(), result


def _lost_variance(factor: Tensor, explained: Tensor, most: float, x: Tensor) -> Tensor:
    scores = factor @ x
    return (scores - explained @ (scores @ explained)).square().sum() / (-2 * most)


def one_by_one(
    variance: Variance, count: int, alpha: float, **options: Any
) -> tuple[Array, list[Result]]:
    """Each column maximises half its share of the most variance left, less `alpha |x|_1`."""
    factor, results = torch.from_numpy(variance.factor), []
    loadings: list[Array] = []
    for _ in range(count):
        start, most = variance.leading(1)
        explained = torch.from_numpy(variance.explained)
        cost = functools.partial(_lost_variance, factor, explained, most)
        loading = np.eye(1, len(start), len(loadings))[0]
        if most > NEGLIGIBLE:
            loading, result = _solved(cost, start[:, 0], Oblique(-1), alpha, options)
            results.append(result)
        variance.explain(loading)
        loadings.append(loading)
    return np.stack(loadings, axis=1), results


def orthogonal(
    variance: Variance, start: Array, weight: Any, **options: Any
) -> tuple[Array, list[Result]]:
    """Orthonormal columns that maximise half their adjusted variance, less `weight |x|_1`."""
    factor, count = torch.from_numpy(variance.factor), start.shape[1]
    mean = max(variance.variances[:count].mean(), NEGLIGIBLE)
    jitter = 1e-10 * torch.eye(count, dtype=torch.float64)  # for data of lower rank

    def cost(x: Tensor) -> Tensor:
        scores = factor @ x
        return torch.linalg.cholesky(scores.T @ scores + jitter).diagonal().square().sum() / (
            -2 * mean
        )

    loadings, result = _solved(cost, start, geoopt.EuclideanStiefel(), weight, options)
    return loadings, [result]
