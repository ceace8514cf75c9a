"""Masks: pictures of a few flat areas that outline another picture, and go by its name. They are no samples."""

import os
import re
import zlib
from collections import defaultdict
from collections.abc import Sequence
from statistics import median

import numpy as np

from ...errors import PgrlError
from ...modalities.image.format import ImageFormat
from ...modalities.image.pictures import read_picture
from ..listing import extension_of
from ..vocabulary import is_container, says_mask, words
from .rows import Row

# Shares of a picture that its commonest few values cover. Lossy compression blurs the edges of a mask.
_FLAT, _PHOTOGRAPH, _FLAT_IF_NAMED = 0.95, 0.8, 0.5
_FEW_VALUES, _PICTURES_TRIED, _KINDS_TRIED, _ENOUGH_FILES = 8, 4, 50, 2000
Twins = list[tuple[Row, Row]]  # what may be a mask, and its picture


def without_masks(rows: list[Row], notes: list[str]) -> list[Row]:
    """Return the rows that are no masks, and note the others."""
    pictures = [row for row in rows if row.label is not None and extension_of(row.path) in ImageFormat.extensions]
    # A large set is searched whole only if a part of it has any. Twins share a number, and so a part.
    parts = len(pictures) // _ENOUGH_FILES or 1
    numbers = (re.search(r"\d+|$", row.path.rpartition("/")[2]) for row in pictures)
    lots = [zlib.crc32(number[0].encode()) % parts for number in numbers if number]
    if not _masks_among([row for row, lot in zip(pictures, lots, strict=True) if lot == lots[0]]):
        return rows
    masks = _masks_among(pictures)
    notes.append(
        f"Ignored {len(masks):,} masks of other pictures, such as {min(masks, default='')!r}. "
        "If they are samples, --set keep_masks=true."
    )
    return [row for row in rows if row.path not in masks]


def _masks_among(pictures: Sequence[Row]) -> set[str]:
    """Files whose names differ from their twins' in the same way are judged together, by a few of them."""
    masks = set()
    for kind, twins in sorted(_twins_by_kind(pictures).items(), key=lambda item: -len(item[1]))[:_KINDS_TRIED]:
        tried = twins[:: max(1, len(twins) // _PICTURES_TRIED)][:_PICTURES_TRIED]
        is_named = says_mask(kind) and all(mask.label == twin.label for mask, twin in tried)
        if not says_mask(kind) and len(twins) < _PICTURES_TRIED:
            continue
        if all(_flatness(mask) >= (_FLAT_IF_NAMED if is_named else _FLAT) for mask, _ in tried):
            own, others = (median(map(_flatness, side)) for side in zip(*tried, strict=True))
            if (others <= own) if is_named else (0 < others < _PHOTOGRAPH):
                masks |= {mask.path for mask, _ in twins}
    return masks


def _twins_by_kind(pictures: Sequence[Row]) -> dict[str, Twins]:
    """A file's twin has the same name, perhaps but for its last words, in the same class or outside a mask folder."""
    by_name, twins = defaultdict(list), defaultdict(list)
    names = [tuple(w for w in words(os.path.basename(row.path))[:-1] if not _is_filler(w)) for row in pictures]
    for name, row in zip(names, pictures, strict=True):
        for label in (row.label,) if says_mask(row.path) else (row.label, None):
            by_name[row.split, label, name].append(row)
    for name, row in zip(names, pictures, strict=True):
        place = " ".join(word for word in words(row.path) if word not in (*name, *words(str(row.label))))
        for label in (row.label, None) if says_mask(row.path) else (row.label,):
            for size in range(len(name), max(len(name) - 3, 0), -1):
                ending = " ".join(word for word in name[size:] if not word.isdigit())
                others = (other for other in by_name.get((row.split, label, name[:size]), ()) if other is not row)
                if (size == len(name) or ending or says_mask(place)) and (twin := next(others, None)):
                    twins[re.sub(r"\d", "", f"{place} {ending} {'' if label else row.label}")].append((row, twin))
    return twins


def _is_filler(word: str) -> bool:
    """So that `img_1` is the twin of `mask_1`."""
    return not word.isdigit() and (is_container(word) or says_mask(word))


def _flatness(row: Row) -> float:
    """0 for what cannot be read."""
    if not os.path.isfile(str(row.file)):
        return 0
    try:
        values = np.atleast_3d(np.asarray(read_picture(str(row.file), deep_colour=False)))
    except PgrlError:
        return 0
    some = values[:: len(values) // 64 + 1, :: values.shape[1] // 64 + 1].reshape(-1, values.shape[2])
    counts = np.unique(some, axis=0, return_counts=True)[1]
    return float(np.sort(counts)[-_FEW_VALUES:].sum() / len(some))
