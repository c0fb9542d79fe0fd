"""Accuracy against sparsity on the digits, for a 64-128-10 network.

Every method gets the same data, batches, cosine schedule and learning rates to choose from, by
accuracy on a validation split. Penalties warm up over the first fifth of the steps.
"""

from collections.abc import Callable
from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import Tensor, nn

from torch_ncrpg import NCRPGAdam, Warmup
from torch_ncrpg.nn import sparsify, sparsity_report

from ..paper.runs import one_thread
from ..report import save, table

PIXELS, LABELS = map(torch.from_numpy, load_digits(return_X_y=True))
PIXELS = PIXELS.float() / 16
WEIGHTS, SHARES = (1e-4, 2e-4, 4e-4, 1e-3, 3e-3), (0.7, 0.8, 0.85, 0.9, 0.95)
#: Seeds, steps, learning rates, and which of the weights and shares.
PLANS = {
    "tiny": (1, 10, (0.03,), slice(2, 3)),
    "quick": (1, 1200, (0.01, 0.03), slice(0, 5, 2)),
    "full": (5, 1200, (0.003, 0.01, 0.03, 0.1), slice(5)),
}


class Trial:
    """One split of the data and one initial model."""

    def __init__(self, seed: int, steps: int) -> None:
        torch.manual_seed(seed)
        self.model = nn.Sequential(nn.Linear(64, 128), nn.ReLU(), nn.Linear(128, 10))
        train, self.validation, self.test = torch.randperm(len(LABELS)).split([1150, 287, 360])
        self.batches = train[torch.randint(len(train), (steps, 64))]
        self.warmup = Warmup(steps // 5)

    @property
    def weights(self) -> list[Tensor]:
        return [self.model[0].weight, self.model[2].weight]

    def fit(
        self,
        optimizer: torch.optim.Optimizer,
        *,
        penalty: Callable[[int], Tensor | float] = lambda step: 0.0,
        after: Callable[[int], None] = lambda step: None,
        decay: bool = True,
    ) -> None:
        scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, len(self.batches))
        for step, batch in enumerate(self.batches):
            optimizer.zero_grad()
            (F.cross_entropy(self.model(PIXELS[batch]), LABELS[batch]) + penalty(step)).backward()
            optimizer.step()
            after(step)
            if decay:
                scheduler.step()

    def score(self, cut: float = 0.0) -> list[float]:
        """Validation accuracy, test accuracy and zeros, after zeroing the weights below `cut`."""
        for weight in self.weights:
            weight.detach().masked_fill_(weight.abs() < cut, 0)
        right = (self.model(PIXELS).argmax(1) == LABELS).float()
        accuracies = [float(right[part].mean()) for part in (self.validation, self.test)]
        return [*accuracies, sparsity_report(self.model).total.sparsity]


def dense(trial: Trial, lr: float, _: float) -> dict[str, list[float]]:
    trial.fit(torch.optim.Adam(trial.model.parameters(), lr, fused=True))
    return {"dense Adam": trial.score()}


def proximal(trial: Trial, lr: float, weight: float) -> dict[str, list[float]]:
    model = sparsify(trial.model, l1=weight)
    trial.fit(NCRPGAdam(model.parameters(), lr, penalty_schedule=trial.warmup))
    return {"NCRPGAdam": trial.score()}


def in_the_loss(trial: Trial, lr: float, weight: float) -> dict[str, list[float]]:
    """The same layers and objective as `proximal`; geoopt's optimizer ignores their penalties."""
    optimizer = geoopt.optim.RiemannianAdam(sparsify(trial.model).parameters(), lr)

    def penalty(step: int) -> Tensor:
        return weight * trial.warmup(step) * sum(w.abs().sum() for w in trial.weights)

    trial.fit(optimizer, penalty=penalty)
    return {"l1 in the loss": trial.score(), "l1 in the loss, cut at 1e-3": trial.score(1e-3)}


def pruned(trial: Trial, lr: float, share: float) -> dict[str, list[float]]:
    """Gradual magnitude pruning over both layers, along a cubic that ends at 60% of the steps."""

    def prune(step: int) -> None:
        goal = share * (1 - max(0.0, 1 - (step + 1) / (0.6 * len(trial.batches))) ** 3)
        sizes = torch.cat([weight.detach().abs().flatten() for weight in trial.weights])
        cut = sizes.kthvalue(max(1, round(goal * len(sizes)))).values
        for weight in trial.weights:
            weight.detach().masked_fill_(weight.abs() <= cut, 0)

    trial.fit(torch.optim.Adam(trial.model.parameters(), lr, fused=True), after=prune)
    return {"magnitude pruning": trial.score()}


def revival(seeds: int, steps: int) -> None:
    rows = []
    for rate in (1.0, 0.1, 0.03):
        sizes = []
        for trial in (Trial(seed, steps) for seed in range(seeds)):
            model = sparsify(trial.model, l1=2e-4)
            trial.fit(NCRPGAdam(model.parameters(), 0.01, revival=rate), decay=False)
            sizes += [weight.detach().abs().flatten() for weight in trial.weights]
        zero, small = ((torch.cat(sizes) <= cut).float().mean() for cut in (0, 1e-3))
        rows.append({"revival": rate, "exactly zero": f"{zero:.1%}", "under 1e-3": f"{small:.1%}"})
    table("Weights that minibatch noise keeps alive, at a constant learning rate", rows)


@one_thread()
def run(size: str, output: Path) -> None:
    seeds, steps, rates, some = PLANS[size]
    levels = {
        dense: (0,),
        proximal: WEIGHTS[some],
        in_the_loss: WEIGHTS[some],
        pruned: SHARES[some],
    }
    rows: dict[str, list[dict]] = {}
    for method, level in [(kind, value) for kind, values in levels.items() for value in values]:
        runs = [[method(Trial(s, steps), lr, level) for s in range(seeds)] for lr in rates]
        for name in runs[0][0]:
            scores = torch.tensor([[one[name] for one in per_rate] for per_rate in runs])
            best = int(scores[..., 0].mean(1).argmax())
            _, accuracies, zeros = 100 * scores[best].T
            row = {
                "method": name,
                "level": level,
                "lr": rates[best],
                "zeros, %": float(zeros.mean()),
            }
            row |= {
                "accuracy, %": float(accuracies.mean()),
                "deviation": float(accuracies.std(correction=0)),
            }
            rows.setdefault(name, []).append(row)
    table(f"Test accuracy, means of {seeds} seeds", [row for own in rows.values() for row in own])

    figure, (everything, detail) = plt.subplots(1, 2, figsize=(9, 3.6), sharey=True, layout="tight")
    for panel in (everything, detail):
        for (name, own), marker in zip(rows.items(), " oxs^", strict=True):
            zeros, accuracies = ([row[key] for row in own] for key in ("zeros, %", "accuracy, %"))
            if name == "dense Adam":
                panel.axhline(accuracies[0], color="0.4", linestyle=":", label=name)
            else:
                panel.plot(zeros, accuracies, marker=marker, label=name)
        panel.set(xlabel="exactly zero weights, %")
    everything.set(ylabel="test accuracy, %")
    everything.legend(fontsize=8, loc="lower center")
    detail.set(xlim=(65, 100))
    save(figure, output / "accuracy.png")
    revival(seeds, steps)
