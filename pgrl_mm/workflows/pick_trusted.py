"""`pick-trusted`: candidates for a trusted set, and a page to check them on."""

from collections import defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any
from urllib.parse import quote

from ..data.class_folders import ClassFolders, copy_entry, refuse_inside
from ..data.dataset import plan_dataset, settle
from ..data.decoding import Tally, decode_chunks
from ..data.listing import Entry
from ..data.loading import Loader, class_names, infer_format
from ..errors import PgrlError
from ..files import atomic_folder, from_disk
from ..reporting.pages import write_page
from ..reporting.previews import Preview, preview
from ..seeds import derive_rng
from ..settings import Settings
from ..text import printable

PAGE = "index.html"
_PREVIEW_SIDE = 192


def write_candidates(settings: Settings, per_class: int, out: Path) -> str:
    plan = plan_dataset(settings)
    refuse_inside(out, plan.listing)
    form = infer_format(plan.modality, plan.train, settings)
    if plan.provisional:  # no candidate may be one that training will hold out
        settle(plan, Loader(form, max_unreadable=1), settings)
    by_class: dict[str, list[Entry]] = defaultdict(list)
    # A random draw, because a model's favourite samples would be the poison.
    for row in derive_rng(settings.seed, "candidates").permutation(len(plan.train)):
        by_class[plan.train[row].label].append(plan.train[row])
    groups: dict[str, list[dict[str, Any]]] = {label: [] for label in class_names(by_class)}
    folders = ClassFolders(groups)
    with atomic_folder(out) as scratch:
        for label, cards in groups.items():
            for entry in by_class[label]:
                if len(cards) == per_class:
                    break
                if shown := _preview_as_recorded(entry, plan.modality, settings):
                    path = from_disk(copy_entry(entry, scratch, form, folders).relative_to(scratch).as_posix())
                    link = "./" + quote(path, errors="surrogateescape")
                    cards.append({"path": path, "preview": replace(shown, sound=shown.sound and link)})
        write_page("candidates.html", scratch / PAGE, groups=groups, audio=plan.modality == "audio")
    return printable(
        f"Copied {sum(map(len, groups.values())):,} candidates to {out}. They are NOT verified yet.\n"
        f"Open {out / PAGE}, delete each file that is mislabelled or looks odd, then train with --trusted {out}."
    )


def _preview_as_recorded(entry: Entry, modality: str, settings: Settings) -> Preview | None:
    """In the file's own rate and colours, since a trigger may not survive the training format."""
    try:
        form = infer_format(modality, [entry], settings.changed(image_size=_PREVIEW_SIDE, channels=3))
    except PgrlError:
        return None
    (samples,) = decode_chunks(form, [entry.content], Tally())
    return preview(samples[0], form) if len(samples) else None
