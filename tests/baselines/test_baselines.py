import copy
import math

import geoopt
import pytest
import torch

from torch_ncrpg import L1, L12, Oblique, solve
from torch_ncrpg.baselines import RADMM, RPG, ManPG

from ..cases import F64, close, problem, randn, train, twin

CASES = [
    (RPG, "l1", "sphere"),
    (RPG, "l1", "oblique"),
    (ManPG, "weighted_l1", "sphere"),
    (ManPG, "l1", "filters"),
    (RADMM, "l12", "fixed_rank"),
]
every = pytest.mark.parametrize(("method", "kind", "name"), CASES)


@every
def test_baselines_reach_the_objective_of_solve(method, kind, name):
    x, cost, h = problem(kind, name)
    optimizer = method([x], lr=0.3)
    optimizer.register_prox(x, h)
    best = solve(cost, twin(x), h).objective
    train(optimizer, lambda: cost(x), 600 if method is RADMM else 150)
    close(cost(x) + optimizer.penalty(), best, 1e-6)
    assert optimizer.stationarity < 1e-4


@pytest.mark.parametrize("method", [RPG, ManPG])
@pytest.mark.parametrize("weight", [0.1, 0.6])
def test_the_subproblem_against_a_grid(method, weight):
    sphere, lr = Oblique(-1), 0.3
    start, grad = sphere.projx(torch.tensor([0.9, -0.4, 0.05], dtype=F64)), randn(3) / 3
    basis = torch.linalg.svd(start[None]).Vh[1:]
    grid = torch.cartesian_prod(*[torch.linspace(-0.6, 0.6, 601, dtype=F64)] * 2) @ basis
    x = geoopt.ManifoldParameter(start.clone(), manifold=sphere)
    x.grad = grad
    method([{"params": [x], "prox": L1(weight)}], lr=lr).step()

    def model(v):
        moved = sphere.expmap(start, v) if method is RPG else start + v
        return v @ grad + v.square().sum(-1) / (2 * lr) + weight * moved.abs().sum(-1)

    y = x.detach()
    assert (
        model(sphere.logmap(start, y) if method is RPG else y / (y @ start) - start)
        <= model(grid).min()
    )


@every
def test_resuming_and_bad_gradients(method, kind, name):
    x, cost, h = problem(kind, name)
    optimizer = method([{"params": [x], "prox": h}], lr=0.3)
    train(optimizer, lambda: cost(x), 3)
    y = twin(x)
    resumed = method([{"params": [y], "prox": h}], lr=0.1)
    resumed.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    with pytest.warns(RuntimeWarning, match="Skipped"):
        train(resumed, lambda: cost(y) * math.nan)
    train(optimizer, lambda: cost(x), 3)
    train(resumed, lambda: cost(y), 3)
    assert torch.equal(x, y)


@pytest.mark.parametrize(
    ("method", "name", "h"),
    [(RPG, "euclidean", L1(1)), (ManPG, "grassmann", None), (RADMM, "stiefel", L12(1))],
)
def test_other_pairs_are_refused(method, name, h):
    with pytest.raises(ValueError, match="Use NCRPG"):
        method([{"params": [problem(None, name)[0]], "prox": h}], lr=0.1)
