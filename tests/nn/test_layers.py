import copy
import pickle

import geoopt
import pytest
import torch
from torch import nn

from torch_ncrpg import NCRPG, NCRPGAdam
from torch_ncrpg.nn import (
    SparseConv1d,
    SparseConv2d,
    SparseEmbedding,
    SparseLinear,
    SparseLowRankLinear,
    export,
)

from ..cases import close, train

LAYERS = {
    "linear": (lambda **kw: SparseLinear(6, 4, **kw), lambda: torch.randn(5, 6)),
    "conv1d": (lambda **kw: SparseConv1d(4, 6, 3, groups=2, **kw), lambda: torch.randn(2, 4, 9)),
    "conv2d": (
        lambda **kw: SparseConv2d(3, 4, 2, padding=1, **kw),
        lambda: torch.randn(2, 3, 5, 5),
    ),
    "embedding": (lambda **kw: SparseEmbedding(7, 5, **kw), lambda: torch.arange(7)),
}
every = pytest.mark.parametrize(("make", "inputs"), LAYERS.values(), ids=LAYERS)


def units(layer, unit="rows"):
    return (layer.weight if unit == "rows" else layer.weight.transpose(0, 1)).flatten(1)


@every
@pytest.mark.parametrize("unit", ["rows", "columns"])
@pytest.mark.parametrize("gain", [False, True])
def test_layers_train_to_sparse_unit_weights_and_export(make, inputs, unit, gain):
    layer, x = make(l1=0.2, gain=gain, unit=unit), inputs()
    train(NCRPGAdam(layer.parameters(), lr=0.02), lambda: (layer(x) - 1).square().mean(), 60)
    close(units(layer, unit).norm(dim=1), 1.0, 1e-6)
    assert (layer.weight == 0).float().mean() > 0.2
    plain = export(layer)
    assert type(plain).__module__.startswith("torch.nn")
    close(plain(x), layer(x), 1e-5)


def loaded_by_assignment(layer):
    layer.load_state_dict(
        {key: value.clone() for key, value in layer.state_dict().items()}, assign=True
    )
    return layer


def through_meta(layer):
    state = copy.deepcopy(layer.state_dict())
    layer.to("meta").to_empty(device="cpu").load_state_dict(state)
    return layer


def swapped(layer):
    torch.__future__.set_swap_module_params_on_conversion(True)
    try:
        return layer.double().float()
    finally:
        torch.__future__.set_swap_module_params_on_conversion(False)


@every
@pytest.mark.parametrize(
    "change",
    [
        copy.deepcopy,
        lambda layer: pickle.loads(pickle.dumps(layer)),
        lambda layer: layer.double().float(),
        loaded_by_assignment,
        through_meta,
        swapped,
    ],
)
def test_manifold_and_penalty_survive(make, inputs, change):
    layer = change(make(l1=1e4, gain=True, gain_l1=1e4))
    assert isinstance(layer.weight, geoopt.ManifoldParameter)
    train(NCRPG(layer.parameters(), lr=0.1), lambda: layer(inputs()).mean())
    close(units(layer).abs().sum(1), 1.0, 0)
    assert not layer.gain.any()


@every
def test_building_on_the_meta_device(make, inputs):
    with torch.device("meta"):
        layer = make()
    layer.to_empty(device="cpu").reset_parameters()
    close(units(layer).norm(dim=1), 1.0, 1e-6)


def test_a_copy_has_its_own_penalty():
    layer = SparseLinear(3, 2, l1=0.1)
    other = copy.deepcopy(layer)
    other.penalty.weight = 0.5
    close(NCRPG(layer.parameters(), lr=1).penalty(), 0.1 * layer.weight.abs().sum(), 1e-6)
    close(NCRPG(other.parameters(), lr=1).penalty(), 0.5 * layer.weight.abs().sum(), 1e-6)


def test_the_padding_row_stays_zero():
    layer = SparseEmbedding(5, 3, 0, gain=True)
    train(NCRPGAdam(layer.parameters(), lr=0.1), lambda: layer(torch.arange(5)).sum(), 5)
    assert not layer(torch.tensor([0])).any()


def test_the_low_rank_layer_finds_the_outputs_in_use():
    layer, x, truth = (
        SparseLowRankLinear(8, 10, 2, bias=False, l12=0.05),
        torch.randn(200, 8),
        torch.zeros(10, 8),
    )
    truth[:4] = torch.randn(4, 2) @ torch.randn(2, 8)
    train(
        NCRPG(layer.parameters(), lr=0.3),
        lambda: (layer(x) - x @ truth.T).square().sum() / 400,
        150,
    )
    plain = export(layer)
    assert plain.weight.any(1).tolist() == [True] * 4 + [False] * 6
    close(plain(x), layer(x), 1e-5)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: SparseLinear(3, 2, l1=-1), "non-negative"),
        (lambda: SparseLinear(3, 2, unit="cols"), "columns"),
        (lambda: SparseLinear(3, 2, gain_l1=1), "gain=True"),
        (lambda: SparseEmbedding(3, 2, 0), "gain=True"),
        (lambda: SparseLowRankLinear(3, 2, 5), "rank"),
    ],
)
def test_bad_options(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_tied_layers_share_one_step():
    table, head = SparseEmbedding(7, 4, l1=0.1), SparseLinear(4, 7, l1=0.1)
    head.weight = table.weight
    model = copy.deepcopy(nn.Sequential(table, head))
    train(
        NCRPGAdam(model.parameters(), lr=0.05), lambda: model(torch.arange(7)).square().mean(), 30
    )
    assert model[0].weight is model[1].weight and (model[0].weight == 0).any()
