"""Sparse layers on several processes, under DistributedDataParallel or FSDP2.

torchrun --nproc-per-node 2 --master-addr 127.0.0.1 examples/distributed.py [--shard]
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch
import torch.distributed as dist
import torch.nn.functional as F
from sklearn.datasets import load_digits
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard

from torch_ncrpg import NCRPGAdam
from torch_ncrpg.nn import SparseLinear, sparsity_report
from torch_ncrpg.tensorboard import TensorBoardLogger

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--shard", action="store_true", help="use FSDP2")
parser.add_argument("--steps", type=int, default=600)
parser.add_argument("--output", type=Path, default=Path("output/distributed"))
args = parser.parse_args()

dist.init_process_group("gloo")
rank, size = dist.get_rank(), dist.get_world_size()
torch.manual_seed(0)  # every rank builds the same model and draws the same batches
pixels, labels = map(torch.from_numpy, load_digits(return_X_y=True))
pixels = pixels.float() / 16

model = nn.Sequential(SparseLinear(64, 128, l1=3e-4, gain=True), nn.ReLU(), nn.Linear(128, 10))
if args.shard:
    wrapped = fully_shard(model, mesh=init_device_mesh("cpu", (size,)))
else:
    wrapped = nn.parallel.DistributedDataParallel(model)
optimizer = NCRPGAdam(model.named_parameters(), lr=0.01)

losses, zeros = [], []
with TensorBoardLogger(optimizer, args.output) as logger:  # on every rank; rank 0 writes
    for batch in torch.randint(len(labels), (args.steps, size, 64))[:, rank]:
        optimizer.zero_grad()
        loss = F.cross_entropy(wrapped(pixels[batch]), labels[batch])
        loss.backward()
        logger.record_loss(loss)
        optimizer.step()
        report = sparsity_report(model)  # on every rank too: it adds up the shards
        losses.append(loss.item())
        zeros.append(report["0"].sparsity)

if rank == 0:
    print(f"{report}\nLoss: {losses[0]:.3f} at the start, {losses[-1]:.3f} at the end")
    figure, (left, right) = plt.subplots(1, 2, figsize=(8, 2.8), layout="tight")
    left.semilogy(losses, linewidth=0.7)
    left.set(xlabel="step", ylabel="loss on rank 0")
    right.plot(zeros)
    right.set(xlabel="step", ylabel="exact zeros in the first layer", ylim=(0, 1))
    figure.savefig(args.output / "training.png", dpi=110)
    print(f"Picture: {args.output / 'training.png'}\nCurves:  tensorboard --logdir {args.output}")
dist.destroy_process_group()
