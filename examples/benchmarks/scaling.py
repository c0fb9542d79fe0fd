"""One step on each manifold, and one at ten times the size."""

from pathlib import Path

import geoopt
import torch

from torch_ncrpg import L1, L12, NCRPG, Distance, FixedRank, Grassmann, Oblique

from ..report import table
from .timing import Contender, allocated, race

#: From a length n: the manifold, the shape and the penalty. The mathematics is linear in n.
CASES = {
    "Sphere, L1": lambda n: (geoopt.Sphere(), (50, n), L1),
    "Oblique, L1": lambda n: (Oblique(), (n, 50), L1),
    "Euclidean, L12": lambda n: (geoopt.Euclidean(), (n, 50), L12),
    "Stiefel, L1": lambda n: (geoopt.Stiefel(), (n, 10), L1),
    "Stiefel, L12": lambda n: (geoopt.Stiefel(), (n, 10), L12),
    "Grassmann, Distance": lambda n: (Grassmann(), (n, 50), Distance),
    "FixedRank, L12": lambda n: (FixedRank(n, n, 5), (2 * n, 5), L12),
    "Lorentz, L1": lambda n: (geoopt.Lorentz(), (n, 10), L1),
    "PoincareBall, Distance": lambda n: (geoopt.PoincareBall(), (n, 50), Distance),
    "positive definite, Distance": lambda n: (
        geoopt.SymmetricPositiveDefinite(),
        (n // 10, 5, 5),
        Distance,
    ),
}


def stepper(manifold: geoopt.Manifold, shape: tuple[int, ...], penalty: type) -> Contender:
    def point() -> torch.Tensor:
        x = 0.05 * torch.randn(shape)
        return x @ x.mT + torch.eye(5) if len(shape) == 3 else manifold.projx(x)

    x = geoopt.ManifoldParameter(point(), manifold=manifold)
    x.grad = 0.01 * torch.randn(shape)
    h = Distance(1e-3, point()) if penalty is Distance else penalty(1e-3)
    return Contender(NCRPG([{"params": [x], "prox": h}], lr=1e-3).step, x.grad.neg_)


def run(size: str, output: Path) -> None:
    rows, n = [], 60 if size == "tiny" else 3000
    for name, case in CASES.items():
        steps = {"small": stepper(*case(n)), "large": stepper(*case(10 * n))}
        small, large = race(steps, size).values()
        few, many = (allocated(step.call) for step in steps.values())
        rows.append(
            {"pair": name, f"ms at n = {n}": small * 1e3, "time grows by": large / small}
            | {"allocations grow by": many / few if few else "none made" if not many else "inf"}
        )
    table("One float32 step at ten times the size", rows)
