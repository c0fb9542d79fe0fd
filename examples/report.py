"""How the experiments and benchmarks present their results."""

import argparse
from collections.abc import Sequence
from pathlib import Path
from typing import Any


def options(description: str | None, output: str) -> argparse.ArgumentParser:
    """A parser with `--output`, and `size`: "tiny", "quick" or "full"."""
    parser = argparse.ArgumentParser(description=description)
    sizes = parser.add_mutually_exclusive_group()
    for size, text in (("full", "the sizes in the docs"), ("tiny", "only check that it runs")):
        sizes.add_argument(f"--{size}", dest="size", action="store_const", const=size, help=text)
    parser.set_defaults(size="quick")
    parser.add_argument("--output", type=Path, default=Path("output") / output)
    return parser


def table(title: str, rows: Sequence[dict[str, Any]]) -> None:
    """Print a Markdown table whose columns are the keys."""
    lines = [list(rows[0]), *([_cell(value) for value in row.values()] for row in rows)]
    widths = [max(3, *map(len, column)) for column in zip(*lines, strict=True)]
    lines.insert(1, ["-" * width for width in widths])
    print(f"\n{title}\n")
    for line in lines:
        print("| " + " | ".join(map(str.ljust, line, widths)) + " |", flush=True)


def _cell(value: Any) -> str:
    if isinstance(value, str | bool):
        return str(value)
    return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"


def save(figure: Any, path: Path) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"\nPicture: {path}")
