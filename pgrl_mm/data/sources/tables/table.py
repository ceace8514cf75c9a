"""A table of any kind, as cells of text."""

from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from ....errors import PgrlError
from ....text import column_key, tidy

# Names that settle a column's role, the first above the rest.
PATH_NAMES = ("path", "file", "filename", "file_name", "filepath", "file_path")
LABEL_NAMES = ("label", "class", "category")
OTHER_PATH_NAMES = (
    *("image", "img", "audio", "wav", "fname", "image_path", "img_path", "audio_path", "audio_filepath"),
    *("image_name", "img_name", "slice_file_name", "image_id", "img_id", "audio_id", "file_id", "id", "name"),
)
# Names before numbers, for tables that have both.
OTHER_LABEL_NAMES = (
    *("labels", "class_name", "classname", "label_name", "category_name", "classes", "species", "breed", "genre"),
    *("emotion", "diagnosis", "dx", "word", "keyword", "command", "intent"),
    *("target", "class_id", "classid", "label_id", "category_id"),
)
IF_PIXELS = "If it holds pixels, save them with np.savez(FILE, x=pictures, y=labels), and pass that .npz."
SEVERAL = "\x1f"  # joins the items of a list in one cell


class NotATableError(PgrlError):
    """The file does not list samples, so it is passed over where it was only come upon."""


class WholeNumber(str):
    """A JSON integer, kept as it was written."""


def number_in(cell: str) -> float | None:
    """Return a cell's number, however a spreadsheet has spelled it, or None if it holds text."""
    text = tidy(cell).casefold().replace(",", ".")
    with suppress(ValueError):
        return float({"true": "1", "false": "0"}.get(text, text))
    return None


@dataclass
class Table:
    path: Path
    header: list[str]  # as written, or 1, 2, 3 and so on if there is none
    rows: list[tuple[int, list[str]]]  # with their line or row numbers
    unit: str = "line"
    headed: bool = True
    embedded: list[int] = field(default_factory=list)  # columns of samples, now the paths of unpacked files
    class_columns: list[int] = field(default_factory=list)  # those that the file itself declares to be labels
    only_declared: bool = False  # no other column is the label, whatever it is called
    is_flat_export: bool = False  # it mixes imported columns with answers, and lists samples that nobody has labelled

    @classmethod
    def of_labels(cls, path: Path, rows: Iterable[Iterable[str]], unit: str) -> "Table":
        """Make a table of files, labels and splits, for a format that says which is which. Cells may be empty."""
        return cls(path, ["path", "label", "split"], list(enumerate(map(list, rows), 1)), unit, class_columns=[1])

    def column(self, index: int) -> list[str]:
        return [cells[index] for _, cells in self.rows]

    def named(self, names: Iterable[str]) -> list[int]:
        """The columns with these names, in the names' order."""
        keys = [column_key(name) for name in self.header]
        return [index for name in names for index, key in enumerate(keys) if key == column_key(name)]

    def details(self, without: Collection[int | None]) -> list[dict[str, str]]:
        """For each row, the cells that are not empty, by column. Samples that lie in the table are no details."""
        others = [(i, name) for i, name in enumerate(self.header) if name and i not in (*without, *self.embedded)]
        return [
            {name: text for i, name in others if (text := tidy(cells[i]).replace(SEVERAL, ", "))}
            for _, cells in self.rows
        ]

    def title(self, index: int) -> str:
        return repr(self.header[index]) if self.headed else f"column {index + 1}"

    def where(self, row: int) -> str:
        return f"{self.path}, {self.unit} {self.rows[row][0]}"
