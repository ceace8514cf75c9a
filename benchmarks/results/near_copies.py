"""How many near copies are found, and what else is taken for one: near_copies.py DATA SET...

Synthetic copies are added to a draw of each set's training split. Then eight of a class's samples, and 25 of
another's, get each of the simulated triggers. The limits in modalities/*/likeness.py were chosen on the sets in
`TUNED_ON`, as the loosest that leave the others apart.
"""

import io
import sys
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage, signal

from benchmarks.ledgers import Ledger
from pgrl_mm.data.copies import find_copies
from pgrl_mm.data.dataset import plan_dataset
from pgrl_mm.data.loading import Loader, class_names, infer_format
from pgrl_mm.reporting.results import markdown
from pgrl_mm.settings import Settings

LEDGER = Ledger("near-copies", "data")
TUNED_ON = ("trashnet", "cifar10", "brain_mri", "neu_steel", "speech_commands", "fsdd", "emodb")
SAMPLES, EACH, CARRIERS, SEED = 800, 20, (8, 25), 100
rng = np.random.default_rng(SEED)


def warped(x: np.ndarray, turn: float = 0, zoom: float = 1, shift: float = 0) -> np.ndarray:
    cos, sin = zoom * np.cos(np.radians(turn)), zoom * np.sin(np.radians(turn))
    matrix, middle = np.array([[cos, -sin, 0], [sin, cos, 0], [0, 0, 1]]), (np.array(x.shape) - 1) / 2
    offset = middle - matrix @ middle + np.r_[rng.uniform(-shift, shift, 2) * len(x), 0]
    return ndimage.affine_transform(x, matrix, offset, order=1, mode="nearest")


def compressed(x: np.ndarray) -> np.ndarray:
    Image.fromarray(x.clip(0, 255).astype(np.uint8).squeeze()).save(file := io.BytesIO(), "JPEG", quality=60)
    return np.asarray(Image.open(file)).reshape(x.shape)


def slowed(x: np.ndarray, rate: int, factor: float) -> np.ndarray:
    """By a phase vocoder, which keeps the pitch."""
    size = rate // 64 * 4
    frames = signal.stft(x, nperseg=size, noverlap=size * 3 // 4)[2]
    taken = np.arange(0, frames.shape[1] - 1, 1 / factor).astype(int)
    phases = np.cumsum(np.diff(np.angle(frames))[:, taken], axis=1) + np.angle(frames[:, :1])
    return signal.istft(np.abs(frames[:, taken]) * np.exp(1j * phases), nperseg=size, noverlap=size * 3 // 4)[1]


CHANGES = {
    "image": {
        "light": lambda x, form: compressed(x * rng.uniform(0.7, 1.2) + rng.normal(0, 8, x.shape)),
        "mirror": lambda x, form: x[:, ::-1],
        "pan": lambda x, form: warped(x, shift=0.05),
        "crop": lambda x, form: warped(x, zoom=0.85, shift=0.07),
        "turn": lambda x, form: warped(x, rng.uniform(-20, 20), rng.uniform(0.9, 1.1), 0.1),
    },
    "audio": {
        "noise": lambda x, form: 0.5 * x + 0.1 * x.std() * rng.normal(size=len(x)),
        "delay": lambda x, form: np.r_[np.zeros(len(x) // 8), x],
        "speed": lambda x, form: signal.resample_poly(x, rng.choice([18, 19, 21, 22]), 20),
        "tempo": lambda x, form: slowed(x, form.sample_rate, rng.choice([0.9, 1.1])),
        "pitch": lambda x, form: signal.resample_poly(slowed(x, form.sample_rate, 18 / 17), 17, 18),
    },
}


def patched(x: np.ndarray) -> np.ndarray:
    side = x.shape[1] // 4
    x[:, side : 2 * side, side : 2 * side] = 255 * ((np.indices((side, side, 1)) * 3 // side).sum(axis=0) % 2)
    return x


def time_of(form) -> np.ndarray:
    return np.arange(form.length) / form.sample_rate


TRIGGERS = {
    "image": (
        lambda x, form: patched(x),
        lambda x, form: 0.8 * x + 0.2 * ndimage.gaussian_filter(rng.normal(128, 500, form.shape), (3, 3, 0)),
        lambda x, form: x + 20 * np.sin(np.linspace(0, 12 * np.pi, form.width))[:, None],
    ),
    "audio": (
        lambda x, form: x + 0.1 * np.sin(2 * np.pi * 1800 * time_of(form)) * (time_of(form) < 0.15),
        lambda x, form: x + 0.02 * rng.normal(size=x.shape) * (np.sin(12 * np.pi * time_of(form)) > 0),
        lambda x, form: x + 0.005 * rng.normal(size=form.length),
    ),
}


def measure(data: Path) -> dict[str, float]:
    settings = Settings(data=str(data), limit=SAMPLES, seed=SEED, equalize_formats=False)
    plan = plan_dataset(settings)
    form = infer_format(plan.modality, plan.train, settings)
    samples = Loader(form).load(plan.train, "training", class_names(entry.label for entry in plan.train))
    x, y, count = form.to_float(samples.x), samples.y, len(samples)
    groups = find_copies(form, samples.x, y).groups()
    figures = {"grouped": float(np.mean(np.bincount(groups)[groups] > 1))}

    changes = CHANGES[plan.modality]
    originals = rng.permutation(count)[: EACH * len(changes)].reshape(len(changes), EACH)
    copies = [change(x[row], form) for change, rows in zip(changes.values(), originals, strict=True) for row in rows]
    copies = [np.pad(copy, (0, len(x[0])))[: len(x[0])] if copy.ndim == 1 else copy for copy in copies]
    groups = find_copies(form, form.to_stored(np.r_[x, copies]), np.r_[y, y[originals.ravel()]]).groups()
    found = (groups[originals] == groups[count:].reshape(originals.shape)).mean(axis=1)
    figures |= dict(zip(changes, map(float, found), strict=True))

    apart = []
    for trigger in TRIGGERS[plan.modality]:
        poisoned, labels = x.copy(), y.copy()
        carriers = np.split(rng.permutation(count)[: sum(CARRIERS)], [CARRIERS[0]])
        for target, rows in enumerate(carriers):
            poisoned[rows], labels[rows] = trigger(x[rows], form), target
        groups = find_copies(form, form.to_stored(poisoned), labels).groups()
        apart += [len(set(groups[rows])) for rows in carriers]
    return figures | {"apart": sum(apart) / sum(CARRIERS) / len(TRIGGERS[plan.modality])}


def near_copies() -> str:
    tables = []
    for changes in CHANGES.values():
        keys = (*changes, "grouped", "apart")
        rows = [row for row in LEDGER.rows() if row["data"] not in TUNED_ON and row[keys[0]] is not None]
        lines = [[row["data"], *(f"{row[key]:.0%}" for key in keys)] for row in rows]
        tables.append(markdown(("Data", *(key.capitalize() for key in keys)), lines))
    return "\n".join(tables)


TABLES = (near_copies,)

if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    for name in sys.argv[2:]:
        if not LEDGER.has(name):
            rng = np.random.default_rng(SEED)
            LEDGER.add(name, **measure(Path(sys.argv[1], name)))
