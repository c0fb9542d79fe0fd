"""The paper's row-sparse low-rank recovery: python -m examples.paper.recovery"""

import math
from pathlib import Path

import torch
from torch import Tensor

from torch_ncrpg import L12, Backtracking, FixedRank
from torch_ncrpg.baselines import RADMM

from ..report import options, save, table
from .runs import Problem, convergence_figure, size_figure

#: By rank: the measurements, and the paper's iterations.
PAPER = {
    1: (300, {"constant": 886, "backtracking": 487, "RADMM": 1249}),
    2: (500, {"constant": 1028, "backtracking": 601, "RADMM": 1307}),
    3: (700, {"constant": 1120, "backtracking": 681, "RADMM": 1400}),
}
WEIGHT, STEP = 1e-4, 0.25


def make_problem(m: int, n: int, rank: int, rows: int, measurements: int) -> tuple[Problem, Tensor]:
    """The problem, and the matrix to recover."""
    torch.manual_seed(0)
    manifold, double = FixedRank(m, n, rank), {"dtype": torch.float64}
    truth = torch.rand(m, rank, **double) @ torch.linalg.qr(torch.randn(n, rank, **double)).Q.T
    truth[torch.randperm(m)[rows:]] = 0
    truth /= truth.norm()
    sensing = torch.randn(measurements, m * n, **double) / math.sqrt(measurements)
    observed = sensing @ truth.flatten()
    start = manifold.from_dense(truth + 0.01 / math.sqrt(rank) * torch.randn_like(truth))

    def cost(x: Tensor) -> Tensor:
        return (sensing @ manifold.to_dense(x).flatten() - observed).square().sum() / 2

    return Problem(cost, L12(WEIGHT), manifold, start), truth


def run(size: str, output: Path) -> None:
    rows, results = [], {}
    for rank in PAPER if size == "full" else [1]:
        measurements, paper = PAPER[rank]
        sizes = (12, 6, 1, 3, 150) if size == "tiny" else (500, 100, rank, 10, measurements)
        problem, truth = make_problem(*sizes)
        problem.solve(max_iter=3)  # compiles the kernels
        search = Backtracking(sufficient_decrease=0.1)
        runs = {
            "constant": problem.solve(method="constant", lr=STEP),
            "backtracking": problem.solve(method="backtracking", lr=2 * STEP, line_search=search),
            "default": problem.solve(),
            "RADMM": problem.baseline(RADMM, lr=STEP),
        }
        results[rank] = {name: [run] for name, run in runs.items()}
        for name, own in runs.items():
            found = problem.manifold.to_dense(own.x)
            rows.append(
                {
                    "rank": rank,
                    "method": name,
                    "converged": own.converged,
                    "iterations": f"{own.iterations:,}"
                    + (f" ({paper[name]:,})" if name in paper else ""),
                    "calls": own.evaluations,
                    "seconds": own.seconds,
                    "error": f"{(found - truth).norm():.1e}",
                    "nonzero rows": int(found.any(1).sum()),
                    "largest false row": f"{found[~truth.any(1)].norm(dim=1).max():.1g}",
                }
            )
    table("Recovery, with the paper's iterations in brackets", rows)
    save(size_figure({"Recovery": results}, "rank"), output / "recovery_sizes.png")
    figure = convergence_figure(runs, f"Recovery at rank {rank}")
    save(figure, output / "recovery_convergence.png")


if __name__ == "__main__":
    args = options(__doc__, "paper").parse_args()
    run(args.size, args.output)
