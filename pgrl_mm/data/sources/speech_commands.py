"""Speech Commands folders, whose splits keep each speaker on one side."""

import hashlib

from ...text import read_text
from ..listing import Listing
from .rows import Row

LISTS = {"test": "testing_list.txt", "val": "validation_list.txt"}
_HASH_RANGE = 2**27 - 1


def speaker_split(file_name: str) -> str:
    """Return a file's split by the data set's own rule (Warden, 2018): 10 % of speakers validate and 10 % test."""
    speaker = file_name.partition("_nohash_")[0]
    digest = int(hashlib.sha1(speaker.encode(errors="replace"), usedforsecurity=False).hexdigest(), 16)
    percent = digest % (_HASH_RANGE + 1) * 100 / _HASH_RANGE
    return "val" if percent < 10 else "test" if percent < 20 else "train"


def split_by_speaker(rows: list[Row], source: Listing, use_hash: bool) -> list[Row]:
    """Return the rows of a folder with their splits, if it is laid out as Speech Commands, and else as they are."""
    if source.root is None or any(row.split != "train" for row in rows):
        return rows
    listed = {
        line.strip().replace("\\", "/").removeprefix("./"): split
        for split, name in LISTS.items()
        if (source.root / name).is_file()
        for line in read_text(source.root / name).splitlines()
    }
    paths = [row.path for row in rows if row.label is not None]
    if not listed and use_hash and sum("_nohash_" in path for path in paths) >= 0.9 * len(paths):
        listed = {path: speaker_split(path.rpartition("/")[2]) for path in paths}
    source.layout += ", split by speaker as Speech Commands is" * bool(listed)
    return [row._replace(split=listed[row.path]) if row.path in listed else row for row in rows]
