"""Decoding many samples in parallel, skipping the unreadable ones."""

import os
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

import numpy as np
from joblib import Parallel, cpu_count, delayed

from ..errors import UnreadableError
from ..modalities.formats import Content, Cut, Format, file_of
from ..progress import progress_bar

_CHUNK = 128
_WORTH_PROCESSES = 4000


@dataclass
class Tally:
    """What happened to a list of samples."""

    skipped: dict[int, str] = field(default_factory=dict)  # position in the list: cause
    changes: Counter[str] = field(default_factory=Counter)
    cuts: Counter[str] = field(default_factory=Counter)  # the fields of Cut, summed


def _decode_chunk(form: Format, contents: Sequence[Content], start: int) -> tuple[np.ndarray, Tally]:
    samples, tally = [], Tally()
    for position, content in enumerate(contents, start):
        try:
            # Opening a pipe or a device would block.
            if (file := file_of(content)) is not None and not os.path.isfile(file):
                raise UnreadableError("it does not exist, or is not a plain file")
            sample, changes = form.decode(content)
        except UnreadableError as error:
            tally.skipped[position] = str(error)
        else:
            samples.append(sample)
            for change in changes:
                tally.changes[str(change)] += 1
                if isinstance(change, Cut):
                    tally.cuts.update(vars(change))
    return np.array(samples, form.dtype).reshape(-1, *form.shape), tally


def decode_chunks(form: Format, contents: Sequence[Content], tally: Tally) -> Iterator[np.ndarray]:
    """Yield the readable samples in order, and fill in `tally` on the way."""
    threads = os.environ.get("OMP_NUM_THREADS", "")
    workers = max(1, int(threads)) if threads.isdigit() else min(cpu_count(), 16)
    if form.holds_gil and (len(contents) < _WORTH_PROCESSES or not isinstance(contents[0], str)):
        workers = 1
    parallel = Parallel(workers, prefer="processes" if form.holds_gil else "threads", return_as="generator")
    starts = range(0, len(contents), _CHUNK)
    with progress_bar("Decoding", len(starts), leave=False) as bar:
        for chunk, part in parallel(delayed(_decode_chunk)(form, contents[i : i + _CHUNK], i) for i in starts):
            tally.skipped.update(part.skipped)
            tally.changes.update(part.changes)
            tally.cuts.update(part.cuts)
            bar.update()
            yield chunk
