"""Which columns of a table hold the files, the labels, the splits and the folds."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from itertools import pairwise

from ....errors import PgrlError, name_some, suggest
from ....text import column_key, tidy
from ...vocabulary import split_named, words
from ..folders import is_media
from ..hints import Hints
from .finder import Finder
from .table import LABEL_NAMES, PATH_NAMES, SEVERAL, MissingFilesError, NotATableError, Table

_VAGUE_PATH_NAMES = ("id", "name")
OTHER_PATH_NAMES = (
    *("image", "img", "audio", "wav", "fname", "image_path", "img_path", "audio_path", "audio_filepath"),
    *("image_name", "img_name", "slice_file_name", "image_id", "img_id", "audio_id", "file_id"),
    *_VAGUE_PATH_NAMES,
)
# Names before numbers, for tables that have both.
OTHER_LABEL_NAMES = (
    *("labels", "class_name", "classname", "label_name", "category_name", "classes", "species", "breed", "genre"),
    *("emotion", "diagnosis", "dx", "word", "keyword", "command", "intent"),
    *("target", "class_id", "classid", "label_id", "category_id"),
)
_SPLIT_NAMES = ("split", "subset", "set")
_OTHER_SPLIT_NAMES = ("usage", "partition", "phase", "mode", "dataset", "data_set", "data_split")
_FOLD_NAMES = ("fold", "kfold", "cv_fold")
_BITS = {
    **dict.fromkeys(("1", "1.0", "1,0", "1.00", "1,00", "true"), True),
    **dict.fromkeys(("0", "0.0", "0,0", "0.00", "0,00", "false", ""), False),
}
_MEASURES = {"duration", "length", "second", "sec", "size", "width", "height", "frame", "vote", "count"}
_ROWS_TRIED = 200
_FEW_ROWS = 20  # so few may each have a class of their own
_CHOOSE_LABEL = "Name the right one with --set label_column=NAME."


class UnlabelledError(PgrlError):
    """The table names samples but has no labels, as that of a contest's test set."""


class UnclearLabelError(UnlabelledError):
    """The table has columns that could be its labels."""


@dataclass
class Labels:
    names: list[str]  # one for each row
    origin: str  # in words
    named: bool  # false if the column was guessed
    column: int | None = None
    may_lack: bool = False  # the table has a way to say "no label"
    notes: list[str] = field(default_factory=list)


