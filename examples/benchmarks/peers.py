"""Sparse PCA beside scikit-learn and `sparsepca`; Stiefel with l1 beside `smopt`."""

from functools import partial
from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import numpy as np
import smopt
import sparsepca
import torch
from sklearn import datasets, decomposition
from sklearn.preprocessing import scale

from torch_ncrpg import L1, solve
from torch_ncrpg.sklearn import SparsePCA

from ..report import save, table
from .timing import timed

COMPONENTS = 5


def data_sets(size: str) -> dict[str, np.ndarray]:
    """Centred data, scaled so that the largest singular value is 1."""
    rng, (samples, features) = np.random.default_rng(0), (500, 5000)
    planted = np.zeros((COMPONENTS, features))
    for component, strength in zip(planted, np.linspace(12, 6, COMPONENTS), strict=True):
        component[rng.choice(features, 50, replace=False)] = rng.normal(size=50)
        component *= strength / np.linalg.norm(component)
    sets = {
        "breast cancer": scale(datasets.load_breast_cancer().data),
        "digits": datasets.load_digits().data,
        "planted": rng.normal(size=(samples, COMPONENTS)) @ planted
        + rng.normal(size=(samples, features)),
    }
    centred = {
        name: data - data.mean(0) for name, data in list(sets.items())[: 1 if size == "tiny" else 3]
    }
    return {name: data / np.linalg.norm(data, 2) for name, data in centred.items()}


def adjusted(data: np.ndarray, loadings: np.ndarray) -> float:
    """The percentage of the variance explained, counting what components share once."""
    scores = data @ (loadings / np.linalg.norm(loadings, axis=0))
    return 100 * (np.linalg.qr(scores, mode="r").diagonal() ** 2).sum() / (data**2).sum()


def by_sklearn(data: np.ndarray, level: float) -> np.ndarray:
    alpha = level * np.linalg.norm(data, axis=0).max() / 2
    return decomposition.SparsePCA(COMPONENTS, alpha=alpha, random_state=0).fit(data).components_.T


def by_sparsepca(data: np.ndarray, level: float) -> np.ndarray:
    weights = np.full((COMPONENTS, 1), level * np.linalg.norm(data, axis=0).max() / 4)
    return sparsepca.spca(data, weights, np.inf, k=COMPONENTS, normalize=False)["loadings"]


def estimators(sets: dict[str, np.ndarray], size: str, output: Path) -> None:
    levels = {"tiny": (0.3,), "quick": (0.1, 0.3), "full": (0.05, 0.1, 0.2, 0.3, 0.5)}[size]
    figure, axes = plt.subplots(1, len(sets), figsize=(10, 3.3), squeeze=False, layout="tight")
    rows, repeats = [], 3 if size == "full" else 1
    for (name, data), panel in zip(sets.items(), axes[0], strict=True):
        SparsePCA(1, n_nonzero=1).fit(data)  # warms up
        for peer, method, marker in (
            ("scikit-learn", by_sklearn, "o"),
            ("sparsepca", by_sparsepca, "s"),
        ):
            curve = []
            for level in levels:
                theirs, their_time = timed(partial(method, data, level))
                theirs = theirs[:, np.nan_to_num(theirs).any(axis=0)]  # some may have vanished
                counts = np.count_nonzero(theirs, axis=0).tolist()
                model, time = timed(
                    partial(SparsePCA(len(counts), n_nonzero=counts).fit, data), repeats
                )
                ours, other = adjusted(data, model.components_.T), adjusted(data, theirs)
                curve.append((100 * (1 - sum(counts) / (COMPONENTS * len(theirs))), ours, other))
                rows.append(
                    {"data": name, "peer": peer, "nonzeros": sum(counts)}
                    | {"ours, %": f"{ours:.2f}", "theirs, %": f"{other:.2f}"}
                    | {"ours, ms": time * 1e3, "their time / ours": their_time / time}
                )
            zeros, ours, other = zip(*curve, strict=True)
            panel.plot(zeros, ours, f"C0{marker}-", label=f"ours, at {peer}'s counts")
            panel.plot(
                zeros, other, f"{marker}--", color="C1" if marker == "o" else "C2", label=peer
            )
        panel.set(title=name, xlabel="zeros, %")
    axes[0, 0].set(ylabel="adjusted variance, %")
    axes[0, 0].legend(fontsize=8)
    table("Adjusted variance at the peer's number of nonzeros in each component", rows)
    save(figure, output / "variance.png")


def stiefel(data: np.ndarray, weight: float, repeats: int) -> dict[str, float | str]:
    start = np.linalg.svd(data, full_matrices=False)[2][:COMPONENTS].T.copy()
    factor = np.linalg.qr(data, mode="r") if len(data) > data.shape[1] else data
    matrix = torch.from_numpy(factor)

    def cost_and_gradient(x: np.ndarray) -> tuple[float, np.ndarray]:
        scores = factor @ x
        return -(scores**2).sum() / 2, -(scores.T @ factor).T

    def theirs() -> np.ndarray:
        options = {"xinit": start.copy(), "maxit": 5000, "gtol": 1e-6, "verbosity": 0}
        prox = lambda x, step: smopt.prox_l1(x, step, gamma=weight)  # noqa: E731
        return smopt.slpg(cost_and_gradient, smopt.Stiefel(*start.shape), prox=prox, **options)[0]

    def ours() -> np.ndarray:
        x = geoopt.ManifoldParameter(torch.tensor(start), manifold=geoopt.EuclideanStiefel())
        solve(lambda x: (matrix @ x).square().sum() / -2, x, L1(weight), tol=1e-6, progress=False)
        return x.detach().numpy()

    (x, time), (y, their_time) = timed(ours, repeats), timed(theirs, repeats)
    values = [cost_and_gradient(z)[0] + weight * np.abs(z).sum() for z in (x, y)]
    return {
        "objective": f"{values[0]:.6f}",
        "less smopt's": f"{values[0] - values[1]:+.1e}",
        "zeros; smopt's": f"{(x == 0).mean():.1%}; {(y == 0).mean():.1%}",
        "orthonormal to": f"{np.abs(x.T @ x - np.eye(COMPONENTS)).max():.0e}",
        "ms": time * 1e3,
        "time / smopt's": time / their_time,
    }


def run(size: str, output: Path) -> None:
    sets = data_sets(size)
    estimators(sets, size, output)
    rows = [
        {"data": name, "weight": weight} | stiefel(data, weight, 5 if size == "full" else 1)
        for name, data in sets.items()
        for weight in ((0.005, 0.02, 0.05) if size == "full" else (0.02,))
    ]
    table("Stiefel with l1: solve() beside smopt.slpg, both from dense PCA", rows)
