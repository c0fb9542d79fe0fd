import io
import math

import geoopt
import pytest
import torch
from sklearn.linear_model import Lasso
from torch import nn

from torch_ncrpg import (
    L1,
    L12,
    NCRPG,
    Distance,
    Oblique,
    regularization_path,
    solve,
    solve_for_nonzeros,
)
from torch_ncrpg.nn import SparseLinear

from ..cases import F64, MANIFOLDS, PAIRS, close, problem, randn, sparse_pca, train, twin

METHODS = {
    "accelerated": {},
    "backtracking": {"method": "backtracking"},
    "constant": {"method": "constant", "lr": 0.02},
}
every = pytest.mark.parametrize("options", METHODS.values(), ids=METHODS)


def least_subgradient(x, cost, weight):
    """The distance of 0 from the subdifferential on the oblique manifold, in closed form."""
    x = x.detach().double().requires_grad_()
    (grad,), x = torch.autograd.grad(cost(x), x), x.detach()
    slope = grad + weight * x.sign()
    slope = slope - x * (x * slope).sum(0)
    return float(torch.where(x == 0, (grad.abs() - weight).clamp_min(0), slope).norm())


@pytest.mark.parametrize(("kind", "name"), PAIRS + [(None, name) for name in MANIFOLDS])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_the_default_converges_on_every_pair(kind, name, dtype):
    x, cost, h = problem(kind, name, dtype)
    result = solve(cost, x, h, max_iter=300)
    assert result.converged, result
    before = x.detach().clone()
    train(NCRPG([{"params": [x], "prox": h}], lr=0.1), lambda: cost(x))
    close(x, before, 1e-8 if dtype == F64 else 1e-4)


def test_mixed_manifolds_and_each_way_to_give_prox():
    parts = [
        problem(*pair)
        for pair in [
            ("l1", "sphere"),
            ("distance", "grassmann"),
            ("l12", "fixed_rank"),
            (None, "lorentz"),
        ]
    ]
    params, costs, penalties = zip(*parts, strict=True)
    apart = sum(solve(cost, twin(x), h).objective for x, cost, h in parts)
    for form in (lambda xs: list(penalties), lambda xs: dict(zip(xs, penalties, strict=True))):
        xs = [twin(x) for x in params]
        result = solve(
            lambda *xs: sum(cost(x) for cost, x in zip(costs, xs, strict=True)), xs, form(xs)
        )
        assert result.converged and result.objective == pytest.approx(apart, abs=1e-10)


@every
def test_the_lasso_against_scikit_learn(options):
    data, labels = randn(40, 10), randn(40)
    x = nn.Parameter(torch.zeros(10, dtype=F64))
    assert solve(lambda x: (data @ x - labels).square().mean() / 2, x, L1(0.1), **options).converged
    expected = torch.tensor(Lasso(0.1, fit_intercept=False, tol=1e-14).fit(data, labels).coef_)
    close(x, expected, 1e-7)
    assert torch.equal(x == 0, expected == 0) and x.grad is None


@pytest.mark.parametrize("fused", [True, False])
def test_constant_is_repeated_steps(fused):
    x, cost, lipschitz = sparse_pca()
    y = twin(x)
    result = solve(cost, x, L1(0.5), method="constant", lr=1 / lipschitz, max_iter=40, fused=fused)
    train(
        NCRPG([{"params": [y], "prox": L1(0.5)}], lr=1 / lipschitz, fused=fused),
        lambda: cost(y),
        40,
    )
    assert torch.equal(x, y) and result.iterations == 40 and "max_iter" in result.status