def choose_path_column(table: Table, finder: Finder, hints: Hints, must_exist: bool) -> int:
    """The named column, or else the one that names the most files."""
    named = _asked_for(table, hints.path_column, hints, NotATableError) or table.embedded
    named = named or table.named(PATH_NAMES[:1]) or table.named(PATH_NAMES)
    if len(named) > 1 and (table.embedded or len({column_key(table.header[index]) for index in named}) == 1):
        named = [index for index in table.named(OTHER_PATH_NAMES) if index in table.embedded][:1] or named
        if len(named) > 1:
            raise PgrlError(
                f"{table.path} has more than one 'path' column: {_names(table, named)}. "
                "Keep one, or name it with --set path_column=NAME."
            )
    rows = table.rows[:: max(1, len(table.rows) // _ROWS_TRIED)]

    def files_in(index: int) -> list[str | None]:
        return [finder.find_any(cells[index], table.path.parent) for _, cells in rows]

    if len(named) == 1 and (any(files_in(named[0])) or not must_exist):
        return named[0]
    likely = named or table.named(OTHER_PATH_NAMES)
    specific = [index for index in likely if index not in table.named(_VAGUE_PATH_NAMES)]
    telling = [index for index in specific if _mostly(files_in(index))]
    of_names = [i for i in range(len(table.header)) if _mostly([_is_file_name(cells[i]) for _, cells in rows])]
    # A column of row numbers may also match files that are numbered, so known names go first.
    for candidates in (telling, likely, [index for index in range(len(table.header)) if table.header[index]]):
        found = {index: files_in(index) for index in candidates}
        counts = {index: len(set(files) - {None}) for index, files in found.items()}
        best = [index for index, count in counts.items() if count == max(counts.values()) > 0]
        if best and 2 * counts[best[0]] < sum(map(bool, found[best[0]])) and must_exist and best[0] not in of_names:
            continue  # a few values that recur, such as class numbers
        best = [index for index in best if "." in rows[0][1][index]] or best
        if any(found[index] != found[best[0]] for index in best):
            raise PgrlError(
                f"In {table.path}, the columns {_names(table, best)} all name files. "
                "Name the right one with --set path_column=NAME."
            )
        if best:
            if _is_dense_count(table.column(best[0])):
                rivals = [*of_names, *specific, *_shuffles_of(table, best[0])]
                _refuse_row_counter(
                    table, best[0], [i for i in rivals if not _agree(files_in(i), files_in(best[0]))], finder
                )
            return best[0]
    if of_names:
        raise MissingFilesError(
            f"{table.path} names files such as {rows[0][1][of_names[0]]!r}, which are not in or near its folder. "
            "Put them beside it, under those names."
        )
    raise NotATableError(
        f"No column of {table.path} names audio or image files in or near its folder. Its columns are "
        f"{name_some(table.header, 20)}. Move it beside the files, or give their paths."
    )


def _agree(first: list[str | None], second: list[str | None]) -> bool:
    return any(first) and all(one == other for one, other in zip(first, second, strict=True) if one and other)


def _mostly(values: Sequence[object]) -> bool:
    return 2 * sum(map(bool, values)) > len(values)


def _is_file_name(cell: str) -> bool:
    return is_media(tidy(cell).partition("?")[0])  # an address may end in a query


def _is_dense_count(cells: list[str]) -> bool:
    """Any run of numbers matches numbered files, so that it does is no proof."""
    numbers = [int(tidy(cell)) for cell in cells] if _counts_rows(cells) else []
    return bool(numbers) and max(numbers) - min(numbers) < 2 * len(numbers)


def _shuffles_of(table: Table, column: int) -> list[int]:
    """Where a column counts upwards, the others that count in another order."""
    counting = [i for i in range(len(table.header)) if _is_dense_count(table.column(i))]
    rising = [i for i in counting if all(int(tidy(a)) < int(tidy(b)) for a, b in pairwise(table.column(i)))]
    return [i for i in counting if i not in rising] if column in rising and len(table.rows) > _FEW_ROWS else []


def _refuse_row_counter(table: Table, column: int, rivals: list[int], finder: Finder) -> None:
    numbers = sorted(int(tidy(cell)) for cell in table.column(column))
    ends = (numbers[0] - 1, numbers[0], numbers[-1], numbers[-1] + 1)
    before, first, last, after = (finder.find_any(str(number), table.path.parent) for number in ends)
    if rivals:
        ambiguity = f"{table.title(rivals[0])} names other files, such as {table.rows[0][1][rivals[0]]!r}"
    elif (before and not last) or (after and not first):
        ambiguity = "the files' numbers are off by one"
    else:
        return
    raise PgrlError(
        f"In {table.path}, {table.title(column)} may name the files or only count the rows: {ambiguity}. "
        "Name the column of files with --set path_column=NAME."
    )


def choose_labels(table: Table, path_column: int, hints: Hints, times: Sequence[int] = ()) -> Labels:
    """`times` are the columns of starts and ends."""
    labels = _choose_labels(table, path_column, hints, times)
    if table.mixes_answers and labels.column is not None and not hints.label_column:
        labels.notes += _rivals_for_the_answers(table, labels.column, path_column)
    return labels


def _rivals_for_the_answers(table: Table, column: int, path_column: int) -> list[str]:
    """A column that was imported, and is called `label`, may be the very one that the answers correct."""
    chosen = table.column(column)
    others = (i for i in range(len(table.header)) if i not in (column, path_column) and any(table.column(i)))
    rivals = [i for i in others if table.column(i) != chosen and _looks_like_classes(table, i)]
    ambiguity = (
        f"{table.path} does not say whether the answers are in {_names(table, [column])} or {_names(table, rivals)}."
    )
    if any((set(table.column(i)) - {""}) & set(chosen) for i in rivals):
        raise PgrlError(f"{ambiguity} {_CHOOSE_LABEL}")
    return [f"{ambiguity} The first is taken; label_column would change that."] if rivals else []


def _choose_labels(table: Table, path_column: int, hints: Hints, times: Sequence[int]) -> Labels:
    grouping = table.named((*_SPLIT_NAMES, *_FOLD_NAMES))
    free = [i for i, name in enumerate(table.header) if name and i not in (path_column, *grouping, *table.embedded)]
    asked = _asked_for(table, hints.label_column, hints, UnclearLabelError)
    if len(asked) == 1:
        return replace(_from_column(table, asked[0], named=True), may_lack=True)
    if table.only_declared and not table.class_columns:
        raise UnclearLabelError(
            f"The answers in {table.path} give no classes: they are no choices, taxonomy or stretches of sound. "
            "To learn an imported field instead, name it with --set label_column=NAME."
        )

    def called(names: Sequence[str]) -> list[int]:
        return [index for index in table.named(names) if index in table.class_columns or not table.only_declared]

    named = asked or called(LABEL_NAMES[:1])
    if len(named) > 1:
        raise PgrlError(f"{table.path} has more than one {column_key(table.header[named[0]])!r} column. Keep one.")
    named = named or called(LABEL_NAMES) or table.class_columns
    bits = [] if named else [i for i in free if all(tidy(cell).casefold() in _BITS for cell in table.column(i))]
    bits = [i for i in bits if any(map(tidy, table.column(i)))]
    if len(bits) > 1 and table.headed and _is_one_hot(table, bits):
        return _one_hot(table, bits)
    named = named or [i for i in table.named(OTHER_LABEL_NAMES) if i in free]
    named = named or [i for i in free if words(table.header[i])[-1:] in (("label",), ("class",), ("category",))]
    if named:
        if any(not _same_classes(table.column(named[0]), table.column(other)) for other in named[1:]):
            raise PgrlError(f"{table.path} has more than one 'label' column: {_names(table, named)}. {_CHOOSE_LABEL}")
        worded = [index for index in named if not all(tidy(cell).isdigit() for cell in table.column(index))]
        return _from_column(table, (worded or named)[0], named=True)
    if len(bits) > 1 and table.headed:
        return _one_hot(table, bits)
    _refuse_stray_cell(table, free)
    free = [index for index in free if index not in times] or free
    return _guess(table, free if table.headed or path_column else free[:1])


def grouping_cells(table: Table, exact: bool, label_column: int | None) -> tuple[list[str], list[str]]:
    """Each row's split and fold, or nothing. An `exact` manifest is divided only by a column that says so plainly."""
    nothing = [""] * len(table.rows)
    splits = table.named(_SPLIT_NAMES[:1])[-1:] or sorted(table.named(_SPLIT_NAMES))[-1:]
    if not exact and not table.named(_SPLIT_NAMES[:1]):
        others = table.named((*_SPLIT_NAMES, *_OTHER_SPLIT_NAMES))
        splits = [index for index in others if all(map(split_named, set(table.column(index))))]
    splits = [index for index in splits if index != label_column]
    folds = table.named(_FOLD_NAMES)
    return table.column(splits[0]) if splits else nothing, list(map(tidy, table.column(folds[0]))) if folds else nothing


def _asked_for(table: Table, name: str | None, hints: Hints, error: type[PgrlError]) -> list[int]:
    found = table.named([name]) if name else []
    if name and not found and hints.to_train_on:
        raise error(f"{table.path} has no column {name!r}. {suggest(name, table.header)}")
    return found


def _refuse_stray_cell(table: Table, free: list[int]) -> None:
    """Where columns would be one-hot but for a few cells, the first of those is the fault to name."""
    strays = {i: [row for row, cell in enumerate(table.column(i)) if tidy(cell).casefold() not in _BITS] for i in free}
    nearly = [index for index in free if 4 * len(strays[index]) <= len(table.rows)]
    for index in nearly if len(nearly) == len(free) > 1 and table.headed else ():
        for row in strays[index][:1]:
            raise UnclearLabelError(
                f"{table.where(row)} has {table.rows[row][1][index]!r} in the one-hot column {table.title(index)}. "
                "Write 0 or 1, or name a label column with --set label_column=NAME."
            )


def _guess(table: Table, free: list[int]) -> Labels:
    """The only column left, provided that it looks like classes."""
    free = [index for index in free if any(map(tidy, table.column(index)))]
    free = [index for index in free if not _counts_rows(table.column(index))] if len(free) > 1 else free
    if len(free) == 1 and _looks_like_classes(table, free[0]):
        return _from_column(table, free[0], named=False)
    if not free:
        raise UnlabelledError(f"{table.path} has no labels. Add a column named label.")
    raise UnclearLabelError(
        f"{table.path} has no column that is clearly the label. It could be {_names(table, free)}. {_CHOOSE_LABEL}"
    )


def _looks_like_classes(table: Table, column: int) -> bool:
    """Classes recur. If they are numbers, they are whole, and either count the classes or are called ids."""
    values, name = (
        set(map(tidy, table.column(column))) - {""},
        words(table.header[column] if table.headed else table.path.stem),
    )
    if len(table.rows) > _FEW_ROWS and 2 * len(values) > len(table.rows):
        return False
    try:
        numbers = [float(value.replace(",", ".")) for value in values]
    except ValueError:
        return True
    if _MEASURES & {word.removesuffix("s") for word in name} or not all(number.is_integer() for number in numbers):
        return False
    return not table.headed or name[-1:] in (("id",), ("code",)) or max(numbers) < max(10, 2 * len(numbers))


def _counts_rows(cells: list[str]) -> bool:
    return len(set(cells)) == len(cells) and all(tidy(cell).isdecimal() and len(cell) < 19 for cell in cells)


def _from_column(table: Table, index: int, named: bool) -> Labels:
    names = [tidy(cell) for cell in table.column(index)]
    origin, declared = table.title(index), index in table.class_columns
    lists = [name.split(SEVERAL) for name in set(names)]
    # A list of class numbers may also hold only 0 and 1. Then its length varies, or its format says what it is.
    if (
        not declared
        and len(lists) > 1
        and all(set(bits) == {"0", "1"} and len(bits) == len(lists[0]) for bits in lists)
    ):
        names = [SEVERAL.join(str(k) for k, bit in enumerate(name.split(SEVERAL)) if bit == "1") for name in names]
        origin += ", as one-hot lists"
    for row, name in enumerate(names):
        if SEVERAL in name:
            raise _several_labels(table, row, name.split(SEVERAL))
    return Labels(names, origin, named, index, may_lack=declared or table.has_gaps)


def _ones(table: Table, columns: list[int]) -> list[list[str]]:
    return [[table.header[i] for i in columns if _BITS[tidy(cells[i]).casefold()]] for _, cells in table.rows]


def _is_one_hot(table: Table, columns: list[int]) -> bool:
    return all(len(names) == 1 for names in _ones(table, columns))


def _one_hot(table: Table, columns: list[int]) -> Labels:
    ones = _ones(table, columns)
    for row, names in enumerate(ones):
        if len(names) > 1:
            raise _several_labels(table, row, names)
    origin = f"{len(columns)} one-hot columns"
    return Labels([tidy(names[0]) if names else "" for names in ones], origin, True, may_lack=True)


def _several_labels(table: Table, row: int, names: list[str]) -> PgrlError:
    return PgrlError(
        f"{table.where(row)} has several labels: {name_some(names)}. A sample can have only one. "
        "Mend the row, or learn one column with --set label_column=NAME."
    )


def _same_classes(first: list[str], second: list[str]) -> bool:
    return len(set(first)) == len(set(second)) == len(set(zip(first, second, strict=True)))


def _names(table: Table, columns: list[int]) -> str:
    return name_some((table.header[index] for index in columns), 20)
