import os
from pathlib import Path

from pgrl_mm.data.pruning import prune
from pgrl_mm.files import SCRATCH_PREFIX
from tests.data.trees import write


def store(name, used=None):
    """Ten bytes, last used at that time or else now."""
    write(f"cache/{name}", bytes(10))
    os.utime(f"cache/{name.partition('/')[0]}", (used, used) if used else None)


def test_the_least_recently_used_go_with_their_records():
    for used, name in enumerate(("a.bin", "b/0.png", "c.bin", "d.bin", "kept.bin"), 1):
        store(name, used)
    store("a.json")
    assert prune(Path("cache"), 25, keep=Path("cache/kept.bin")) == 20
    assert sorted(os.listdir("cache")) == ["c.bin", "d.bin", "kept.bin"]


def test_what_may_be_in_use_stays_and_what_was_abandoned_goes():
    for name in ("folder/0.png", f"{SCRATCH_PREFIX}new.bin", "a.sqlite-journal"):
        store(name)
    store(f"{SCRATCH_PREFIX}old.bin", 1)
    assert prune(Path("cache"), 1000) == prune(Path("cache"), 0) == 30
