"""Checkpoints that a release wrote. The files are never regenerated."""

from pathlib import Path

import pytest
import torch
from torch import nn

from torch_ncrpg import L12, NCRPG, Backtracking, NCRPGAdam, Warmup
from torch_ncrpg.nn import SparseConv1d, SparseEmbedding, SparseLinear, SparseLowRankLinear

from ..cases import close, train

OPTIMIZERS = {
    "momentum": lambda params: NCRPG(params, lr=0.05, momentum=0.9, penalty_schedule=Warmup(9)),
    "adam": lambda params: NCRPGAdam(params, lr=0.01, penalty_schedule=Warmup(9)),
    "backtracking": lambda params: NCRPG(params, lr=4.0, line_search=Backtracking(warm_start=True)),
}


def build(name, weight):
    model = nn.Sequential(
        SparseEmbedding(4, 6, l1=weight),
        SparseConv1d(2, 2, 3, l1=weight),
        SparseLinear(4, 5, l1=weight, gain=True, gain_l1=weight),
        SparseLowRankLinear(5, 4, 2, l12=weight),
        nn.Linear(4, 2),
    ).double()
    optimizer = OPTIMIZERS[name](model.parameters())
    optimizer.register_prox(model[4].weight, L12(weight))
    return model, optimizer, lambda: (model(torch.arange(4).view(2, 2)) - 1).square().mean()


@pytest.mark.parametrize("name", OPTIMIZERS)
def test_format_1_resumes_as_it_did_when_written(name):
    stored = torch.load(Path(__file__).with_name("format1.pt"))[name]
    model, optimizer, loss = build(name, 1.0)  # the weights come from the checkpoint
    model.load_state_dict(stored["model"])
    optimizer.load_state_dict(stored["optimizer"])
    train(optimizer, loss, 2)
    for key, value in model.state_dict().items():
        close(value, stored["two steps later"][key], 1e-9)
