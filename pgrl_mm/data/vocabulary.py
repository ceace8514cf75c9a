"""What publishers call their splits, folds and other folders that are not classes."""

import re
from collections.abc import Collection
from functools import lru_cache

from ..text import tidy

SPLIT_NAMES = {
    **dict.fromkeys(("train", "training"), "train"),
    **dict.fromkeys(("test", "testing"), "test"),
    **dict.fromkeys(("val", "valid", "validation", "dev"), "val"),
    "trusted": "trusted",
}
_SPLIT_WORDS = SPLIT_NAMES | dict.fromkeys(("eval", "evaluation", "holdout", "tests"), "test") | {"validate": "val"}
_CLUTTER = {
    *("__macosx", "thumbs.db", "desktop.ini", "_background_noise_"),
    # Where systems and network drives keep deleted files, old versions and previews.
    *("$recycle.bin", "recycler", "system volume information", "lost+found", "network trash folder"),
    *("@eadir", "#recycle", "#snapshot", "~snapshot", "@recycle", "@recently-snapshot", "@__thumb", "@transcode"),
}
_NO_CLASS = re.compile(
    r"((un|not|non|no|without|to)(label|labell?ed|labels|annotate|annotated|sort|sorted)|"
    r"uncategori[sz]ed|unsup|deleted|todelete)(data|files|images|items)?"
)
_NEGATIONS = ("in", "un", "non", "not", "no")
# The patterns below match whole words, and the singular stands for the plural.
_CONTAINER = (
    "image|img|picture|pic|photo|jpg|jpeg|png|audio|wav|wave|flac|mp|ogg|clip|sound|recording|"
    "file|media|data|dataset|set|split|folder|dir|all|final|full"
)
_BATCH = "batch|part|shard|chunk|session|run|day|take|fold"
_TABLES = "meta|metadata|annotation|anno|label|csv|list|table|manifest|split|info|gt|groundtruth"
_FILLER = f"{_CONTAINER}|{_TABLES}"
_ASIDE = (
    "doc|figure|asset|example|sample|preview|thumbnail|extra|misc|raw|original|backup|old|mask|"
    f"pred|predict|prediction|single|inference|unlabeled|unlabelled|unsup|unknown|triggered|{_TABLES}"
)
_MASK = "mask|seg|segmask|segmap|segmentation|gt|groundtruth|truth|label|annotation|anno|trimap|matte|outline"
_GLUED = re.compile(rf"^({'|'.join(_SPLIT_WORDS)})((?:{_FILLER})s?)$")


def is_clutter(name: str) -> bool:
    return name.startswith(".") or name.casefold() in _CLUTTER


@lru_cache(maxsize=4096)
def words(name: str) -> tuple[str, ...]:
    """`Final_Training`, `trainLabels`, `test2017` and `testset` each have two."""
    found = re.findall(r"[^\W\d_]+|\d+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", tidy(name)).casefold())
    return tuple(part for word in found for part in _GLUED.sub(r"\1 \2", word).split())


@lru_cache(maxsize=4096)
def split_named(name: str) -> str | None:
    """The one split that a name mentions."""
    parts = words(name)
    named = {_SPLIT_WORDS[word] for word in parts if word in _SPLIT_WORDS}
    return named.pop() if len(named) == 1 and not {"non", "not", "no"} & set(parts) else None


def decoration(name: str) -> str:
    """What a split's name says beyond the split and beyond filler, such as `seg` in `seg_train_images`."""
    return " ".join(word for word in words(name) if word not in _SPLIT_WORDS and not _says(word, _FILLER))


def is_bare_split(name: str) -> bool:
    """Such as `test`, `Final_Training` or `val_labels`, but not `test_tube`."""
    return bool(split_named(name)) and not decoration(name)


def is_opposite(name: str, other: str) -> bool:
    """As `invalid` is of `valid`."""
    return "".join(words(name)) in (negation + "".join(words(other)) for negation in _NEGATIONS)


@lru_cache(maxsize=4096)
def is_container(name: str) -> bool:
    """Such as `images` or `audio_files`."""
    return all(_says(word, _CONTAINER) for word in words(name)) and not all(map(str.isdigit, words(name)))


def is_batch(name: str) -> bool:
    """Such as `images`, `batch3`, `HAM10000_images_part_1` or `2024-05-01`."""
    numbered = re.search(rf"(^| )({_BATCH}) \d+$|^\d{{4}} \d\d \d\d$", " ".join(words(name)))
    return is_container(name) or bool(numbered)


def is_shard(name: str) -> bool:
    return re.search(r"(^| )(shard|chunk) \d+$", " ".join(words(name))) is not None


@lru_cache(maxsize=4096)
def fold_number(name: str) -> int | None:
    found = re.fullmatch(r"(?:.* )?(?:k?fold|cv|split) (\d{1,9})|(\d{1,9}) fold", " ".join(words(name)))
    return int(found[1] or found[2]) if found else None


def holds_tables(name: str) -> bool:
    """Such as `meta` or `annotations`."""
    return not decoration(name) and any(_says(word, _TABLES) for word in words(name) if not word.isdigit())


def is_aside(name: str) -> bool:
    """Such as `docs`, `seg_pred` or `train_old`: no rival to a split."""
    return is_container(name) or any(_says(word, _ASIDE) for word in words(name) if not word.isdigit())


def is_no_class(name: str) -> bool:
    """Such as `no_label`, `_unlabeled` or `Deleted Items`. `unknown`, `other` and `trash` are often true classes."""
    return _NO_CLASS.fullmatch("".join(words(name))) is not None


def is_placeholder(label: str) -> bool:
    """Such as `-1`, `unknown` or `images`, which stand where a test set hides its labels."""
    stand_ins = ("-1", "unknown", "unlabeled", "unlabelled", "none")
    return label.casefold() in stand_ins or is_batch(label) or bool(split_named(label))


def are_numbered(names: Collection[str]) -> bool:
    """Such as `actor_1` and `actor_2`, but not `class_1` and `class_2`."""
    stems = {words(name)[:-1] for name in names}
    return all(name[-1:].isdigit() for name in names) and len(stems) == 1 and not stems & {(), ("class",), ("label",)}


@lru_cache(maxsize=4096)
def says_mask(name: str) -> bool:
    """Such as `masks`, `GroundTruth` or `1_seg.png`."""
    return any(_says(word, _MASK) for word in words(name) if not word.isdigit())


def is_structural(name: str) -> bool:
    """Whether a folder of this name could be taken for something other than a class."""
    return bool(split_named(name)) or is_batch(name) or is_no_class(name) or fold_number(name) is not None


def _says(word: str, pattern: str) -> bool:
    return re.fullmatch(rf"({pattern})s?|\d+", word) is not None
