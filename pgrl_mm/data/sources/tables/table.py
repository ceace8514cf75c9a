"""A table of any kind, as cells of text."""

from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path

from ....errors import PgrlError
from ....text import column_key, tidy

# Names that settle a column's role, the first above the rest.
PATH_NAMES = ("path", "file", "filename", "file_name", "filepath", "file_path")
LABEL_NAMES = ("label", "class", "category")
SEVERAL = "\x1f"  # joins the items of a list in one cell


class NotATableError(PgrlError):
    """The file does not list samples, so it is passed over where it was only come upon."""


class MissingFilesError(NotATableError):
    """It lists samples, but they are not here."""


class WholeNumber(str):
    """A JSON integer, kept as it was written."""


class ExportError(PgrlError):
    """An export departs from its format. The message is a clause that says where and how."""


@contextmanager
def reading_record(where: str) -> Iterator[None]:
    try:
        yield
    except KeyError as error:
        raise ExportError(f"{where} lacks the field {error.args[0]!r}") from None
    except (AttributeError, IndexError, TypeError, ValueError):
        raise ExportError(f"{where} has a field of the wrong kind") from None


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
    mixes_answers: bool = False  # it does not say which columns were imported, and which are answers
    has_gaps: bool = False  # its format also lists samples that nobody has labelled

    @classmethod
    def of_labels(cls, path: Path, rows: Iterable[Iterable[str]], unit: str) -> "Table":
        """For a format that says which is which. A row is a file, its label and its split; the last two may be ""."""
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

    def is_standard(self, path_column: int, label_column: int | None) -> bool:
        return path_column in self.named(PATH_NAMES) and label_column in self.named(LABEL_NAMES)

    def where(self, row: int) -> str:
        return f"{self.path}, {self.unit} {self.rows[row][0]},"
