import subprocess
import sys

import geoopt
import pytest
import torch

from torch_ncrpg import L12, NCRPG, FixedRank, solve

from ..cases import close, point, randn, tangent, train


def test_retraction_is_the_papers_dense_formula():
    manifold, geometry, x = point("fixed_rank")
    u = tangent(geometry, x, 0.2)
    (left, right), (a, b) = manifold.factors(x), manifold.factors(u)
    moved = manifold.to_dense(x) + a @ right.T + left @ b.T
    basis = torch.linalg.qr(left).Q
    expected = moved @ right @ torch.linalg.inv(basis.T @ moved @ right) @ basis.T @ moved
    close(manifold.to_dense(manifold.retr(x, u)), expected)


def test_full_rank_solves_the_unconstrained_problem():
    manifold, target = FixedRank(6, 3, 3), randn(6, 3) + 3 * torch.eye(6, 3)
    target[-1] *= 0.01
    x = geoopt.ManifoldParameter(manifold.from_dense(target + 0.1 * randn(6, 3)), manifold=manifold)
    assert solve(
        lambda x: (manifold.to_dense(x) - target).square().sum() / 2, x, L12(0.3)
    ).converged
    close(
        manifold.to_dense(x),
        target * (1 - 0.3 / target.norm(dim=1, keepdim=True)).clamp_min(0),
        1e-7,
    )
    assert not manifold.to_dense(x)[-1].any()


@pytest.mark.parametrize("weight", [2.0, 1e6])
def test_rank_collapse_is_reported(weight):
    manifold, target = FixedRank(6, 4, 2), 0.1 * randn(6, 4)
    target[0] = 3.0

    def cost(x):
        return (manifold.to_dense(x) - target).square().sum() / 2

    x, y = (geoopt.ManifoldParameter(manifold.from_dense(target), manifold=manifold) for _ in "xy")
    result = solve(cost, x, L12(weight))
    assert not result.converged and "rank collapsed" in result.status
    with pytest.warns(RuntimeWarning, match="rank collapsed"):
        train(
            NCRPG([{"params": [y], "prox": L12(weight)}], lr=0.5, momentum=0.5), lambda: cost(y), 10
        )
    assert x.isfinite().all() and y.isfinite().all()


def test_wrong_ranks_and_shapes_are_refused():
    with pytest.raises(ValueError, match="rank must be"):
        FixedRank(3, 4, 4)
    with pytest.raises(ValueError, match="3 by 4"):
        FixedRank(3, 4, 2).from_dense(randn(4, 3))
    with pytest.raises(ValueError, match="from_dense"):
        geoopt.ManifoldParameter(randn(3, 4), manifold=FixedRank(3, 4, 2))


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
@pytest.mark.skipif(sys.platform != "linux", reason="reads the peak memory from /proc")
def test_a_huge_matrix_trains_in_under_a_gigabyte():
    code = """
import geoopt, torch
from torch_ncrpg import *
manifold = FixedRank(30_000, 20_000, 5)
x = geoopt.ManifoldParameter(manifold.random())
rows, columns = torch.randint(30_000, (50_000,)), torch.randint(20_000, (50_000,))
def cost(x):
    left, right = manifold.factors(x)
    return ((left[rows] * right[columns]).sum(1) - 1).square().sum()
before = cost(x).item()
solve(cost, x, L12(1e-3), max_iter=10)
assert cost(x) < before
print(open("/proc/self/status").read().split("VmHWM:")[1].split()[0])
"""
    assert int(subprocess.check_output([sys.executable, "-c", code])) * 1024 < 1e9
