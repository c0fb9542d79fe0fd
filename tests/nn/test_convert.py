import copy
import subprocess
import sys

import pytest
import torch
from torch import nn

from torch_ncrpg import NCRPGAdam
from torch_ncrpg.nn import SparseLinear, export, sparsify, sparsity_report

from ..cases import close, train

TOKENS = torch.arange(12).view(2, 6)


def network():
    model = nn.Sequential(
        nn.Embedding(12, 8, padding_idx=0),
        nn.TransformerEncoder(nn.TransformerEncoderLayer(8, 2, 16, 0.0, batch_first=True), 1),
        nn.Conv1d(6, 4, 3, padding="same", padding_mode="reflect"),
        nn.Unflatten(1, (2, 2)),
        nn.Conv2d(2, 3, 1, bias=False),
        nn.Linear(8, 12),
    )
    model[5].weight = model[0].weight
    return model


@pytest.mark.parametrize("unit", ["rows", "columns"])
def test_converting_and_exporting_keep_the_outputs(unit):
    model = network().eval()
    with torch.no_grad():  # the transformer takes its fast path here
        before, keys = model(TOKENS), list(model.state_dict())
        close(sparsify(model, unit=unit)(TOKENS), before, 1e-4)
        plain = export(model)
        close(plain(TOKENS), before, 1e-4)
    assert list(plain.state_dict()) == keys and plain[5].weight is plain[0].weight
    assert isinstance(model[5], SparseLinear)


def test_an_export_loads_without_this_package(tmp_path):
    model = sparsify(network(), l1=0.05)
    train(NCRPGAdam(model.parameters(), lr=0.02), lambda: model(TOKENS).square().mean(), 20)
    plain = export(model)
    assert sparsity_report(plain) == sparsity_report(model)
    assert 0.1 < sparsity_report(plain).total.sparsity < 1
    assert sparsity_report(plain)["2"].zeros == (plain[2].weight == 0).sum()
    torch.save((plain, TOKENS, model(TOKENS).detach()), tmp_path / "plain.pt")
    code = (
        "import sys, torch; sys.modules['torch_ncrpg'] = sys.modules['geoopt'] = None;"
        "model, x, y = torch.load('plain.pt', weights_only=False);"
        "torch.testing.assert_close(model(x), y, atol=1e-4, rtol=0)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=tmp_path)


def test_choosing_layers():
    def converted(choose):
        model = network()
        sparsify(model, choose(model))
        return [name for name, layer in model.named_modules() if hasattr(layer, "penalty")]

    assert converted(lambda _: "*.linear?") == ["1.layers.0.linear1", "1.layers.0.linear2"]
    assert converted(lambda model: [nn.Conv1d, model[4]]) == ["2", "4"]


@pytest.mark.parametrize(
    ("layers", "message"), [(["2", "typo"], "picks no"), (["2", "5"], "shares")]
)
def test_a_bad_choice_changes_nothing(layers, message):
    model = network()
    before = copy.deepcopy(model)
    with pytest.raises(ValueError, match=message):
        sparsify(model, layers)
    assert repr(model) == repr(before) and torch.equal(model(TOKENS), before(TOKENS))
