"""Which columns of a table hold the files, the labels, the splits and the folds."""

from collections.abc import Sequence
from statistics import fmean
from typing import NamedTuple

from ....errors import PgrlError, name_some, suggest
from ....text import tidy
from ...vocabulary import split_named, words
from ..folders import is_media
from ..rows import Hints
from .finder import Finder
from .table import (
    IF_PIXELS,
    LABEL_NAMES,
    OTHER_LABEL_NAMES,
    OTHER_PATH_NAMES,
    PATH_NAMES,
    SEVERAL,
    NotATableError,
    Table,
    number_in,
)

_SPLIT_NAMES = ("split", "subset", "set")
_OTHER_SPLIT_NAMES = ("usage", "partition", "phase", "mode", "dataset", "data_set", "data_split")
_FOLD_NAMES = ("fold", "kfold", "cv_fold")
_MEASURES = {"duration", "length", "second", "sec", "size", "width", "height", "frame", "vote", "count"}
_ROWS_TRIED = 200
_FEW_ROWS = 20  # so few may each have a class of their own
_CHOOSE_PATH = "Name the column of files with --set path_column=NAME."
_CHOOSE_LABEL = "Name the right one with --set label_column=NAME."


class UnclearLabelError(PgrlError):
    """The table has columns that could be its labels."""


class Labels(NamedTuple):
    names: Sequence[str] = ()  # one for each row, if the table has labels
    origin: str = ""  # in words
    column: int | None = None
    is_named: bool = False
    guessed: str = ""  # the name of a column that was taken only because no other was left
    is_certain: bool = False  # it is called label or class, or is declared to be that
    may_lack: bool = False  # the table has a way to say "no label"


