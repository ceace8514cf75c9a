"""Masks: pictures of a few flat areas that outline another picture, and go by its name. They are no samples."""

import os
import re
import zlib
from collections import defaultdict
from collections.abc import Collection, Iterator, Sequence
from functools import lru_cache
from pathlib import Path
from statistics import median

import numpy as np

from ...errors import PgrlError
from ...modalities.image.format import ImageFormat
from ...modalities.image.pictures import read_picture
from ..listing import Entry, extension_of
from ..vocabulary import is_container, words

_MASK_WORDS = re.compile(
    r"(mask|seg|segmask|segmap|segmentation|gt|groundtruth|truth|label|annotation|anno|trimap|matte|outline)s?"
)
# Shares of a picture that its commonest few values cover. Lossy compression blurs the edges of a mask.
_FLAT, _PHOTOGRAPH, _FLAT_IF_NAMED = 0.95, 0.8, 0.5
_FEW_VALUES, _PICTURES_TRIED, _AFFIXES_TRIED = 8, 4, 50
_ENOUGH_FILES, _FIRST_NUMBER = 2000, re.compile(r"\d+")
Words = tuple[str, ...]
Twins = list[tuple[int, int]]  # the row of what may be a mask, and that of its picture


def find_masks(entries: Sequence[Entry]) -> set[int]:
    """A large set is searched whole only if a part of it has any. Twins share a number, and so a part."""
    if (parts := len(entries) // _ENOUGH_FILES) > 1:
        numbers = (_FIRST_NUMBER.search(entry.path.rpartition("/")[2]) for entry in entries)
        own_parts = [zlib.crc32(number[0].encode()) % parts if number else 0 for number in numbers]
        if not _masks_among([entry for entry, part in zip(entries, own_parts, strict=True) if part == own_parts[0]]):
            return set()
    return _masks_among(entries)


def _masks_among(entries: Sequence[Entry]) -> set[int]:
    """Files that are alike in how their names differ from a twin's are judged together, by a few of them."""
    pictures = {row: entry for row, entry in enumerate(entries) if entry.file and entry.modality == "image"}
    found: set[int] = set()
    for affix, twins in sorted(_twins_by_affix(pictures).items(), key=lambda item: -len(item[1]))[:_AFFIXES_TRIED]:
        tried = twins[:: max(1, len(twins) // _PICTURES_TRIED)][:_PICTURES_TRIED]
        named = _says_mask(affix) and all(entries[mask].label == entries[twin].label for mask, twin in tried)
        files = [(str(entries[mask].file), str(entries[twin].file)) for mask, twin in tried]
        if (_says_mask(affix) or len(twins) >= _PICTURES_TRIED) and _are_masks(files, named):
            found.update(mask for mask, _ in twins)
    return found


def without_rival_masks(candidates: list[list[str]], labels: Collection[str]) -> list[list[str]]:
    """Of the files that each row of a table may mean, those that are not masks of the others."""
    rivals: dict[tuple[str, str], list[tuple[str, str]]] = defaultdict(list)
    for files in candidates:
        for file, other in zip(files, files[1:] + files[:1], strict=True) if 1 < len(files) <= _PICTURES_TRIED else ():
            rivals[_place(file)].append((file, other))
    masks = set()
    for (folder, extension), pairs in list(rivals.items())[:_AFFIXES_TRIED]:
        name = os.path.basename(folder)
        may_be = extension in ImageFormat.extensions and name not in labels  # a class may be of drawings
        if may_be and _are_masks(pairs[:_PICTURES_TRIED], _says_mask(words(name))):
            masks.add((folder, extension))
    return [[file for file in files if _place(file) not in masks] for files in candidates] if masks else candidates


def is_named_mask(file: str, within: Path) -> bool:
    return _says_mask(words(os.path.relpath(file, within))) and _flatness(file) >= _FLAT


def _place(file: str) -> tuple[str, str]:
    return os.path.dirname(file), extension_of(file)


def _twins_by_affix(pictures: dict[int, Entry]) -> dict[Words, Twins]:
    """An affix is what a file has that its twin lacks: a start or an end of its name, or its folders and extension."""
    names = {row: _stem_and_place(entry) for row, entry in pictures.items()}
    in_class: dict[tuple[str, Words], dict[Words, int]] = defaultdict(dict)
    anywhere: dict[Words, int] = {}
    for row, (stem, place) in names.items():
        in_class[pictures[row].label, stem].setdefault(place, row)
        if not _says_mask((*place, *words(pictures[row].label))):
            anywhere.setdefault(stem, row)
    twins: dict[Words, Twins] = defaultdict(list)
    for row, (stem, place) in names.items():
        label = pictures[row].label
        for affix, rest in (*_shortenings(stem), (place, stem)):
            others = (other for own, other in in_class.get((label, rest), {}).items() if rest != stem or own != place)
            twin = next(others, None)
            if twin is None and _says_mask(whole := (*words(label), *place)) and rest in anywhere:
                affix, twin = whole, anywhere[rest]  # its folder was taken for a class
            if twin is not None:
                twins[affix].append((row, twin))
    return twins


def _stem_and_place(entry: Entry) -> tuple[Words, Words]:
    folder, _, name = entry.path.rpartition("/")
    stem, extension = os.path.splitext(name)
    kept = tuple(word for word in re.findall(r"[^\W\d_]+|\d+", stem.casefold()) if not _is_filler(word))
    return kept, (*_folder_words(folder, entry.label), extension.lower())


@lru_cache(maxsize=4096)
def _is_filler(word: str) -> bool:
    """So that `img_1` is the twin of `mask_1`."""
    return not word.isdigit() and is_container(word)


@lru_cache(maxsize=4096)
def _folder_words(folder: str, label: str) -> Words:
    return tuple(word for part in folder.split("/") if part != label for word in words(part) if not word.isdigit())


def _shortenings(stem: Words) -> Iterator[tuple[Words, Words]]:
    for size in range(1, min(len(stem), 4)):
        for dropped, rest in ((stem[-size:], stem[:-size]), (stem[:size], stem[size:])):
            if affix := tuple(word for word in dropped if not word.isdigit()):
                yield affix, rest


@lru_cache(maxsize=4096)
def _says_mask(name: Words) -> bool:
    return any(map(_MASK_WORDS.fullmatch, name))


def _are_masks(pairs: Sequence[tuple[str, str]], named: bool) -> bool:
    if not all(_flatness(mask) >= (_FLAT_IF_NAMED if named else _FLAT) for mask, _ in pairs):
        return False
    masks, pictures = (median(map(_flatness, files)) for files in zip(*pairs, strict=True))
    return pictures <= masks if named else 0 < pictures < _PHOTOGRAPH


def _flatness(file: str) -> float:
    """0 for what cannot be read."""
    if not os.path.isfile(file):
        return 0
    try:
        values = np.atleast_3d(np.asarray(read_picture(file, deep_colour=False)))
    except PgrlError:
        return 0
    some = values[:: len(values) // 64 + 1, :: values.shape[1] // 64 + 1].reshape(-1, values.shape[2])
    counts = np.unique(some, axis=0, return_counts=True)[1]
    return float(np.sort(counts)[-_FEW_VALUES:].sum() / len(some))
