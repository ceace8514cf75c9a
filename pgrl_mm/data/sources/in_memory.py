"""Data as a program holds it: samples beside their labels, or a data set of tuples or dicts.

Other libraries' objects are known by what they offer, so none of those libraries is imported.
"""

import io
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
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
from ..vocabulary import split_named
from .arrays import as_array, label_rows, split_rows
from .rows import Hints, Row
from .tables.columnar import sniff
from .tables.table import LABEL_NAMES, OTHER_LABEL_NAMES, OTHER_PATH_NAMES, PATH_NAMES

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


def read_in_memory(given: Any, hints: Hints) -> list[Row]:
    """Return a row for each sample of a data set, or of a dict of splits."""
    has_splits = isinstance(given, Mapping) and given and all(split_named(str(name)) for name in given)
    parts = given if has_splits else {"x": given}
    return [row for name, part in parts.items() for row in _rows(_columns(part, hints), str(name), hints.modality)]


def _columns(given: Any, hints: Hints) -> _Columns:
    if isinstance(given, tuple | list) and len(given) == 2:
        return _Columns(*given)
    if isinstance(given, tuple) and not all(isinstance(item, tuple | Mapping) for item in given):
        raise PgrlError(f"Arrays come as a pair (samples, labels), but got {len(given)} items.")
    samples, records, is_dicts = [], [], False
    # An item may hold its file open, so each is decoded and let go before the next is fetched.
    for row, item in enumerate(_items(given)):
        is_dicts = isinstance(item, Mapping)
        sample, record = _from_dict(item, row, hints) if is_dicts else _from_tuple(item, row, given)
        samples.append(sample)
        records.append({key: value for key, value in record.items() if not _holds_a_file(value)})
    if not records:
        raise PgrlError("The data set is empty.")
    features = getattr(given, "features", None)
    kinds = features.items() if isinstance(features, Mapping) else ()
    declared = {key: kind.names for key, kind in kinds if hasattr(kind, "names")}
    usual = (*_LABEL_KEYS, *list(declared) * (len(declared) == 1)) if is_dicts else _plain_label(records)
    key = _choose(records[0], "label", "label_column", usual, hints)
    labels = [record.get(key) for record in records]
    details = [
        {str(k): text for k, value in record.items() if k != key and (text := _text(value))} for record in records
    ]
    return _Columns(samples, labels, declared.get(key, ()) if is_dicts else _class_names(given, labels), details)


def _items(given: Any) -> Iterable[Any]:
    if isinstance(given, Mapping):  # of columns
        try:
            return [dict(zip(given, cells, strict=True)) for cells in zip(*given.values(), strict=True)]
        except (TypeError, ValueError):
            raise PgrlError(f"The dict's values must be columns of one length. It has {name_some(given)}.") from None
    if hasattr(given, "iloc") and hasattr(given, "columns"):  # a data frame is indexed by column
        return given.to_dict("records")
    if hasattr(given, "iter_rows"):
        return given.iter_rows(named=True)
    if not (hasattr(given, "__len__") and hasattr(given, "__getitem__")) or hasattr(given, "__array__"):
        cure = " Pass its .dataset." * hasattr(given, "dataset") + " Add its labels." * hasattr(given, "__array__")
        raise PgrlError(f"Data is {FORMS}, but got {type(given).__name__}.{cure}")
    return (given[row] for row in range(len(given)))


def _from_dict(item: Mapping[Any, Any], row: int, hints: Hints) -> tuple[Any, dict[Any, Any]]:
    """The sample, and the other fields. A field for the sample rate is for a waveform that brings none of its own."""
    key = _choose(item, "sample", "path_column", _SAMPLE_KEYS, hints)
    if item[key] is None:
        raise PgrlError(f"Row {row} of the data set has no {key!r}. Fill it in or drop the row.")
    sample = _plain(item[key], f"row {row}")
    rates = [int(value) for name, value in item.items() if column_key(str(name)) in _RATE_KEYS and _is_rate(value)]
    sample = _Clip(sample, rates[0]) if rates and not isinstance(sample, str | _Clip) else sample
    return sample, {name: value for name, value in item.items() if name != key}


