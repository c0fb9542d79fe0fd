import copy

import pytest
import torch
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator
from torch import nn

from torch_ncrpg import L1, NCRPG, Backtracking, NCRPGAdam, solve
from torch_ncrpg.nn import SparseLinear, SparseLowRankLinear
from torch_ncrpg.tensorboard import TensorBoardLogger

from .cases import sparse_pca, train


def events(directory):
    return EventAccumulator(str(directory), {"scalars": 0, "images": 0, "histograms": 0}).Reload()


def series(directory, tag):
    return {event.step: event.value for event in events(directory).Scalars(tag)}


def network():
    model = nn.Sequential(SparseLinear(6, 8, l1=0.05), nn.Tanh(), SparseLowRankLinear(8, 3, 2))
    inputs = torch.randn(16, 6)
    return model, lambda: (model(inputs) - 1).square().mean()


def test_what_is_logged_is_what_happened(tmp_path):
    x, cost, _ = sparse_pca()
    optimizer = NCRPG([{"params": [("x", x)], "prox": L1(0.5)}], lr=1.0, line_search=Backtracking())
    with TensorBoardLogger(optimizer, tmp_path, every=5, pictures_every=10):
        train(optimizer, lambda: cost(x), 9)
        before = x.detach().clone()
        train(optimizer, lambda: cost(x))
    step = 0.5 ** optimizer.param_groups[0]["backtracks"]
    expected = {
        "penalty": 0.5 * x.detach().abs().sum(),
        "sparsity": (x == 0).double().mean(),
        "step_size": step,
        "backtracks": optimizer.param_groups[0]["backtracks"],
        "gradient_mapping": x.manifold.dist(before, x.detach()).norm() / step,
        "manifold_distance": 0,
    }
    assert step < 1
    for kind, value in expected.items():
        for name in ("x", "total"):
            logged = series(tmp_path, f"{kind}/{name}")
            assert list(logged) == [1, 5, 10] and logged[10] == pytest.approx(
                float(value), rel=1e-5
            )
    assert series(tmp_path, "objective/total")[10] == pytest.approx(
        float(cost(before) + 0.5 * before.abs().sum())
    )
    picture = events(tmp_path).Images("zero_pattern/x")[-1]
    assert (picture.step, picture.height, picture.width) == (10, *x.shape)
    assert events(tmp_path).Histograms("weights/x")[-1].histogram_value.num == x.numel()


def test_logging_changes_no_iterate_and_takes_a_given_loss(tmp_path):
    ends = []
    for every in (1, 1000):
        torch.manual_seed(0)
        model, loss = network()
        optimizer = NCRPGAdam(model.parameters(), lr=0.01)
        with TensorBoardLogger(
            optimizer, tmp_path / str(every), model=model, every=every
        ) as logger:
            for _ in range(4):
                optimizer.zero_grad()
                (value := loss()).backward()
                logger.record_loss(value)
                optimizer.step()
        ends.append(nn.utils.parameters_to_vector(model.parameters()))
    assert torch.equal(*ends) and series(tmp_path / "1", "loss/total")[4] == value.item()
    assert {"sparsity/0.weight", "sparsity/2.weight"} <= set(
        events(tmp_path / "1").Tags()["scalars"]
    )


def test_steps_that_are_not_logged_touch_no_tensor(tmp_path):
    def operations():
        with torch.profiler.profile() as profile:
            optimizer.step()
        return [event.name for event in profile.events()]

    model, loss = network()
    optimizer = NCRPGAdam(model.parameters())
    train(optimizer, loss, 2)
    plain = operations()
    with TensorBoardLogger(optimizer, tmp_path, every=5):
        assert operations() == plain
        assert operations() != plain


@pytest.mark.parametrize("load_first", [False, True])
def test_it_resumes_at_the_checkpoints_step(tmp_path, load_first):
    model, loss = network()
    optimizer = NCRPG(model.parameters(), lr=0.1)
    train(optimizer, loss, 7)
    checkpoint = copy.deepcopy(optimizer.state_dict())
    optimizer = NCRPG(model.parameters(), lr=0.1)
    if load_first:
        optimizer.load_state_dict(checkpoint)
    with TensorBoardLogger(optimizer, tmp_path, every=2):
        if not load_first:
            optimizer.load_state_dict(checkpoint)
        train(optimizer, loss, 4)
    assert list(series(tmp_path, "penalty/total")) == [8, 10]


def test_solve_writes_its_history(tmp_path):
    x, cost, _ = sparse_pca()
    result = solve(cost, x, L1(0.5), writer=tmp_path)
    logged = list(series(tmp_path, "solve/objective").values())
    assert logged == pytest.approx([record.objective for record in result.history])
