"""Importing, compiling and loading the kernels, each in a new process."""

import json
import os
import subprocess
import sys
import tempfile
from pathlib import Path

from ..report import table

PROGRAM = """
import json, time
import geoopt, torch
began = time.perf_counter()
import torch_ncrpg
imported = time.perf_counter()
layer = torch_ncrpg.nn.SparseLinear(64, 128)
optimizer = torch_ncrpg.NCRPGAdam(layer.parameters())
layer(torch.randn(8, 64)).sum().backward()
ready = time.perf_counter()
optimizer.step()
print(json.dumps({"import, s": imported - began, "first step, s": time.perf_counter() - ready}))
"""


def run(size: str, output: Path) -> None:
    rows = []
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | ({} if size == "tiny" else {"NUMBA_CACHE_DIR": cache})
        for name in ("any",) if size == "tiny" else ("first ever", "later", "later"):
            printed = subprocess.check_output([sys.executable, "-c", PROGRAM], env=environment)
            rows.append({"process": name} | json.loads(printed))
    table("First use, for a layer with a weight and a bias", rows)