@pytest.mark.parametrize("fused", [True, False])
def test_acceleration_is_fast_monotone_and_honest(fused):
    x, cost, _ = sparse_pca(100, 5)
    calls = []
    result = solve(lambda x: calls.append(1) or cost(x), x, L1(0.5), tol=1e-7, fused=fused)
    assert result.converged and result.evaluations == len(calls) < 300
    assert result.gradient_mapping == pytest.approx(least_subgradient(x, cost, 0.5), rel=0.5)
    assert result.objective == pytest.approx(cost(x).item() + 0.5 * x.abs().sum().item(), abs=1e-12)
    for now, later in zip(result.history, result.history[1:], strict=False):
        assert later.objective <= now.objective + 1e-13
    assert "converged" in str(result) and f"{result.sparsity:.1%}" in str(result)


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(
    ("scale", "offset"), [(1e-25, 0), (1e-6, 0), (1, 1e6), (1e6, 0), (1e25, 0)]
)
def test_the_default_suits_any_scale(dtype, scale, offset):
    x, cost, _ = sparse_pca(dtype=dtype)
    result = solve(lambda x: scale * cost(x) + offset, x, L1(0.5 * scale))
    assert result.converged and result.evaluations < 500
    assert least_subgradient(x, lambda x: cost(x.to(dtype)), 0.5) < (1e-7 if dtype == F64 else 1e-3)
    assert solve(lambda x: scale * cost(x) + offset, x, L1(0.5 * scale)).iterations < 10


@pytest.mark.parametrize("method", ["constant", "backtracking", "accelerated"])
@pytest.mark.parametrize("lr", [1e-30, 1e-12, 1e3, 1e12])
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_no_step_fakes_convergence(method, lr, dtype):
    x, cost, _ = sparse_pca(dtype=dtype)
    result = solve(cost, x, L1(0.1), method=method, lr=lr, tol=1e-3, max_iter=30)
    real = least_subgradient(x, lambda x: cost(x.to(dtype)), 0.1)
    assert result.gradient_mapping == pytest.approx(real, rel=0.5)
    assert result.converged == (result.gradient_mapping <= 1e-3)


def test_a_huge_step_onto_the_anchor_is_not_convergence():
    x = geoopt.ManifoldParameter(torch.tensor([1.0, 0.0], dtype=F64), manifold=Oblique(-1))
    result = solve(lambda x: 3 * x[1], x, Distance(1.0, x), method="constant", lr=1e9)
    assert not result.converged and result.gradient_mapping == pytest.approx(2, rel=1e-3)


@pytest.mark.parametrize("method", ["accelerated", "backtracking"])
def test_a_tolerance_below_rounding_stalls_and_says_so(method):
    x, cost, _ = sparse_pca(12, 2, torch.float32)
    result = solve(cost, x, L1(0.3), method=method, tol=1e-12)
    assert not result.converged and "rounding" in result.status and result.evaluations < 10_000


@every
@pytest.mark.parametrize(
    "cost",
    [
        lambda x: -x.sum(),
        lambda x: -x.square().sum(),
        lambda x: x[0] ** 2 - x[1],
        lambda x: -x.log().sum(),
    ],
)
@pytest.mark.parametrize("dtype", [F64, torch.float32])
def test_an_unbounded_cost_never_converges(options, cost, dtype):
    x = nn.Parameter(torch.ones(2, dtype=dtype))
    assert not solve(cost, x, max_iter=600, **options).converged and x.isfinite().all()


@pytest.mark.parametrize("dtype", [F64, torch.float32])
@pytest.mark.parametrize(
    ("cost", "start", "end"),
    [
        (lambda x: (x * torch.tensor([1, 30])).square().sum(), 1.0, 0.0),
        (lambda x: (x - 1e4).square().sum(), 0.0, 1e4),
        (lambda x: 100 * (x[1] - x[0] ** 2) ** 2 + (1 - x[0]) ** 2, -1.2, 1.0),
        (lambda x: (x.exp() - 2 * x).sum(), 20.0, math.log(2)),
        (lambda x: 0 * x.sum(), 3.0, 3.0),
    ],
)
def test_awkward_smooth_costs(cost, start, end, dtype):
    x = nn.Parameter(torch.full((2,), start, dtype=dtype))
    result = solve(cost, x)
    assert result.converged, result
    close(x, end, (1e-5 if dtype == F64 else 3e-2) * max(1, end))