def _from_tuple(item: Any, row: int, given: Any) -> tuple[Any, dict[Any, Any]]:
    """The sample, and the other fields, numbered from 1. torchaudio's begin with a waveform and its rate."""
    if isinstance(item, tuple | list) and len(item) == 2:
        return _plain(item[0], f"row {row}"), {"2": item[1]}
    if isinstance(item, tuple) and len(item) > 2 and _is_rate(item[1]):
        return _Clip(*item[:2]), {str(number): value for number, value in enumerate(item[2:], 3)}
    kind = f"a tuple of {len(item)}" if isinstance(item, tuple) else f"a {type(item).__name__}"
    raise PgrlError(f"Data is {FORMS}, but an item of this {type(given).__name__} is {kind}.")


def _plain_label(records: list[dict[Any, Any]]) -> list[str]:
    """The first field after the sample, unless it is a name or a transcript, or a later field may be classes too."""
    counts = {key: len({str(record.get(key)) for record in records}) for key in records[0]}
    recurring = [key for key, count in counts.items() if 1 < count < len(records)]
    is_plain = recurring in ([], ["3"]) and 2 * counts.get("3", 0) <= max(len(records), 20)
    return ["2", "3"] if is_plain else ["2"]


def _choose(record: Mapping[Any, Any], role: str, setting: str, usual: Iterable[str], hints: Hints) -> Any:
    keys, asked = {column_key(str(key)): key for key in record}, getattr(hints, setting)
    if asked and column_key(asked) not in keys and hints.to_train_on:
        raise PgrlError(f"The data set's items have no field {asked!r}. {suggest(asked, map(str, record))}")
    for name in filter(None, (asked, *usual)):
        if column_key(name) in keys:
            return keys[column_key(name)]
    fields = ", ".join(f"{key!r} ({_text(value)[:30] or type(value).__name__})" for key, value in record.items())
    raise PgrlError(f"Which of the fields {fields} is the {role}? Name it with {setting}=.")


def _class_names(dataset: Any, labels: list[Any]) -> Sequence[Any]:
    """torchvision's, also through a subset. They do not hold for labels that are transformed."""
    whole = dataset
    while not hasattr(whole, "classes") and hasattr(whole, "indices") and hasattr(whole, "dataset"):
        whole = whole.dataset
    names = getattr(whole, "classes", ())
    if not isinstance(names, list | tuple) or getattr(whole, "target_transform", None) is not None:
        return ()
    # A data set may offer several kinds of target, of which `classes` names only one.
    used = set(map(_text, labels)) - {"-1"}
    has_rival = any(name.endswith("_classes") and isinstance(getattr(whole, name), list) for name in dir(whole))
    are_the_first = len(used) < len(names) and used <= set(map(str, range(max(len(used), 2))))
    if used and are_the_first and (has_rival or (whole is dataset and len(used) > 1)):
        raise PgrlError(
            f"The labels of this {type(whole).__name__} are only {name_some(sorted(used))}, so its {len(names)} "
            f"classes, {name_some(map(str, names), 2)}, may not be their names. Give each label its name, as in "
            "[(sample, names[label]) for sample, label in data]."
        )
    return names


def _is_rate(value: Any) -> bool:
    return isinstance(value, int | np.integer) and int(value) in SOURCE_RATES


def _holds_a_file(value: Any) -> bool:
    """As a picture that is not loaded yet does, and Hugging Face's decoders of sound and film."""
    return isinstance(value, Image.Image) or type(value).__name__.endswith("Decoder")


def _text(value: Any) -> str:
    value = value.item() if getattr(value, "ndim", None) == 0 else value
    return tidy(str(value)) if isinstance(value, str | int | float) and value == value else ""


def _rows(columns: _Columns, name: str, modality: str | None) -> Iterator[Row]:
    rows = label_rows(contents_of(columns.samples, name, modality), columns.labels, name, split_named(name) or "train")
    names = {str(number): tidy(label) for number, label in enumerate(columns.class_names) if isinstance(label, str)}
    are_named = names and len(set(names.values())) == len(names) and {row.label for row in rows} <= {*names, "-1"}
    for i, row in enumerate(rows):
        if row.file:
            file = os.path.abspath(os.path.expanduser(row.file))
            row = row._replace(path=from_disk(row.file).replace(os.sep, "/"), content=file)
        label = names.get(str(row.label)) if are_named else row.label  # among declared classes, -1 means none
        yield row._replace(label=label, details=columns.details[i] if columns.details else {})


def contents_of(samples: Any, name: str, modality: str | None) -> list[Content]:
    """Return a content for each of these paths, arrays, tensors or Pillow images. `name` is theirs in messages."""
    if isinstance(samples, str | os.PathLike) or not hasattr(samples, "__len__"):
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
    if isinstance(sample, str | os.PathLike):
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
