"""The global minimiser, from torch and from the kernel, against brute force."""

import math

import geoopt
import mpmath
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from torch_ncrpg import L1, NCRPG, Oblique

from ..cases import F64, close

sphere = Oblique(-1)
_a, _b = torch.cartesian_prod(*[torch.linspace(0, math.pi / 2, 400, dtype=F64)] * 2).T
OCTANT = torch.stack([_a.cos(), _a.sin() * _b.cos(), _a.sin() * _b.sin()], 1)


def by_kernel(h, x, step):
    param = geoopt.ManifoldParameter(x.clone(), manifold=sphere)
    param.grad = torch.zeros_like(x)
    NCRPG([{"params": [param], "prox": h}], lr=step).step()
    return param.detach()


def by_torch(h, x, step):
    return h.prox(x, step, sphere)


both = pytest.mark.parametrize("prox", [by_kernel, by_torch])
entry = st.sampled_from([0.0, 1.0, -1.0, 1 - 1e-9, 1 - 1e-15]) | st.floats(-1, 1)
points = st.tuples(entry, entry, entry).filter(lambda x: max(map(abs, x)) > 1e-3)


def objective(x, y, xi):
    return sphere.dist(x, y).square() / 2 + (xi * y.abs()).sum(-1)


@both
@pytest.mark.parametrize(("dtype", "slack"), [(F64, 1e-12), (torch.float32, 1e-6)])
@settings(max_examples=80)
@given(x=points, xi=st.floats(0, 1.3) | st.floats(0.55, 0.8), nonnegative=st.booleans())
def test_no_point_of_a_fine_grid_is_better(prox, dtype, slack, x, xi, nonnegative):
    x = sphere.projx(torch.tensor(x, dtype=F64))
    y = prox(L1(xi, nonnegative=nonnegative), x.to(dtype), 1.0).double()
    grid = OCTANT if nonnegative else OCTANT.copysign(x)
    close(y.norm(), 1.0, slack)
    assert objective(x, y, xi) <= objective(x, grid, xi).min() + slack
    assert not y[x == 0].any() or (nonnegative and x.max() <= 0)
    assert not nonnegative or (y >= 0).all()


@settings(max_examples=150)
@given(x=points, xi=st.tuples(*[st.floats(0, 2)] * 3))
def test_weights_by_entry(x, xi):
    x, xi = sphere.projx(torch.tensor(x, dtype=F64)), torch.tensor(xi, dtype=F64)
    y = L1(xi).prox(x, 1.0, sphere)
    assert objective(x, y, xi) <= objective(x, OCTANT.copysign(x), xi).min() + 1e-12


@both
def test_between_tied_peaks_the_minimiser_is_neither_even_nor_one_hot(prox):
    angle = float(mpmath.findroot(lambda a: a - 0.74 * mpmath.sqrt(2) * mpmath.sin(a), 0.5))
    y = prox(L1(0.74), torch.full((2,), 0.5**0.5, dtype=F64), 1.0)
    close(y, [math.cos(math.pi / 4 - angle), math.sin(math.pi / 4 - angle)], 1e-7)


@both
@pytest.mark.parametrize("xi", [1e-7, 1e-3, 0.03, 0.2])
def test_fixed_point_to_rounding_against_mpmath(prox, xi):
    x = sphere.projx(torch.randn(40, dtype=F64))
    with mpmath.workdps(40):

        def curve(t):
            kept = mpmath.matrix([mpmath.sign(v) * max(abs(v) - t, 0) for v in x.tolist()])
            return kept / mpmath.norm(kept)

        t = mpmath.mpf(xi)
        for _ in range(60):
            t = xi * mpmath.sinc(mpmath.acos(mpmath.fdot(curve(t), x.tolist())))
        expected = torch.tensor([float(v) for v in curve(t)], dtype=F64)
    y = prox(L1(xi), x, 1.0)
    close(y, expected, 2e-15)
    assert torch.equal(y == 0, expected == 0)


@both
@pytest.mark.parametrize("weight", [2.0, 1e30, 1e300])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_a_huge_weight_leaves_the_signed_peak(prox, weight, dtype):
    x = sphere.projx(torch.randn(5, 9, dtype=dtype))
    assert torch.equal(
        prox(L1(weight), x, 1.0), x.sign() * (x.abs() == x.abs().amax(1, keepdim=True))
    )
