"""The paper's sparse PCA on the oblique manifold: python -m examples.paper.sparse_pca"""

from collections import defaultdict
from functools import partial
from pathlib import Path

import torch

from torch_ncrpg import L1, Oblique
from torch_ncrpg.baselines import RPG, ManPG

from ..report import options, save, table
from .runs import Problem, Run, convergence_figure, mean, one_thread, size_figure

#: The authors' means of ten runs: constant and backtracking iterations, objective, zeros.
PAPER = {
    (0.1, 100): (30_611, 4_315, 3.227, 0.467),
    (0.1, 200): (31_701, 2_904, 4.360, 0.525),
    (0.1, 300): (43_584, 3_888, 5.226, 0.553),
    (0.5, 100): (8_721, 774, 13.04, 0.735),
    (0.5, 200): (14_245, 935, 16.74, 0.813),
    (0.5, 300): (18_910, 1_327, 19.19, 0.874),
    (1.0, 100): (8_988, 940, 22.03, 0.875),
    (1.0, 200): (6_572, 510, 25.44, 0.979),
    (1.0, 300): (500, 26, 24.83, 0.997),
}
CASES = {"tiny": [(1.0, 300)], "quick": [(0.5, 100), (1.0, 300)], "full": list(PAPER)}


def make_problem(
    weight: float, n: int, seed: int, dtype: torch.dtype = torch.float64
) -> tuple[Problem, float]:
    """Random data and a random start; and the step `1 / L`."""
    torch.manual_seed(seed)
    data = torch.randn(20, n, dtype=torch.float64)
    data = (data - data.mean(0)) / data.std(0)
    gram = data.T @ data
    gram = (10 * gram / gram.norm()).to(dtype)
    target = torch.linalg.eigvalsh(gram).flip(0)[:5].diag()
    start = Oblique().projx(torch.randn(n, 5, dtype=torch.float64)).to(dtype)

    def cost(x: torch.Tensor) -> torch.Tensor:
        return (x.T @ gram @ x - target).square().sum() / 2

    return Problem(cost, L1(weight), Oblique(), start), 1 / (2 * float(gram.trace()))


def methods(problem: Problem, step: float) -> dict[str, partial[Run]]:
    return {
        "constant": partial(problem.solve, method="constant", lr=step),
        "backtracking": partial(problem.solve, method="backtracking", lr=10 * step),
        "default": partial(problem.solve),
        "RPG": partial(problem.baseline, RPG, lr=step),
        "ManPG": partial(problem.baseline, ManPG, lr=step, search=True),
    }


def report(results: dict[tuple[float, int], dict[str, list[Run]]]) -> None:
    rows, times = [], []
    for case, runs in results.items():
        label, paper = {"weight": case[0], "n": case[1]}, PAPER[case]
        rows.append(
            label
            | {
                "constant": f"{mean(runs['constant'], 'iterations'):,.0f} ({paper[0]:,})",
                "backtracking": f"{mean(runs['backtracking'], 'iterations'):,.0f} ({paper[1]:,})",
                "default": mean(runs["default"], "iterations"),
                "objective": f"{mean(runs['constant'], 'objective'):.4g} ({paper[2]})",
                "zeros": f"{mean(runs['constant'], 'zeros'):.3f} ({paper[3]})",
            }
        )
        times.append(label | {name: mean(own, "seconds") for name, own in runs.items()})
    table("Iterations, and the constant step's result; the authors' in brackets", rows)
    table("Seconds", times)

    def every(name: str, count: int | None = None) -> list[Run]:
        return [run for runs in results.values() for run in runs[name][:count]]

    rows = []
    for name, own in next(iter(results.values())).items():
        runs, constant, default = (every(m, len(own)) for m in (name, "constant", "default"))
        gaps = [a.objective / b.objective - 1 for a, b in zip(runs, constant, strict=True)]
        rows.append(
            {
                "method": name,
                "converged": f"{sum(run.converged for run in runs)} of {len(runs)}",
                "calls / default's": mean(runs, "evaluations") / mean(default, "evaluations"),
                "time / default's": mean(runs, "seconds") / mean(default, "seconds"),
                "objective above constant's: mean": f"{sum(gaps) / len(gaps):+.2%}",
                "largest gap": f"{max(gaps, key=abs):+.1e}",
            }
        )
    table("Over all cases, from the same starts", rows)


@one_thread()
def run(size: str, output: Path, seeds: int | None = None, baseline_seeds: int = 1) -> None:
    make_problem(1.0, 20, 0)[0].solve()  # compiles the kernels
    results: dict[tuple[float, int], dict[str, list[Run]]] = defaultdict(lambda: defaultdict(list))
    for weight, n in CASES[size]:
        for seed in range(seeds or (5 if size == "full" else 1)):
            for name, method in methods(*make_problem(weight, n, seed)).items():
                if seed < baseline_seeds or name not in ("RPG", "ManPG"):
                    results[weight, n][name].append(method())
    report(results)

    panels: dict[str, dict[float, dict[str, list[Run]]]] = defaultdict(dict)
    for (weight, n), runs in results.items():
        shared = {name: own[:baseline_seeds] for name, own in runs.items()}
        panels[f"weight {weight}"][n] = shared
    save(size_figure(panels, "n"), output / "sparse_pca_sizes.png")
    case = (0.5, 100) if (0.5, 100) in results else CASES[size][0]
    first = {name: runs[0] for name, runs in results[case].items()}
    figure = convergence_figure(first, "Sparse PCA, weight {}, n = {}".format(*case))
    save(figure, output / "sparse_pca_convergence.png")


if __name__ == "__main__":
    parser = options(__doc__, "paper")
    parser.add_argument("--runs", type=int, help="data sets and starts per case; 5 with --full")
    parser.add_argument("--baseline-runs", type=int, default=1, help="those RPG and ManPG get")
    args = parser.parse_args()
    run(args.size, args.output, args.runs, args.baseline_runs)
