"""Which neurons of distilgpt2 tell what kind of token it is reading? A sparse linear probe.

Needs `transformers`, and downloads the model. The text is Python's own documentation.
"""

import argparse
from pathlib import Path
from pydoc_data.topics import topics

import matplotlib.pyplot as plt
import torch
import torch.nn.functional as F
from transformers import AutoModel, AutoTokenizer

from torch_ncrpg import NCRPGAdam
from torch_ncrpg.nn import SparseLinear
from torch_ncrpg.tensorboard import TensorBoardLogger

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--model", default="distilbert/distilgpt2", help="a GPT-2, by name or folder")
parser.add_argument("--passages", type=int, default=160, help="of 128 tokens each")
parser.add_argument("--steps", type=int, default=1500)
parser.add_argument("--neurons", type=int, default=10, help="for each kind, on average")
parser.add_argument("--output", type=Path, default=Path("output/probe"))
args = parser.parse_args()

KINDS = {
    "starts a word": lambda token: token.startswith(" ") and token[1:].isalpha(),
    "capitalised": lambda token: token.strip()[:1].isupper(),
    "number": lambda token: token.strip().isdigit(),
    "punctuation": lambda token: bool(token.strip()) and not any(map(str.isalnum, token)),
    "article": lambda token: token.strip().lower() in ("a", "an", "the"),
}

torch.manual_seed(0)
tokenizer, language_model = (
    kind.from_pretrained(args.model) for kind in (AutoTokenizer, AutoModel)
)
text = " ".join(" ".join(topics.values()).split())
ids = torch.tensor(tokenizer(text, verbose=False).input_ids).unfold(0, 128, 128)
ids = ids[torch.randperm(len(ids))[: args.passages]]
tokens = [tokenizer.decode([token]) for token in ids.flatten().tolist()]
labels = torch.tensor([[holds(token) for holds in KINDS.values()] for token in tokens]).float()

seen = []
language_model.h = language_model.h[:2]  # later blocks are not needed
language_model.h[1].mlp.act.register_forward_hook(lambda _, __, out: seen.append(out.flatten(0, 1)))
with torch.no_grad():
    for passages in ids.split(16):
        language_model(passages, use_cache=False)
activations, cut = torch.cat(seen), len(tokens) * 3 // 4
activations = (activations - activations[:cut].mean(0)) / activations[:cut].std(0)
width = activations.shape[1]


def trained(name, sparsity):
    """A probe with one unit direction for each kind, and its F1 scores on unseen passages."""
    probe = SparseLinear(width, len(KINDS), gain=True, l1=1.0 if sparsity else 0.0)
    options = {"sparsity": sparsity, "sparsity_steps": args.steps // 2}
    groups = [
        {"params": [probe.weight], "lr": 2e-3, **options},
        {"params": [probe.gain, probe.bias], "lr": 5e-2},
    ]
    optimizer = NCRPGAdam(groups)
    with TensorBoardLogger(optimizer, args.output / name, model=probe) as logger:
        for batch in torch.randint(cut, (args.steps, 256)):
            optimizer.zero_grad()
            loss = F.binary_cross_entropy_with_logits(probe(activations[batch]), labels[batch])
            loss.backward()
            logger.record_loss(loss)
            optimizer.step()
    guess, truth = probe(activations[cut:]) > 0, labels[cut:]
    return probe.weight.detach(), 2 * (guess * truth).sum(0) / (guess + truth).sum(0).clamp_min(1)


_, dense_scores = trained("dense", None)
directions, scores = trained("sparse", 1 - args.neurons / width)

print(f"{'kind':<14} {'neurons':>7} {'F1':>6} {f'F1 with all {width}':>17}")
figure, axes = plt.subplots(len(KINDS), figsize=(8, 5), sharex=True, sharey=True, layout="tight")
for i, (kind, panel) in enumerate(zip(KINDS, axes, strict=True)):
    used = directions[i].nonzero().flatten()
    print(f"{kind:<14} {len(used):>7} {scores[i]:>6.3f} {dense_scores[i]:>17.3f}")
    panel.stem(used, directions[i, used], markerfmt=".", basefmt=" ")
    panel.axhline(0, color="0.6", linewidth=0.5)
    panel.set_title(f"{kind}: {len(used)} neurons, F1 {scores[i]:.2f}", fontsize=10, loc="left")
axes[-1].set(xlim=(0, width), xlabel="neuron of the second block's MLP")
figure.supylabel("weight in the probe", fontsize=10)
figure.savefig(args.output / "probe.png", dpi=110)
print(f"Picture: {args.output / 'probe.png'}\nCurves:  tensorboard --logdir {args.output}")
