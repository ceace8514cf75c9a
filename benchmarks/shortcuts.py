"""What DINOv2 loses by doing less work on small pictures: shortcuts.py DATA SET...

The accuracy is that of a ridge head on the changed features, left out one by one on a draw of the training split.
The work is the number of tokens in all blocks, as a share of the default's.
"""

import sys
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
import torch.nn.functional as F
from ledgers import Ledger
from PIL import Image
from torch import Tensor

from pgrl_mm.networks import hub
from pgrl_mm.reporting.results import markdown
from pgrl_mm.training.head import Head
from pgrl_mm.training.ridge import one_hot

LEDGER = Ledger("shortcuts", "data", "shortcut")
SAMPLES, SEED, BATCH = 700, 100, 20


class Shortcut(NamedTuple):
    side: int = 140
    blocks: int = 12
    pooled_after: int | None = None  # the block after which each 2×2 patches become one
    merged: int = 0  # pairs of like tokens, after each block


SHORTCUTS = {
    "None": Shortcut(),
    "Stop after block 10": Shortcut(blocks=10),
    "Pool 2×2 patches after block 6": Shortcut(pooled_after=6),
    "Merge 7 tokens a block": Shortcut(merged=7),
    "168 px, and merge 11": Shortcut(168, merged=11),
    "112 px": Shortcut(112),
    "98 px": Shortcut(98),
}


def merge(x: Tensor, sizes: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Bipartite matching (Bolya et al., 2023). The class token stays."""
    first, second = (F.normalize(x[:, start::2], dim=2) for start in (1, 2))
    likeness, partner = (first @ second.mT).max(dim=2)
    order, both = likeness.argsort(dim=1, descending=True), torch.cat([x * sizes, sizes], dim=2)

    def wide(index: Tensor) -> Tensor:
        return index[..., None].expand(-1, -1, both.shape[2])

    gone, kept = both[:, 1::2].gather(1, wide(order)).split([count, order.shape[1] - count], dim=1)
    grown = both[:, 2::2].scatter_add(1, wide(partner.gather(1, order[:, :count])), gone)
    both = torch.cat([both[:, :1], kept, grown], dim=1)
    return both[..., :-1] / both[..., -1:], both[..., -1:]


@torch.no_grad()
def features_of(model: Any, pixels: Tensor, shortcut: Shortcut) -> tuple[np.ndarray, int]:
    x = model.embeddings(F.interpolate(pixels, (shortcut.side,) * 2, mode="bicubic"))
    sizes, summaries, tokens = torch.ones_like(x[..., :1]), [], 0
    for number, block in enumerate(model.encoder.layer[: shortcut.blocks], 1):
        x, tokens = block(x), tokens + x.shape[1]
        if number in (shortcut.blocks - 3, shortcut.blocks):
            normal = model.layernorm(x)
            summaries += [normal[:, 0], (normal * sizes)[:, 1:].sum(dim=1) / sizes[:, 1:].sum(dim=1)]
        if number == shortcut.pooled_after:
            grid = x[:, 1:].mT.unflatten(2, (shortcut.side // 14, -1))
            x = torch.cat([x[:, :1], F.avg_pool2d(grid, 2).flatten(2).mT], dim=1)
            sizes = torch.ones_like(x[..., :1])
        if shortcut.merged:
            x, sizes = merge(x, sizes, shortcut.merged)
    return torch.cat(summaries, dim=1).numpy(), tokens


def measure(data: Path) -> None:
    import transformers

    source, files = hub.source_of("dinov2-small"), sorted(data.glob("train/*/*"))
    model = transformers.AutoModel.from_pretrained(source.repository, revision=source.revision).eval()
    files = [files[row] for row in np.random.default_rng(SEED).permutation(len(files))[:SAMPLES]]
    labels = np.unique([path.parent.name for path in files], return_inverse=True)[1]
    pixels = torch.tensor(np.stack([np.asarray(Image.open(path).convert("RGB")) for path in files])) / 255
    pixels = ((pixels - torch.tensor([0.485, 0.456, 0.406])) / torch.tensor([0.229, 0.224, 0.225])).permute(0, 3, 1, 2)
    for name, shortcut in SHORTCUTS.items():
        if not LEDGER.has(data.name, name):
            parts, tokens = zip(*(features_of(model, part, shortcut) for part in pixels.split(BATCH)), strict=True)
            head = Head.solve(np.concatenate(parts), one_hot(labels, labels.max() + 1))
            LEDGER.add(data.name, name, tokens=tokens[0], acc=float((head.left_out().argmax(axis=1) == labels).mean()))


def shortcuts() -> str:
    rows = LEDGER.rows()
    lines = [[row["shortcut"], f"{row['tokens'] / rows[0]['tokens']:.2f}", f"{row['acc']:.3f}"] for row in rows]
    return markdown(("Shortcut", "Work", "ACC"), lines)


TABLES = (shortcuts,)

if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for name in sys.argv[2:]:
        measure(Path(sys.argv[1], name))
