"""Data as a program holds it: samples beside their labels, or a data set of pairs or records.

Other libraries' objects are known by what they offer, so none of those libraries is imported.
"""

import io
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import soundfile
from PIL import Image

from ...errors import PgrlError, name_some, suggest
from ...files import from_disk
from ...modalities.audio.sounds import SOURCE_RATES
from ...modalities.formats import Content
from ...modalities.image.pictures import DECODERS, values_of
from ...modalities.lookup import MODALITY_BY_EXTENSION
from ...text import column_key, tidy
from ..listing import Entry, Source
from ..vocabulary import split_named
from .arrays import as_array, label_rows, split_rows
from .hints import Hints
from .tables.columns import OTHER_LABEL_NAMES, OTHER_PATH_NAMES
from .tables.table import LABEL_NAMES, PATH_NAMES
from .tables.unpacking import sniff

FORMS = "a path, a pair (samples, labels), or a data set whose items are (sample, label) pairs or dicts"
_SAMPLE_KEYS = ("image", "img", "audio", "waveform", "pixel_values", "array", "x", *PATH_NAMES, *OTHER_PATH_NAMES)
_LABEL_KEYS = (*LABEL_NAMES, *OTHER_LABEL_NAMES, "y")
_RATE_KEYS = ("sampling_rate", "sample_rate", "sr")


class _Columns(NamedTuple):
    samples: Any
    labels: Any
    class_names: Sequence[Any] = ()  # for labels that are numbers
    details: Sequence[Mapping[str, str]] = ()


class _Clip(NamedTuple):
    samples: Any
    rate: int


def is_in_memory(source: Any) -> bool:
    return source is not None and not isinstance(source, str | os.PathLike)


def read_in_memory(given: Any, hints: Hints) -> Source:
    source = Source("the data in memory", {}, layout="arrays")
    if isinstance(given, Mapping) and given and all(split_named(str(name)) for name in given):
        parts = {str(name): part for name, part in given.items()}
    else:
        parts = {"x": given}
    for name, part in parts.items():
        entries = _entries(_columns(part, hints), name, hints.modality)
        source.splits.setdefault(split_named(name) or "train", []).extend(_each_file_once(entries, source.notes))
    if len(source.splits) > 1:  # a contest's test set has -1 for every label
        source.splits = {name: own for name, own in source.splits.items() if {e.label for e in own} != {"-1"}}
    return source


def _columns(given: Any, hints: Hints) -> _Columns:
    if isinstance(given, tuple) or (isinstance(given, list) and len(given) == 2):
        if len(given) == 2:
            return _Columns(*given)
        if not all(isinstance(item, tuple | Mapping) for item in given):
            raise PgrlError(f"Arrays come as a pair (samples, labels), but got {len(given)} items.")
    items = _items(given)
    if not items:
        raise PgrlError("The data set is empty.")
    if all(isinstance(item, Mapping) for item in items):
        return _from_records(items, given, hints)
    if all(isinstance(item, tuple | list) and len(item) == 2 for item in items):
        return _Columns([sample for sample, _ in items], [label for _, label in items], _class_names(given))
    if all(isinstance(item, tuple) and len(item) > 2 and _is_rate(item[1]) for item in items):  # as torchaudio's
        return _Columns([_Clip(*item[:2]) for item in items], [item[2] for item in items])
    odd = next((item for item in items if not isinstance(item, tuple | list) or len(item) != 2), items[0])
    kind = f"a tuple of {len(odd)}" if isinstance(odd, tuple) else f"a {type(odd).__name__}"
    raise PgrlError(f"Data is {FORMS}, but an item of this {type(given).__name__} is {kind}.")


def _items(given: Any) -> list[Any]:
    if isinstance(given, Mapping):  # of columns
        try:
            return [dict(zip(given, cells, strict=True)) for cells in zip(*given.values(), strict=True)]
        except (TypeError, ValueError):
            raise PgrlError(f"The dict's values must be columns of one length. It has {name_some(given)}.") from None
    if hasattr(given, "iloc") and hasattr(given, "columns"):  # a data frame is indexed by column
        return given.to_dict("records")
    if hasattr(given, "iter_rows"):
        return list(given.iter_rows(named=True))
    if not (hasattr(given, "__len__") and hasattr(given, "__getitem__")) or hasattr(given, "__array__"):
        cure = " Pass its .dataset." * hasattr(given, "dataset") + " Add its labels." * hasattr(given, "__array__")
        raise PgrlError(f"Data is {FORMS}, but got {type(given).__name__}.{cure}")
    return [given[row] for row in range(len(given))]


def _is_rate(value: Any) -> bool:
    return isinstance(value, int | np.integer) and int(value) in SOURCE_RATES


def _class_names(dataset: Any) -> Sequence[Any]:
    """torchvision's, also through a subset. They do not hold for labels that are transformed."""
    while not hasattr(dataset, "classes") and hasattr(dataset, "indices") and hasattr(dataset, "dataset"):
        dataset = dataset.dataset
    names = getattr(dataset, "classes", ())
    return names if isinstance(names, list | tuple) and getattr(dataset, "target_transform", None) is None else ()


