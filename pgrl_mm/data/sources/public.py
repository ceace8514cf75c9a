"""Public data sets, downloaded once, verified and kept as class folders."""

import shutil
import sys
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from filelock import FileLock

from ...errors import PgrlError
from ...files import atomic_folder, cache_folder, writing
from ...modalities.image.format import to_picture


def _cifar_to_folders(folder: Path) -> None:
    """The binary release is used because the Python one is pickled."""
    batches = folder / "cifar-10-batches-bin"
    classes = (batches / "batches.meta.txt").read_text().split()
    for batch in sorted(batches.glob("*.bin")):
        split = "test" if batch.name.startswith("test") else "train"
        for i, record in enumerate(np.fromfile(batch, np.uint8).reshape(-1, 1 + 3 * 32 * 32)):
            target = folder / split / classes[record[0]] / f"{batch.stem}_{i:05d}.png"
            target.parent.mkdir(parents=True, exist_ok=True)
            to_picture(record[1:].reshape(3, 32, 32).transpose(1, 2, 0)).save(target)
    shutil.rmtree(batches)


@dataclass(frozen=True)
class PublicSet:
    url: str
    checksum: str  # "algorithm:digest"
    subfolder: str = ""
    arrange: Callable[[Path], None] | None = None


PUBLIC_SETS = {
    "speech-commands": PublicSet(
        "https://storage.googleapis.com/download.tensorflow.org/data/speech_commands_v0.02.tar.gz",
        "sha256:af14739ee7dc311471de98f5f9d2c9191b18aedfe957f4a6ff791c709868ff58",
    ),
    "cifar10": PublicSet(
        "https://www.cs.toronto.edu/~kriz/cifar-10-binary.tar.gz",
        "md5:c32a1d4ab5d03f1284b67883e8d87530",
        arrange=_cifar_to_folders,
    ),
    "imagenette": PublicSet(
        "https://s3.amazonaws.com/fast-ai-imageclas/imagenette2-160.tgz",
        "md5:e793b78cc4c9e9a4ccc0c1155377a412",
        subfolder="imagenette2-160",
    ),
}


def fetch(name: str) -> Path:
    """Return a public set's folder, after downloading it if this is its first use."""
    public = PUBLIC_SETS[name]
    folder = cache_folder("datasets") / name
    with writing(folder), FileLock(folder.with_suffix(".lock")):
        if not folder.exists():
            archive = _download(public)
            with atomic_folder(folder) as scratch:
                shutil.unpack_archive(archive, scratch, filter="data")
                if public.arrange:
                    public.arrange(scratch)
    return folder / public.subfolder


def _download(public: PublicSet) -> Path:
    import pooch

    archive = cache_folder("downloads") / public.url.rpartition("/")[2]
    try:
        pooch.retrieve(public.url, public.checksum, archive.name, archive.parent, progressbar=sys.stderr.isatty())
    except (OSError, ValueError) as error:
        raise PgrlError(
            f"Cannot download {public.url}: {str(error).rstrip('.')}. "
            f"Fetch it another way, save it as {archive}, and run this command again."
        ) from None
    return archive
