import inspect
import os
import shutil
import sys
import unicodedata

import numpy as np
import pytest

from pgrl_mm.data.class_folders import ClassFolders, copy_entry
from pgrl_mm.data.dataset import load_dataset, plan_dataset, require_trusted_classes
from pgrl_mm.data.sources.layouts import speaker_split
from pgrl_mm.data.sources.lookup import open_source
from pgrl_mm.errors import PgrlError
from pgrl_mm.settings import Settings
from tests.helpers import FORMS, write_classes, write_dataset


def load(folder, **values):
    settings = Settings(data=str(folder), **values)
    return load_dataset(plan_dataset(settings), FORMS["image"], settings)


def test_clutter_links_nesting_and_odd_names_change_nothing(tmp_path):
    root = write_dataset(tmp_path / "data", "image")
    before, ant = load(root), root / "train" / "ant"
    for junk in (
        ".DS_Store",
        "._000.png",
        "Thumbs.db",
        ".ipynb_checkpoints/0.png",
        "../__MACOSX/ant/0.png",
        "../_background_noise_/0.png",
    ):
        (ant / junk).parent.mkdir(parents=True, exist_ok=True)
        (ant / junk).write_bytes(b"junk")
    (root / "train" / "aardvark").mkdir()
    (ant / "000.png").rename(ant / "000 ünï.PNG")
    (ant / "001 nested").mkdir()
    (ant / "001.png").rename(ant / "001 nested" / "a.png")
    (ant / "002.png").rename(tmp_path / "away.png")
    (ant / "002.png").symlink_to(tmp_path / "away.png")
    (ant / "loop").symlink_to(root / "train")
    after = load(root)
    assert (after.classes, after.skipped) == (before.classes, [])
    assert np.array_equal(after.train.x, before.train.x)
    assert "'aardvark'" in after.notes[0]


def test_folders_nest_deeper_than_python_recurses(tmp_path):
    folder = write_classes(tmp_path / "data", "image", 1) / "ant"
    for _ in range(150):
        (folder := folder / "d").mkdir()
    (tmp_path / "data/ant/000.png").rename(folder / "deep.png")
    limit = sys.getrecursionlimit()
    sys.setrecursionlimit(len(inspect.stack(0)) + 120)
    try:
        entry = open_source("data").entries()[0]
        copy = copy_entry(entry, tmp_path / "out", FORMS["image"], ClassFolders(["ant"]))
    finally:
        sys.setrecursionlimit(limit)
    assert copy == tmp_path / "out/ant/deep.png"


def test_classes_match_by_name_whatever_their_position_or_unicode_form(tmp_path):
    root = write_dataset(tmp_path / "data", "image", classes=["a", "b", "é"])
    shutil.rmtree(root / "trusted" / "a")
    (root / "trusted" / "é").rename(root / "trusted" / unicodedata.normalize("NFD", "é"))
    dataset = load(root)
    assert set(dataset.trusted.y) == {1, 2}
    with pytest.raises(PgrlError, match="no sample of 'a'"):
        require_trusted_classes(dataset)


def test_an_unknown_test_class_suggests_the_nearest(tmp_path):
    root = write_dataset(tmp_path / "data", "image")
    (root / "test" / "cat").rename(root / "test" / "Cats")
    with pytest.raises(PgrlError, match=r"'Cats'.*Did you mean 'cat'"):
        load(root)


def test_unreadable_files_are_skipped_until_they_are_too_many(tmp_path):
    root = write_dataset(tmp_path / "data", "image")
    (root / "train/ant/000.png").write_bytes(b"")
    (root / "train/ant/gone.png").symlink_to("nowhere")
    os.mkfifo(root / "train/ant/pipe.png")
    dataset = load(root)
    assert [row["path"] for row in dataset.skipped] == [f"train/ant/{name}.png" for name in ("000", "gone", "pipe")]
    assert len(dataset.train) == len(dataset.train.x) == 59
    with pytest.raises(PgrlError, match="3 of 62 training samples cannot be read"):
        load(root, max_unreadable=0.01)


def test_a_test_split_is_held_out_with_a_warning(tmp_path):
    dataset = load(write_classes(tmp_path / "data", "image"))
    assert np.bincount(dataset.test.y).tolist() == [2, 2, 2]
    assert not set(dataset.test.paths) & set(dataset.train.paths)
    assert "may be poisoned too" in dataset.notes[0]


def test_limit_is_stratified_and_seeded(folders):
    first, again, other = (load(folders["image"], limit=31, seed=seed).train for seed in (0, 0, 1))
    assert sorted(np.bincount(first.y)) == [10, 10, 11]
    assert first.paths == again.paths != other.paths


def test_trusted_samples_are_recognised_in_the_training_set(tmp_path):
    root = write_dataset(tmp_path / "data", "image")
    shutil.copy(root / "train/ant/000.png", root / "trusted/ant/same.png")
    shutil.copy(root / "train/ant/001.png", root / "trusted/bee/moved.png")
    assert load(root).verified_labels[:3].tolist() == [0, 1, -1]


def test_speech_commands_splits_by_list_files_or_else_by_speaker(tmp_path):
    root = write_classes(tmp_path / "words", "audio")
    for number, file in enumerate(sorted(root.glob("*/*.wav"))):
        file.rename(file.with_name(f"{number % 20:08x}_nohash_0.wav"))
    splits = open_source(root, to_train_on=True).splits
    speakers = [{entry.path.split("/")[1] for entry in entries} for entries in splits.values()]
    assert len(speakers) > 1
    assert sum(map(len, speakers)) == 20
    assert list(open_source(root).splits) == ["train"]
    (root / "testing_list.txt").write_bytes(b"ant/00000003_nohash_0.wav\r\n")
    assert [entry.path for entry in open_source(root).splits["test"]] == ["ant/00000003_nohash_0.wav"]


def test_the_speaker_hash_matches_the_official_lists():
    names = ("bb05582b_nohash_3.wav", "a69b9b3e_nohash_0.wav", "00176480_nohash_0.wav")
    assert [speaker_split(name) for name in names] == ["test", "val", "train"]
