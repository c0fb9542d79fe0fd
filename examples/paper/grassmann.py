"""The paper's regularised mean of subspaces: python -m examples.paper.grassmann"""

import math
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pymanopt
import torch
from torch import Tensor

from torch_ncrpg import Backtracking, Distance, Grassmann, theory

from ..report import options, save, table
from .runs import Problem, convergence_figure, size_figure

#: The paper's iterations with the constant step and with backtracking.
PAPER = {
    (5, 2): (90, 12),
    (10, 4): (58, 9),
    (50, 10): (36, 6),
    (100, 20): (35, 6),
    (200, 40): (34, 5),
}
WEIGHT, RADIUS = 0.5, math.pi / (2 * math.sqrt(2))
MANIFOLD = Grassmann()
DELTAS = tuple(k / 100 for k in range(1, 101))


def scatter(centre: Tensor, count: int) -> Tensor:
    """Points along Gaussian directions, all within `RADIUS` of the centre."""
    tangents = MANIFOLD.proju(centre, torch.randn(count, *centre.shape, dtype=centre.dtype))
    lengths = tangents.norm(dim=(1, 2), keepdim=True)
    shorter = torch.rand_like(lengths) * RADIUS / lengths
    return MANIFOLD.expmap(centre, torch.where(lengths < RADIUS, 1, shorter) * tangents)


def make_problem(n: int, rank: int, count: int) -> tuple[Problem, Tensor, theory.Bounds]:
    """The problem, its data, and the bounds that the theory asks for."""
    torch.manual_seed(0)
    centre = MANIFOLD.projx(torch.randn(n, rank, dtype=torch.float64))
    data, (start,), anchors = scatter(centre, count), scatter(centre, 1), scatter(centre, 5)
    # An anchor within WEIGHT of the mean would itself be the answer.
    penalty = Distance(WEIGHT, anchors[MANIFOLD.dist(centre, anchors).argmax()])

    def cost(x: Tensor) -> Tensor:
        return MANIFOLD.dist2(x, data).mean() / 2

    bounds = theory.estimate_bounds(cost, penalty, MANIFOLD, scatter(centre, 100))
    return Problem(cost, penalty, MANIFOLD, start), data, bounds


def longest_step(bounds: theory.Bounds, deltas: Sequence[float]) -> tuple[float, float]:
    """The longest guaranteed step, and its delta. The guarantee holds for any delta."""
    return max((theory.constant_step(MANIFOLD, 1.0, bounds, delta=d), d) for d in deltas)


def pymanopt_cost(x: Tensor, data: Tensor) -> tuple[float, np.ndarray]:
    """The cost and its Riemannian gradient, by pymanopt's `dist` and `log`."""
    peer, point = pymanopt.manifolds.Grassmann(*x.shape), x.numpy()
    value = sum(peer.dist(point, other) ** 2 for other in data.numpy())
    return value / (2 * len(data)), -sum(peer.log(point, q) for q in data.numpy()) / len(data)


def certificate(x: Tensor, data: Tensor, anchor: Tensor) -> float:
    """The norm of the shortest subgradient, by pymanopt. It is zero at the optimum alone."""
    gradient = pymanopt_cost(x, data)[1]
    toward = pymanopt.manifolds.Grassmann(*x.shape).log(x.numpy(), anchor.numpy())
    if (distance := np.linalg.norm(toward)) < 1e-12:
        return max(float(np.linalg.norm(gradient)) - WEIGHT, 0.0)
    return float(np.linalg.norm(gradient - WEIGHT * toward / distance))


def run(size: str, output: Path, deltas: Sequence[float] = DELTAS) -> None:
    rows, results = [], {}
    for n, rank in list(PAPER)[: {"tiny": 1, "quick": 3, "full": 5}[size]]:
        problem, data, bounds = make_problem(n, rank, 30 if size == "tiny" else 1000)
        step, delta = longest_step(bounds, deltas)
        search = Backtracking(sufficient_decrease=theory.zeta_delta(MANIFOLD, delta=delta) / 4)
        problem.solve(max_iter=3)  # compiles the kernels
        constant = problem.solve(method="constant", lr=step)
        searched = problem.solve(method="backtracking", lr=1.0, line_search=search)
        runs = {"constant": constant, "backtracking": searched, "default": problem.solve()}
        results[n] = {name: [run] for name, run in runs.items()}
        objectives, paper = [run.objective for run in runs.values()], PAPER[n, rank]
        anchor = problem.penalty.anchor
        rows.append(
            {
                "manifold": f"Gr({n}, {rank})",
                "delta": delta,
                "step": step,
                "constant": f"{constant.iterations} ({paper[0]})",
                "backtracking": f"{searched.iterations} ({paper[1]})",
                "default": runs["default"].iterations,
                "seconds": ", ".join(f"{run.seconds:.2f}" for run in runs.values()),
                "objective": f"{constant.objective:.4f}",
                "spread": max(objectives) - min(objectives),
                "certificate": max(certificate(run.x, data, anchor) for run in runs.values()),
            }
        )
    table("Iterations, with the paper's in brackets", rows)
    save(size_figure({"Grassmann mean": results}, "n"), output / "grassmann_sizes.png")
    figure = convergence_figure(runs, f"Grassmann mean on Gr({n}, {rank})")
    save(figure, output / "grassmann_convergence.png")


if __name__ == "__main__":
    parser = options(__doc__, "paper")
    parser.add_argument("--delta", type=float, help="by default, the one with the longest step")
    args = parser.parse_args()
    run(args.size, args.output, [args.delta] if args.delta else DELTAS)
