"""Sparse principal components of scikit-learn's digits, by `solve` on the oblique manifold."""

import argparse
from pathlib import Path

import geoopt
import matplotlib.pyplot as plt
import torch
from sklearn.datasets import load_digits

from torch_ncrpg import L1, Oblique, solve

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--components", type=int, default=6, choices=range(1, 65), metavar="1..64")
parser.add_argument("--weight", type=float, default=0.2, help="of the l1 penalty")
parser.add_argument("--output", type=Path, default=Path("output/sparse_pca"))
args = parser.parse_args()

data = torch.from_numpy(load_digits().data)
data -= data.mean(0)
covariance = data.T @ data
covariance *= 10 / covariance.norm()
variances, directions = torch.linalg.eigh(covariance)
dense = directions.flip(1)[:, : args.components]
target = variances.flip(0)[: args.components].diag()


def cost(x):
    """Small when the components are uncorrelated and have the variances of dense PCA."""
    return (x.T @ covariance @ x - target).square().sum() / 2


def explained(x):
    """The share of the variance, counting what components have in common once."""
    return torch.linalg.qr(data @ x.detach()).R.diagonal().square().sum() / data.square().sum()


x = geoopt.ManifoldParameter(dense.clone(), manifold=Oblique())
result = solve(cost, x, L1(args.weight), writer=args.output)
print(result)
print(f"Explained variance: {explained(x):.1%}, against {explained(dense):.1%} for dense PCA")

figure, axes = plt.subplots(
    2, args.components, figsize=(1.4 * args.components + 0.5, 3.3), squeeze=False, layout="tight"
)
colours = plt.get_cmap("RdBu_r").with_extremes(bad="0.75")
for row, name, components in zip(axes, ("dense", "sparse"), (dense, x.detach()), strict=True):
    row[0].set_ylabel(name)
    for panel, component in zip(row, components.T, strict=True):
        pixels = component.where(component != 0, torch.nan).view(8, 8)
        panel.imshow(pixels, cmap=colours, vmin=-0.6, vmax=0.6)
        panel.set(xticks=[], yticks=[])
figure.suptitle("Principal components of the digits; grey is exactly zero")
figure.savefig(args.output / "components.png", dpi=110)
print(f"Picture: {args.output / 'components.png'}\nCurves:  tensorboard --logdir {args.output}")
