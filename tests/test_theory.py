import math

import geoopt
import pytest
import torch

from torch_ncrpg import L1, FixedRank, Grassmann, Oblique, solve, theory

from .cases import F64, randn


@pytest.mark.parametrize("distance", [0.3, 1.2, 2.5])
def test_the_zetas_are_second_derivatives_of_the_squared_distance(distance):
    """Across the geodesic, by the laws of cosines at curvature 1 and -1."""
    t = 1e-4
    sphere = math.acos(math.cos(distance) * math.cos(t)) ** 2 - distance**2
    hyperbolic = math.acosh(math.cosh(distance) * math.cosh(t)) ** 2 - distance**2
    assert theory.zeta2(4.0, distance / 2) == pytest.approx(sphere / t**2, abs=1e-5)
    assert theory.zeta1(-4.0, distance / 2) == pytest.approx(hyperbolic / t**2, abs=1e-5)
    assert theory.sigma(-1, 1, distance) == pytest.approx(
        max(abs(sphere), hyperbolic) / t**2, abs=1e-5
    )
    assert theory.zeta1(1.0, distance) == theory.zeta2(-1.0, distance) == 1


def test_lambda_delta_is_the_papers_formula():
    spread, gradient, delta = 0.7, 1.3, 0.01
    radius = math.pi / math.sqrt(2) / (2 + delta)
    printed = (math.sqrt(4 * spread**2 + radius**2 * gradient**2) - 2 * spread) / (2 * gradient**2)
    assert theory.lambda_delta(
        Grassmann(), theory.Bounds(spread, gradient), delta=delta
    ) == pytest.approx(printed)
    angle = math.pi / (2 + delta)
    assert theory.zeta_delta(Grassmann(), delta=delta) == pytest.approx(angle / math.tan(angle))
    assert theory.lambda_delta(geoopt.PoincareBall(), theory.Bounds(1, 1)) == math.inf


def test_sampled_bounds_give_a_step_that_meets_the_iteration_bound():
    sphere, h, pull = Oblique(-1), L1(0.2), randn(3)
    points = sphere.random(500, 3, dtype=F64).unbind()
    bounds = theory.estimate_bounds(lambda x: x @ pull, h, sphere, points)
    assert bounds == pytest.approx((0.2 * (3**0.5 - 1), float(pull.norm())), rel=0.1)
    lipschitz = float(pull.norm())
    step, x = (
        theory.constant_step(sphere, lipschitz, bounds),
        geoopt.ManifoldParameter(points[0], manifold=sphere),
    )
    result = solve(lambda x: x @ pull, x, h, method="constant", lr=step, tol=0.1)
    gap = result.history[0].objective - result.objective
    assert 0 < result.iterations <= theory.iteration_bound(sphere, lipschitz, step, gap, 0.1)


def test_what_the_theory_does_not_cover():
    with pytest.raises(ValueError, match="Backtracking"):
        theory.curvature_bounds(FixedRank(3, 3, 1))
    with pytest.raises(ValueError, match="constant_step"):
        theory.iteration_bound(Oblique(), 1.0, 5.0, 1.0, 0.1)
    with pytest.raises(ValueError, match="finite"):
        theory.estimate_bounds(torch.sum, None, Oblique(), [])
