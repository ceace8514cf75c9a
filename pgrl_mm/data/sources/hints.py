"""What the user has said about how to read a source."""

from dataclasses import dataclass

from ...errors import PgrlError, suggest
from ...settings import FIRST_READER, Settings

CLASSES, SUBFOLDERS, SPLITS, TABLE, NAMES = "classes", "subfolders", "splits", "table", "names"
PLAIN = "plain"  # no inference: how runs that record no layout were read
LAYOUTS = (CLASSES, SUBFOLDERS, SPLITS, TABLE, NAMES, PLAIN)


class TwoReadingsError(PgrlError):
    """Folders may be the classes, or something else."""


@dataclass(frozen=True)
class Hints:
    modality: str | None = None
    encoding: str | None = None
    layout: str | None = None
    path_column: str | None = None
    label_column: str | None = None
    # The layout and the columns describe the data to train on. They apply to another source only where they fit.
    to_train_on: bool = False
    needs_labels: bool = True
    group_column: str | None = None
    keep_masks: bool = False
    reader_version: int | None = None  # of an earlier release's run, whose data must be listed as it was then

    def __post_init__(self) -> None:
        if self.layout not in (None, *LAYOUTS):
            raise PgrlError(f"Unknown layout {self.layout!r}. {suggest(str(self.layout), LAYOUTS)}")

    @classmethod
    def of(cls, settings: Settings, new_data: bool = False) -> "Hints":
        """`new_data` is any that the run has not read before, so that it need not be read as it once was."""
        layout = None if new_data and settings.layout == PLAIN else settings.layout
        return cls(
            settings.modality,
            settings.encoding,
            layout,
            settings.path_column,
            settings.label_column,
            group_column=settings.group_column,
            keep_masks=settings.keep_masks,
            reader_version=None if new_data else settings.reader_version,
        )

    @property
    def first_reader(self) -> bool:
        return self.reader_version == FIRST_READER

    @property
    def wants_a_table(self) -> bool:
        return self.to_train_on and (self.layout in (TABLE, NAMES) or (not self.layout and bool(self.label_column)))

    def insists_on(self, layout: str) -> bool:
        return self.to_train_on and self.layout == layout
