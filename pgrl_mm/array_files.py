"""Named arrays on disk, never with pickle."""

import zipfile
import zlib
from collections.abc import Mapping
from pathlib import Path

import numpy as np

from .errors import PgrlError
from .files import atomic_path

Arrays = dict[str, np.ndarray]
MAX_NPZ_BYTES = 8 * 2**30


def write_arrays(path: Path, arrays: Mapping[str, np.ndarray]) -> None:
    with atomic_path(path) as scratch, scratch.open("wb") as stream:
        np.savez(stream, allow_pickle=False, **arrays)


def read_arrays(path: Path) -> Arrays:
    try:
        with zipfile.ZipFile(path) as archive:
            size = sum(member.file_size for member in archive.infolist())
        if size > MAX_NPZ_BYTES:
            raise PgrlError(
                f"{path} unpacks to {size / 2**30:.0f} GiB, above the limit of {MAX_NPZ_BYTES // 2**30} GiB. "
                "Store data of that size as class folders."
            )
        with np.load(path, allow_pickle=False) as content:
            return {name: np.asarray(content[name]) for name in content.files}
    except MemoryError:
        raise PgrlError(
            f"There is not enough memory to read {path}. Free some, or store the data as class folders."
        ) from None
    except (OSError, ValueError, EOFError, zipfile.BadZipFile, zlib.error) as error:
        if "allow_pickle" in str(error):
            raise PgrlError(
                f"{path} holds Python objects, and loading them could run code. "
                "Save plain numeric arrays, and labels as numbers or np.array(labels, dtype=str)."
            ) from None
        raise PgrlError(f"Cannot read {path} as an .npz file: {error}.") from None


def prefixed(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    return {f"{prefix}/{name}": array for name, array in arrays.items()}


def under(prefix: str, arrays: Mapping[str, np.ndarray]) -> Arrays:
    start = f"{prefix}/"
    return {name.removeprefix(start): array for name, array in arrays.items() if name.startswith(start)}