def _from_records(records: list[Mapping[Any, Any]], dataset: Any, hints: Hints) -> _Columns:
    keys, features = {column_key(str(key)): key for key in records[0]}, getattr(dataset, "features", None)
    declared = (
        {key: kind.names for key, kind in features.items() if hasattr(kind, "names")}
        if isinstance(features, Mapping)
        else {}
    )

    def choose(role: str, setting: str, asked: str | None, usual: Sequence[str]) -> Any:
        if asked and column_key(asked) not in keys and hints.to_train_on:
            raise PgrlError(f"The data set's items have no key {asked!r}. {suggest(asked, map(str, records[0]))}")
        found = [keys[name] for name in map(column_key, (asked or "", *usual)) if name and name in keys]
        if not found:
            raise PgrlError(f"Which of {name_some(records[0], 20)} is the {role}? Name it with {setting}=.")
        if lacking := [row for row, record in enumerate(records) if record.get(found[0]) is None]:
            raise PgrlError(f"Row {lacking[0]} of the data set has no {found[0]!r}. Fill it in or drop the row.")
        return found[0]

    sample = choose("sample", "path_column", hints.path_column, _SAMPLE_KEYS)
    label = choose("label", "label_column", hints.label_column, (*_LABEL_KEYS, *list(declared) * (len(declared) == 1)))
    rate = next((keys[name] for name in _RATE_KEYS if name in keys), None)
    samples = [
        _Clip(r[sample], int(r[rate])) if _is_rate(r.get(rate)) and not _is_path(r[sample]) else r[sample]
        for r in records
    ]
    details = [
        {str(key): text for key, value in record.items() if key not in (sample, label) and (text := _detail(value))}
        for record in records
    ]
    return _Columns(samples, [record[label] for record in records], declared.get(label, ()), details)


def _detail(value: Any) -> str:
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    return tidy(str(value)) if isinstance(value, str | int | float) and value == value else ""


def _is_path(sample: Any) -> bool:
    return isinstance(sample, str | os.PathLike)


def _entries(columns: _Columns, name: str, modality: str | None) -> list[Entry]:
    entries = label_rows(_contents(columns.samples, name, modality), columns.labels, name)
    names = {str(number): tidy(label) for number, label in enumerate(columns.class_names) if isinstance(label, str)}
    labels = {entry.label for entry in entries}
    if len(set(names.values())) < len(names) or not labels - {"-1"} <= set(names):
        names = {}
    return [
        entry._replace(
            path=from_disk(entry.file).replace(os.sep, "/") if entry.file else entry.path,
            label=names.get(entry.label, entry.label),
            content=os.path.abspath(os.path.expanduser(entry.file)) if entry.file else entry.content,
            details=columns.details[row] if columns.details else {},
        )
        for row, entry in enumerate(entries)
        if entry.label != "-1" or not names or labels == {"-1"}  # among declared classes, -1 means none
    ]


def _contents(samples: Any, name: str, modality: str | None) -> list[Content]:
    if _is_path(samples) or not hasattr(samples, "__len__"):
        raise PgrlError(f"The first of the pair (samples, labels) is an array or a list, but got {samples!r}.")
    if getattr(samples, "ndim", 0) > 1:
        return split_rows(samples, modality, name)
    plain = [_plain(sample, f"{name}/{row}") for row, sample in enumerate(samples)]
    if plain and all(isinstance(sample, str) for sample in plain):
        if not any(os.path.exists(os.path.expanduser(path)) for path in plain):
            raise PgrlError(f"The samples are taken for paths, but none exists. The first is {plain[0]!r}.")
        return list(plain)
    if any(isinstance(sample, str) for sample in plain):
        raise PgrlError(f"The samples of {name} mix paths with arrays. Pass one kind.")
    rates = [sample.rate if isinstance(sample, _Clip) else None for sample in plain]
    arrays = [sample.samples if isinstance(sample, _Clip) else sample for sample in plain]
    return split_rows(arrays, "audio" if any(rates) else modality, name, rates)


def _plain(sample: Any, name: str) -> Any:
    """A path, an array or a clip."""
    if _is_path(sample):
        return os.fspath(sample)
    if isinstance(sample, Image.Image):
        return values_of(sample)
    if hasattr(sample, "get_all_samples"):  # the decoder in which Hugging Face wraps sound
        decoded = sample.get_all_samples()
        return _Clip(decoded.data, decoded.sample_rate)
    if isinstance(sample, tuple) and len(sample) == 2 and _is_rate(sample[1]) and np.ndim(sample[0]):
        return _Clip(*sample)  # as soundfile, librosa and torchaudio load it
    if isinstance(sample, Mapping):
        if sample.get("array") is not None:
            return _Clip(sample["array"], rate) if (rate := sample.get("sampling_rate")) else sample["array"]
        if sample.get("bytes") is None and sample.get("path"):
            return str(sample["path"])
        sample = sample.get("bytes")
    return _decoded(sample, name) if isinstance(sample, bytes) else as_array(sample, name)


def _decoded(content: bytes, name: str) -> Any:
    try:
        if MODALITY_BY_EXTENSION.get(sniff(content)) == "audio":
            return _Clip(*soundfile.read(io.BytesIO(content), dtype="float32"))
        return values_of(Image.open(io.BytesIO(content), formats=DECODERS))
    except (OSError, ValueError, soundfile.SoundFileError, Image.DecompressionBombError):
        raise PgrlError(
            f"The bytes of {name} cannot be decoded. Drop that row, or save the samples as files."
        ) from None


def _each_file_once(entries: list[Entry], notes: list[str]) -> list[Entry]:
    first: dict[str, Entry] = {}
    for entry in entries:
        if (earlier := first.setdefault(entry.path, entry)).label != entry.label:
            raise PgrlError(
                f"Row {entry.row} calls {entry.path!r} {entry.label!r}, "
                f"but row {earlier.row} calls it {earlier.label!r}."
            )
    if len(first) < len(entries):
        notes.append(f"Ignored {len(entries) - len(first):,} rows that repeat a file.")
    return list(first.values())
