"""The real data sets, and awkward forms of them. docs/results.md gives their origins."""

import numpy as np

SOUNDS = (
    *("speech_commands", "esc10", "fsdd", "heart_sounds", "instruments", "emodb", "snoring", "drum_strokes"),
    *("drones", "arabic_commands", "gujarati_digits"),
)
PICTURES = (
    *("cifar10-png", "gtsrb", "imagenette", "trashnet", "brain_mri", "neu_steel", "eth80", "breast_ultrasound"),
    *("potato_leaves", "hand_signs", "clothing", "magnetic_tiles"),
)
HARD_SOUNDS = ("ravdess", "animal_sounds")  # with many mistakes, and with classes of many kinds
DEVELOPMENT = (*SOUNDS, *PICTURES, *HARD_SOUNDS)
# From held_out_data.py. They are for final figures alone.
HELD_OUT = ("mandarin_words", "vocal_sounds", "english_words", "groceries", "house_rooms", "coffee_leaves")


def clean_variants(labels: np.ndarray, rng: np.random.Generator) -> dict[str, tuple[np.ndarray, np.ndarray]]:
    """Forms of a clean set whose classes have large subgroups: the rows of each, and the new number of each class."""
    rows, classes, counts = np.arange(len(labels)), np.arange(labels.max() + 1), np.bincount(labels)
    found = {"clean": (rows, classes), "a-third": (np.sort(rng.permutation(rows)[: max(250, len(rows) // 3)]), classes)}
    if len(classes) > 2:  # two fifths of the classes, and at least two, become one
        found["catch-all"] = rows, (rng.permutation(classes) - max(2, round(0.4 * len(classes))) + 1).clip(0)
    found |= {f"{count}-classes": (rows, rng.permutation(classes) % count) for count in (2, 3) if count < len(classes)}
    # The largest class, and a fiftieth as many of each other, but at least three.
    most = np.where(classes == counts.argmax(), counts, max(3, counts.max() // 50))
    skewed = np.concatenate([rng.permutation(rows[labels == label])[:count] for label, count in enumerate(most)])
    return found | {"skewed": (np.sort(skewed), classes)}


def trusted_rows(
    labels: np.ndarray, clean: np.ndarray, rng: np.random.Generator, features: np.ndarray | None = None
) -> np.ndarray:
    """Ten `clean` rows a class, or half of a small one. With `features`, the nearest to one, as if from one source."""
    drawn = []
    for label in np.unique(labels):
        rows = rng.permutation(np.flatnonzero(clean & (labels == label)))
        if features is not None and len(rows):
            rows = rows[np.argsort(np.square(features[rows] - features[rows[0]]).sum(axis=1))]
        drawn.append(rows[: min(10, (len(rows) + 1) // 2)])
    return np.sort(np.concatenate(drawn))
