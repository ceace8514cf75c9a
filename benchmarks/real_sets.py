"""The real data sets, and awkward forms of them. docs/results.md gives their origins."""

from pathlib import Path

import numpy as np
from filelock import FileLock

from pgrl_mm.files import atomic_folder, cache_folder

SOUNDS = ("speech_commands", "esc10", "fsdd", "heart_sounds", "instruments", "emodb", "snoring", "drum_strokes")
PICTURES = ("cifar10-5000", "gtsrb", "imagenette", "trashnet", "brain_mri", "neu_steel", "eth80")
DEVELOPMENT = (*SOUNDS, *PICTURES, "breast_ultrasound", "potato_leaves")
# From held_out_data.py. They are for final figures alone.
HELD_OUT = ("drones", "arabic_commands", "gujarati_digits", "hand_signs", "clothing", "magnetic_tiles")
_SHORTENED = {"cifar10": 6000, "gtsrb": 6000, "imagenette": 4000}  # training pictures
_SHORT_TEST = 1000


def folder_of(data: Path, name: str, most_tests: int | None = None) -> Path:
    """`limit` would draw other samples at each seed, and so leave the feature cache unused."""
    if name not in _SHORTENED and (name in SOUNDS or not most_tests):
        return data / name
    counts = _SHORTENED.get(name), most_tests or _SHORT_TEST
    copy = cache_folder("benchmarks") / f"{name}-{counts[0] or 'all'}-{counts[1]}"
    with FileLock(f"{copy}.lock"):
        if not copy.exists():
            with atomic_folder(copy) as scratch:
                splits = "train", "test" if (data / name / "test").exists() else "val"
                for split, count in zip(splits, counts, strict=True):
                    files = sorted((data / name / split).glob("*/*"))
                    for row in np.random.default_rng(0).permutation(len(files))[:count]:
                        target = scratch / files[row].relative_to(data / name)
                        target.parent.mkdir(parents=True, exist_ok=True)
                        target.write_bytes(files[row].read_bytes())
    return copy


def with_catch_all(labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Two fifths of the classes, and at least two, become the class 0."""
    classes = labels.max() + 1
    merged = max(2, round(0.4 * classes))
    return (rng.permutation(classes) - merged + 1).clip(0)[labels]


def with_one_large_class(labels: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The rows of the largest class, and a fiftieth as many of each other, but at least three."""
    counts = np.bincount(labels)
    most = np.where(np.arange(len(counts)) == counts.argmax(), counts, max(3, counts.max() // 50))
    return np.sort(np.concatenate([rng.permutation(np.flatnonzero(labels == k))[:n] for k, n in enumerate(most)]))