@pytest.mark.parametrize(
    ("cost", "options", "message"),
    [
        (lambda x: x, {}, "scalar"),
        (lambda x: None, {}, "scalar"),
        (lambda x: x.sum().detach(), {}, "detached"),
        (lambda x: x.sum() * math.nan, {}, "NaN"),
        (lambda x: (x - x.detach()).sqrt().sum(), {}, "gradient of the cost"),
        (torch.sum, {"method": "newton"}, "method"),
        (torch.sum, {"method": "constant"}, "lr"),
        (torch.sum, {"lr": -1}, "lr"),
        (torch.sum, {"prox": [L1(1), L1(1)]}, "2 entries"),
        (torch.sum, {"prox": {"y": L1(1)}}, "key"),
        (torch.sum, {"starts": [torch.ones(30, 3)]}, "projx"),
    ],
)
def test_bad_input_loses_nothing(cost, options, message):
    x = sparse_pca()[0]
    before = x.detach().clone()
    with pytest.raises(ValueError, match=message):
        solve(cost, x, **options)
    assert torch.equal(x, before)


@every
def test_ctrl_c_leaves_the_last_accepted_iterate(options):
    (x, cost, _), seen, calls = sparse_pca(), [], []

    def interrupted(x):
        calls.append(1)
        if len(calls) == 12:
            raise KeyboardInterrupt
        return cost(x)

    with pytest.raises(KeyboardInterrupt):
        solve(
            interrupted, x, L1(0.5), callback=lambda _: seen.append(x.detach().clone()), **options
        )
    assert torch.equal(x, seen[-1])


def test_the_callback_can_stop_and_progress_shows_only_in_a_terminal(monkeypatch):
    x, cost, _ = sparse_pca()
    for progress in (None, True):
        monkeypatch.setattr("sys.stderr", io.StringIO())
        result = solve(
            cost, x, L1(0.5), callback=lambda record: record.iteration == 3, progress=progress
        )
        assert result.iterations == 3 and not result.converged and "callback" in result.status
        assert ("gradient mapping" in __import__("sys").stderr.getvalue()) == bool(progress)


def test_a_module_with_dropout_and_batch_norm():
    model = nn.Sequential(
        nn.BatchNorm1d(5, affine=False), nn.Dropout(0.2), SparseLinear(5, 2, l1=0.2)
    ).double()
    data = randn(50, 5)
    result = solve(
        lambda model: (model(data) - data[:, :2]).square().mean(), model, {"2.bias": L12(9.0)}
    )
    assert result.converged and model[0].num_batches_tracked == 1
    assert (model[2].weight == 0).any() and not model[2].bias.any()


def test_several_starts_keep_the_best():
    def cost(x):
        return -(torch.tensor([1.0, 1.0, 2.0]) * x.square()).sum()

    for starts in (1, 8, [torch.tensor([0.0, 0.6, 0.8]), torch.tensor([0.0, 1.0, 0.0])]):
        x = geoopt.ManifoldParameter(torch.tensor([1.0, 0.0, 0.0]), manifold=geoopt.Sphere())
        result = solve(cost, x, L1(0.5), starts=starts)
        assert result.objective == pytest.approx(cost(x).item() + 0.5)
        assert result.objective == pytest.approx(-0.5 if starts == 1 else -1.5)


def test_the_path_and_the_search_for_a_count():
    x, h, target = (
        nn.Parameter(torch.zeros(8, dtype=F64)),
        L1(7.0),
        torch.arange(8.0, dtype=F64) + 1,
    )

    def cost(x):
        return (x - target).square().sum() / 2

    for weight, result in zip([0.5, 4.5], regularization_path(cost, x, h, [0.5, 4.5]), strict=True):
        close(result.x, (target - weight).clamp_min(0), 1e-7)
    assert h.weight == 7.0
    assert (
        solve_for_nonzeros(cost, x, h, 5).nonzeros == x.count_nonzero() == 5 and 3 <= h.weight < 4
    )

    y, pca, _ = sparse_pca()
    with pytest.warns(RuntimeWarning, match="the result has 3"):
        solve_for_nonzeros(pca, y, h, 1)
