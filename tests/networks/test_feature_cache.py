import os
import sqlite3
from contextlib import closing

import numpy as np
import pytest

from pgrl_mm.networks import feature_cache
from pgrl_mm.networks.feature_cache import FeatureCache

WIDTH = 500


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.setenv("PGRL_MM_CACHE", str(tmp_path / "cache"))
    return tmp_path / "cache/features"


def computed(numbers, layers="a", width=WIDTH):
    """Pass one sample for each number through a new cache, and tell which had to be computed."""
    samples, asked = np.array([[number, 7] for number in numbers], np.uint8), []

    def compute(some):
        asked.extend(some[:, 0].tolist())
        return some[:, :1] + np.arange(width, dtype=np.float16)

    rows = FeatureCache(layers, width).through(samples, compute)
    np.testing.assert_array_equal(rows, (samples[:, :1] + np.arange(width)).astype(np.float16), strict=True)
    return asked


def size_of(folder):
    return sum(path.stat().st_size for path in folder.iterdir())


def test_a_sample_is_found_by_its_content_in_any_order_and_company():
    assert computed([1, 2, 3]) == [1, 2, 3]
    assert computed([3, 4, 1, 1]) == [4]
    assert computed([4, 2]) == []


def test_other_layers_share_nothing():
    computed([1, 2])
    assert computed([1, 2], "b") == [1, 2]
    assert computed([1, 2]) == []


def test_a_row_that_is_too_short_is_computed_again_and_a_longer_one_serves():
    computed([1], width=3)
    assert computed([1]) == [1]
    assert computed([1], width=3) == []


def test_the_layers_that_were_used_longest_ago_make_room(folder, monkeypatch):
    for age, layers in enumerate("ab"):
        computed(range(100), layers)
        os.utime(folder / f"{layers}.sqlite", (age, age))
    monkeypatch.setattr(feature_cache, "MAX_BYTES", 1.4 * size_of(folder))
    assert computed([0], "a") == []
    for start in range(0, 100, 10):
        computed(range(start, start + 10), "c")
        assert size_of(folder) <= feature_cache.MAX_BYTES
    assert sorted(path.stem for path in folder.iterdir()) == ["a", "c"]
    assert computed(range(100), "c") == []


def test_a_set_that_is_too_large_keeps_its_first_samples(folder, monkeypatch):
    monkeypatch.setattr(feature_cache, "MAX_BYTES", 100_000)
    for start in range(0, 200, 10):
        computed(range(start, start + 10))
    assert size_of(folder) <= 1.1 * feature_cache.MAX_BYTES  # SQLite adds a little to the last rows
    assert computed([0, 199]) == [199]


@pytest.mark.parametrize(
    "damage", [lambda content: b"no database" * 99, lambda content: content[: len(content) // 2], lambda content: b""]
)
def test_a_damaged_file_is_replaced(damage, folder):
    computed(range(50))
    (folder / "a.sqlite").write_bytes(damage((folder / "a.sqlite").read_bytes()))
    assert computed(range(50)) == list(range(50))
    assert computed(range(50)) == []


@pytest.mark.parametrize("blocked", ["the folder", "the file"])
def test_a_cache_that_cannot_be_written_is_passed_over(blocked, folder):
    # Permissions would not stop root.
    folder.parent.touch() if blocked == "the folder" else (folder / "a.sqlite").mkdir(parents=True)
    assert computed([1, 2]) == computed([1, 2]) == [1, 2]


@pytest.mark.parametrize(
    "change",
    [
        "UPDATE rows SET row = zeroblob(length(row)) WHERE rowid = 2",
        "UPDATE rows SET row = (SELECT row FROM rows WHERE rowid = 1) WHERE rowid = 2",
        "UPDATE rows SET row = 7 WHERE rowid = 2",
    ],
)
def test_a_row_that_was_changed_is_computed_again_with_a_notice(change, folder, caplog):
    computed([1, 2, 3])
    with closing(sqlite3.connect(folder / "a.sqlite")) as database, database:
        database.execute(change)
    assert computed([1, 2, 3]) == [2]
    assert "a.sqlite have changed" in caplog.text
    assert computed([1, 2, 3]) == []


def test_the_rows_of_other_layers_do_not_pass_under_a_new_name(folder):
    computed([1, 2])
    (folder / "a.sqlite").rename(folder / "b.sqlite")
    assert computed([1, 2], "b") == [1, 2]


def test_a_full_disk_is_named_once(monkeypatch, caplog):
    connect = sqlite3.connect

    def on_a_small_disk(*arguments, **options):
        database = connect(*arguments, **options)
        database.execute("PRAGMA max_page_count = 8")
        return database

    monkeypatch.setattr(sqlite3, "connect", on_a_small_disk)
    assert computed(range(100)) == list(range(100))
    assert caplog.text.count("PGRL_MM_CACHE") == 1


def test_the_folder_is_not_scanned_at_every_write(monkeypatch):
    scans = []
    monkeypatch.setattr(feature_cache, "prune", lambda *arguments, keep: scans.append(keep) or 0)
    cache = FeatureCache("a", WIDTH)
    for number in range(20):
        cache.through(np.array([[number]], np.uint8), lambda some: np.zeros((1, WIDTH)))
    assert len(scans) == 1
