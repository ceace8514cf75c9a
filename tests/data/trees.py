"""Folders written from a few words, for tests that list files but do not decode them."""

from collections import Counter
from pathlib import Path

from pgrl_mm.data.dataset import plan_dataset
from pgrl_mm.settings import Settings

LABELS = ("cat", "dog", "dog")  # of the files 0, 1 and 2
PETS = {"cat": 1, "dog": 2}


def tree(*folders, tables=None):
    """Each folder gets the files 0, 1 and 2. One that ends in `/*` gets them in class folders."""
    for folder in folders:
        for i, label in enumerate(LABELS):
            name = folder.format(i) if "{" in folder else f"{folder.replace('*', label)}/{i}.png"
            write(f"root/{name}", "")
    for name, content in (tables or {}).items():
        write(f"root/{name}", content)
    return Path("root")


def write(name, content):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())


def rows(header, pattern):
    """In the pattern, `{i}` is the file's number, `{label}` its class, `{k}` and `{not_k}` that class as a bit."""
    lines = [
        pattern.format(i=i, label=label, k=int(label == "dog"), not_k=int(label == "cat"))
        for i, label in enumerate(LABELS)
    ]
    return "\n".join([header, *lines] if header else lines) + "\n"


def planned(data="root", **settings):
    return plan_dataset(Settings(data=str(data), **settings))


def counted(data="root", **settings):
    splits = planned(data, **settings).listing.splits
    assert all(Path(entry.content).is_file() for entries in splits.values() for entry in entries)
    return {split: dict(Counter(entry.label for entry in entries)) for split, entries in splits.items()}
