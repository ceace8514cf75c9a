"""Write three data sets that no fit has seen: unseen_data.py DATA [SHARE]

They come from Debian's packages dataset-fashion-mnist, klettres-data and ktuberling-data, in SHARE (/usr/share).
"""

import gzip
import shutil
import sys
from pathlib import Path

import numpy as np
from PIL import Image

PICTURES = (("train", "train", 3000), ("test", "t10k", 500))
LANGUAGES = {"letters": "klettres", "words": "ktuberling/sounds"}
FEWEST_CLIPS, ONE_TEST_IN = 60, 5


def write_fashion(source: Path, out: Path) -> None:
    def read(name: str, header: int) -> np.ndarray:
        return np.frombuffer(gzip.decompress((source / f"{name}-ubyte.gz").read_bytes()), np.uint8, offset=header)

    for split, prefix, count in PICTURES:
        pictures, labels = read(f"{prefix}-images-idx3", 16).reshape(-1, 28, 28), read(f"{prefix}-labels-idx1", 8)
        for row in range(count):
            (folder := out / split / str(labels[row])).mkdir(parents=True, exist_ok=True)
            Image.fromarray(pictures[row]).save(folder / f"{row}.png")


def write_languages(source: Path, out: Path, rng: np.random.Generator) -> None:
    """The class of a clip is its language."""
    for language in sorted(source.iterdir()):
        clips = sorted(path for path in language.rglob("*") if path.suffix in (".ogg", ".wav", ".opus"))
        for place, row in enumerate(rng.permutation(len(clips)) if len(clips) >= FEWEST_CLIPS else ()):
            (folder := out / ("train" if place % ONE_TEST_IN else "test") / language.name).mkdir(
                parents=True, exist_ok=True
            )
            shutil.copy(clips[row], folder / f"{row}{clips[row].suffix}")


if __name__ == "__main__":
    if len(sys.argv) < 2:
        sys.exit(__doc__)
    data, share, rng = Path(sys.argv[1]), Path(*sys.argv[2:] or ["/usr/share"]), np.random.default_rng(0)
    write_fashion(share / "datasets/fashion-mnist", data / "fashion")
    for name, package in LANGUAGES.items():
        write_languages(share / package, data / name, rng)
