"""Folders that were taken for classes, although they look like something else."""

from collections.abc import Iterator

from ....errors import PgrlError, name_some
from ...class_folders import is_marked
from ...vocabulary import fold_number, is_batch, is_shard
from ..folders import media_folders, subfolders
from ..hints import CLASSES, SUBFOLDERS, Hints
from .own_labels import has_sidecar
from .parts import Part


def caveats_about(part: Part, hints: Hints) -> Iterator[str]:
    names = sorted({entry.label for entry in part.entries})
    if hints.layout in (CLASSES, SUBFOLDERS) or part.split != "train" or len(names) < 2:
        return
    if any(map(is_marked, subfolders(part.folder))):
        return
    counted = all(name.isdecimal() and len(name) > 3 and name[0] == "0" for name in names)
    if all(map(is_shard, names)) or (counted and has_sidecar(str(part.entries[0].content))):
        raise PgrlError(
            f"{part.folder} can be read in two ways. {name_some(names, 4)} may be shards, but nothing labels their "
            "files: add a table of file names and labels. Or they are the classes: --set layout=classes."
        )
    if all(is_batch(name) or fold_number(name) is not None for name in names):
        yield (
            f"Took {name_some(names, 4)} in {part.folder} for classes, since nothing else labels the files. "
            "If they are folds or batches, add a table of file names and labels."
        )
    inner = {folder.name: {child.name for child in media_folders(folder)} for folder in subfolders(part.folder)}
    copies = [name for name, own in inner.items() if name in names and own and own <= set(names) - {name}]
    if 0 < 2 * len(copies) < len(names):
        yield (
            f"{name_some(copies)} in {part.folder} counts as a class, but holds folders named as the other classes. "
            "If those are deleted or spare files, move it away."
        )
