"""`solve`: its own work, its indifference to scale, and Grassmann costs beside pymanopt's."""

import dataclasses
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest.mock import patch

import torch

from ..paper import grassmann, sparse_pca
from ..paper.runs import one_thread
from ..report import table
from .timing import Contender, race


@one_thread()
def overhead(size: str) -> None:
    """Clock the cost and its gradient inside real runs; the rest of the time is ours."""
    theirs = total = backtracking = 0.0
    iterations = 0

    def clocked(function: Callable[..., Any]) -> Callable[..., Any]:
        def call(*args: Any, **kwargs: Any) -> Any:
            nonlocal theirs
            began, result = time.perf_counter(), function(*args, **kwargs)
            theirs += time.perf_counter() - began
            return result

        return call

    sparse_pca.make_problem(1.0, 20, 0)[0].solve()
    for case in sparse_pca.CASES["tiny" if size == "tiny" else "full"]:
        for seed in range(5 if size == "full" else 1):
            problem, step = sparse_pca.make_problem(*case, seed)
            with patch("torch.autograd.grad", clocked(torch.autograd.grad)):
                result = dataclasses.replace(problem, cost=clocked(problem.cost)).solve()
            total, iterations = total + result.seconds, iterations + result.iterations
            backtracking += problem.solve(method="backtracking", lr=10 * step).seconds
    row = {
        "cost and gradient, us": theirs / iterations * 1e6,
        "own work, us": (total - theirs) / iterations * 1e6,
        "own / cost and gradient": (total - theirs) / theirs,
        "backtracking's time / ours": backtracking / total,
    }
    table("The default solve() per iteration, over the paper's sparse PCA table", [row])


def scales(size: str) -> None:
    rows = []
    for dtype in (torch.float64, torch.float32):
        for scale in (1.0,) if size == "tiny" else (1e-8, 1.0, 1e8):
            problem, _ = sparse_pca.make_problem(0.5, 100, 0, dtype=dtype)
            problem.cost = lambda x, cost=problem.cost, scale=scale: scale * cost(x)
            problem.penalty.weight *= scale
            result = problem.solve(tol=None)
            rows.append(
                {"dtype": str(dtype), "scale": f"{scale:g}", "converged": result.converged}
                | {
                    "calls": result.evaluations,
                    "objective / scale": f"{result.objective / scale:.5f}",
                }
            )
    table("Default options, with the whole objective scaled", rows)


def subspaces(size: str) -> None:
    problem, data, _ = grassmann.make_problem(50, 10, 10 if size == "tiny" else 1000)
    x = problem.parameter()

    def ours() -> torch.Tensor:
        return x.manifold.egrad2rgrad(x.detach(), *torch.autograd.grad(problem.cost(x), x))

    def theirs() -> torch.Tensor:
        return torch.from_numpy(grassmann.pymanopt_cost(problem.start, data)[1])

    times = race({"ours": Contender(ours), "pymanopt": Contender(theirs)}, size)
    row = {f"{name}, ms": seconds * 1e3 for name, seconds in times.items()}
    row["pymanopt / ours"] = times["pymanopt"] / times["ours"]
    row["difference of the gradients"] = float((ours() - theirs()).norm())
    table(f"One cost and gradient on Gr(50, 10), {len(data)} points", [row])


def run(size: str, output: Path) -> None:
    overhead(size)
    scales(size)
    subspaces(size)