def choose_path_column(table: Table, finder: Finder, hints: Hints, must_exist: bool) -> int:
    """Return the column that is named as the files' own, or else the one whose values name files."""
    rows = [cells for _, cells in table.rows[:: max(1, len(table.rows) // _ROWS_TRIED)]]

    def files_in(index: int) -> list[str | None]:
        return [finder.find_any(cells[index], table.path.parent) for cells in rows]

    named = _asked_for(table, hints.path_column, hints, NotATableError)
    named = named or [i for i in table.named(OTHER_PATH_NAMES) if i in table.embedded][:1] or table.embedded
    named = named or table.named(PATH_NAMES[:1]) or table.named(PATH_NAMES)
    if len(named) == 1 and (not must_exist or any(files_in(named[0]))):
        return named[0]
    others = [i for i, name in enumerate(table.header) if name and i not in table.named(LABEL_NAMES)]
    # Any run of numbers matches numbered files, so columns of file names go first, even if their files are missing.
    of_names = [i for i in others if 2 * sum(is_media(tidy(cells[i]).partition("?")[0]) for cells in rows) > len(rows)]
    known = [i for i in table.named(OTHER_PATH_NAMES) if i not in table.named(("id", "name"))]
    for candidates in (named, known, of_names or others):
        found = {index: files_in(index) for index in candidates}
        counts = {index: len(set(files) - {None}) for index, files in found.items()}
        best = [index for index, count in counts.items() if count and count >= 0.9 * max(counts.values())]
        if any(found[index] != found[best[0]] for index in best):
            raise PgrlError(f"In {table.path}, the columns {_names(table, best)} all name files. {_CHOOSE_PATH}")
        # A few values that recur are class numbers, not files.
        recur = best and 2 * counts[best[0]] < sum(map(bool, found[best[0]]))
        if best and not (recur and must_exist and candidates is others):
            _refuse_row_counter(table, best[0], finder)
            return next((index for index in best if index in of_names), best[0])
    if of_names:
        raise NotATableError(
            f"{table.path} names files such as {rows[0][of_names[0]]!r}, which are not in or near its folder. "
            f"Put them beside it, under those names. {_CHOOSE_PATH}"
        )
    raise NotATableError(
        f"No column of {table.path} names audio or image files in or near its folder. Its columns are "
        f"{name_some(table.header, 20)}. Move it beside the files, or give their paths. {IF_PIXELS}"
    )


def choose_labels(table: Table, path_column: int, hints: Hints, times: Sequence[int]) -> Labels:
    """Return the labels of a table's rows, or no labels if it has no column for them. `times` are no labels."""
    if not hints.needs_labels:
        return Labels(["-"] * len(table.rows))
    if len(asked := _asked_for(table, hints.label_column, hints, UnclearLabelError)) == 1:
        return _from_column(table, asked[0])._replace(may_lack=True)
    taken = (path_column, *table.named((*_SPLIT_NAMES, *_FOLD_NAMES)), *table.embedded)
    free = [i for i, name in enumerate(table.header) if name and i not in taken and any(map(tidy, table.column(i)))]
    if table.only_declared and not table.class_columns:
        raise UnclearLabelError(f"The answers in {table.path} give no classes. {_CHOOSE_LABEL}")

    def called(names: Sequence[str]) -> list[int]:
        return [index for index in table.named(names) if index in table.class_columns or not table.only_declared]

    named = asked or called(LABEL_NAMES[:1]) or called(LABEL_NAMES) or table.class_columns
    bits = [] if named or not table.headed else [i for i in free if fmean(map(_is_bit, table.column(i))) >= 0.75]
    if not (len(bits) > 1 and all(len(names) == 1 for names in _ones(table, bits))):
        named = named or [i for i in table.named(OTHER_LABEL_NAMES) if i in free]
        named = named or [i for i in free if words(table.header[i])[-1:] in (("label",), ("class",), ("category",))]
    if named:
        if table.is_flat_export:  # an imported column called `label` may be the very one that the answers correct
            values = set(table.column(named[0])) - {""}
            named = named + [i for i in free if i not in named and values & set(table.column(i))]
        differ = any(not _same_classes(table.column(named[0]), table.column(other)) for other in named[1:])
        if differ or len(called(LABEL_NAMES[:1])) > 1:
            raise PgrlError(f"{table.path} has more than one 'label' column: {_names(table, named)}. {_CHOOSE_LABEL}")
        worded = [index for index in named if not all(tidy(cell).isdigit() for cell in table.column(index))]
        return _from_column(table, (worded or named)[0])
    if len(bits) > 1:
        return _one_hot(table, bits)
    free = [index for index in free if index not in times]
    return _only_other_column(table, free if table.headed or path_column else free[:1])


def split_and_fold_cells(table: Table, is_exact: bool, label_column: int | None) -> tuple[list[str], list[str]]:
    """Return each row's split and fold, which may be empty."""
    nothing = [""] * len(table.rows)
    others = table.named(_SPLIT_NAMES if is_exact else (*_SPLIT_NAMES, *_OTHER_SPLIT_NAMES))
    splits = table.named(_SPLIT_NAMES[:1]) or [i for i in others if is_exact or all(map(split_named, table.column(i)))]
    splits = [index for index in splits if index != label_column]
    folds = table.named(_FOLD_NAMES)
    return table.column(splits[0]) if splits else nothing, list(map(tidy, table.column(folds[0]))) if folds else nothing


def _asked_for(table: Table, name: str | None, hints: Hints, error: type[PgrlError]) -> list[int]:
    found = table.named([name]) if name else []
    if name and not found and hints.to_train_on:
        raise error(f"{table.path} has no column {name!r}. {suggest(name, table.header)}")
    return found


def _counts_rows(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and all(tidy(cell).isdecimal() and len(cell) < 19 for cell in cells)


def _refuse_row_counter(table: Table, column: int, finder: Finder) -> None:
    numbers = sorted(int(tidy(cell)) for cell in table.column(column)) if _counts_rows(table.column(column)) else []
    if numbers and numbers[-1] - numbers[0] < 2 * len(numbers):
        ends = (numbers[0] - 1, numbers[0], numbers[-1], numbers[-1] + 1)
        before, first, last, after = (finder.find_any(str(number), table.path.parent) for number in ends)
        if (before and not last) or (after and not first):
            raise PgrlError(
                f"In {table.path}, {table.title(column)} may name the files or only count the rows: "
                f"the files' numbers are off by one. {_CHOOSE_PATH}"
            )


def _only_other_column(table: Table, free: list[int]) -> Labels:
    free = [index for index in free if not _counts_rows(table.column(index))] if len(free) > 1 else free
    if len(free) == 1 and _looks_like_classes(table, free[0]):
        return _from_column(table, free[0])._replace(is_named=False, guessed=table.header[free[0]])
    if not free:
        return Labels()
    raise UnclearLabelError(
        f"{table.path} has no column that is clearly the label. It could be {_names(table, free)}. {_CHOOSE_LABEL}"
    )


def _looks_like_classes(table: Table, column: int) -> bool:
    """Classes recur. If they are numbers, they are whole, and either count the classes or are called ids."""
    values = set(map(tidy, table.column(column))) - {""}
    name = words(table.header[column] if table.headed else table.path.stem)
    if len(table.rows) > _FEW_ROWS and 2 * len(values) > len(table.rows):
        return False
    try:
        numbers = [float(value.replace(",", ".")) for value in values]
    except ValueError:
        return True
    if _MEASURES & {word.removesuffix("s") for word in name} or not all(number.is_integer() for number in numbers):
        return False
    return not table.headed or name[-1:] in (("id",), ("code",)) or max(numbers) < max(10, 2 * len(numbers))


def _from_column(table: Table, index: int) -> Labels:
    names = [tidy(cell) for cell in table.column(index)]
    # One-hot lists. A list of class numbers may also hold only 0 and 1, but then its length varies, or it is declared.
    lists = {name: name.split(SEVERAL) for name in set(names)}
    are_bits = all(set(bits) == {"0", "1"} and len(bits) == len(lists[names[0]]) for bits in lists.values())
    if are_bits and len(lists) > 1 and index not in table.class_columns:
        names = [SEVERAL.join(str(k) for k, bit in enumerate(lists[name]) if bit == "1") for name in names]
    for row, name in enumerate(names):
        _refuse_several(table, row, name.split(SEVERAL))
    may_lack = index in table.class_columns or table.is_flat_export
    is_certain = index in table.class_columns or words(table.header[index])[:1] in (("label",), ("labels",), ("class",))
    return Labels(names, table.title(index), index, is_named=True, is_certain=is_certain, may_lack=may_lack)


def _is_bit(cell: str) -> bool:
    return not tidy(cell) or number_in(cell) in (0, 1)


def _ones(table: Table, columns: list[int]) -> list[list[str]]:
    return [
        [table.header[i] for i in columns if tidy(cells[i]) and number_in(cells[i]) != 0] for _, cells in table.rows
    ]


def _one_hot(table: Table, columns: list[int]) -> Labels:
    for row, (_, cells) in enumerate(table.rows):
        if strays := [index for index in columns if not _is_bit(cells[index])]:
            raise UnclearLabelError(
                f"{table.where(row)}, has {cells[strays[0]]!r} in the one-hot column {table.title(strays[0])}. "
                "Write 0 or 1, or name a label column with --set label_column=NAME."
            )
    ones = _ones(table, columns)
    for row, names in enumerate(ones):
        _refuse_several(table, row, names)
    return Labels(["".join(names) for names in ones], f"{len(columns)} one-hot columns", is_named=True, may_lack=True)


def _refuse_several(table: Table, row: int, names: list[str]) -> None:
    if len(names) > 1:
        raise PgrlError(
            f"{table.where(row)}, has several labels: {name_some(names)}. A sample can have only one. "
            "Mend the row, or learn one column with --set label_column=NAME."
        )


def _same_classes(first: list[str], second: list[str]) -> bool:
    return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))


def _names(table: Table, columns: list[int]) -> str:
    return name_some((table.header[index] for index in columns), 20)
