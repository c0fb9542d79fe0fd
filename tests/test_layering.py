import ast
import importlib.util
from pathlib import Path

import torch_ncrpg

PACKAGE = Path(torch_ncrpg.__file__).parent
LEVELS = {"kernels": 0, "manifolds": 1, "regularizers": 2, "optim": 3, "solver": 4}


def test_each_layer_imports_only_from_below():
    edges = set()
    for path in set(PACKAGE.rglob("*.py")) - {PACKAGE / "__init__.py"}:
        parts = path.relative_to(PACKAGE.parent).with_suffix("").parts
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.ImportFrom) and node.level:
                name = "." * node.level + (node.module or node.names[0].name)
                target = importlib.util.resolve_name(name, ".".join(parts[:-1]))
                edges.add((parts[1], target.split(".")[1]))
    assert ("solver", "optim") in edges
    assert not [(a, b) for a, b in edges if a != b and LEVELS.get(a, 5) <= LEVELS.get(b, 5)]
