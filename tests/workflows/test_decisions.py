"""How `train` and `clean` obey a decisions file."""

import json
import os
import shutil
from pathlib import Path

import pytest

import pgrl_mm
from pgrl_mm.data.decisions import Decisions
from pgrl_mm.errors import PgrlError
from pgrl_mm.workflows.clean import write_cleaned_copy
from tests.helpers import arrays, cli, write_classes, write_dataset
from tests.reporting.staged import POISON, decide, suspects, write_data

QUICK = {"epochs": 8, "seed": 100}


def files_under(folder, pattern="*/*"):
    return {path.relative_to(folder).as_posix() for path in Path(folder).glob(pattern)}


def test_a_group_that_was_vouched_for_is_not_accused_again():
    data = write_data(Path("data"))
    decisions = decide(data, keep=POISON)
    cli("train", "--data", data, "--decisions", decisions, "--epochs", 8, "--fail-on-attack", "--out", "r")
    run = pgrl_mm.load("r")
    assert (run.metrics["verdict"]["grade"], run.metrics["verdict"]["advice"]) == ("none found", "deploy")
    assert not suspects(run) & set(POISON)
    assert Decisions.read(Path("r/decisions.used.json")) == Decisions.read(decisions).merged()


def test_a_changed_label_is_trained_on_and_travels_into_the_cleaned_copy(folders):
    data, moved = folders["image"], "train/ant/003.png"
    decisions = decide(
        data, relabel=[(moved, "cat")], planted=["train/bee/020.png"], false_labels=["train/bee/021.png"]
    )
    run = pgrl_mm.train(data, decisions=decisions, defense="none", epochs=1)
    assert [(row["label"], row["reason"]) for row in run.suspects if row["path"] == moved] == [("cat", "trusted")]
    assert suspects(run) == {"train/bee/020.png", "train/bee/021.png"}
    run.clean("cleaned")
    assert files_under("cleaned/train") ^ files_under(data / "train") == {
        "ant/003.png",
        "cat/003.png",
        "bee/020.png",
        "bee/021.png",
    }
    with pytest.raises(PgrlError, match="to the class 'dog', which the data lacks"):
        run.clean("other", decisions=decide(data, relabel=[(moved, "dog")]))


def test_answers_that_empty_a_class_are_pointed_out(folders, runs):
    data = folders["image"]
    ants = sorted(files_under(data, "train/ant/*"))
    assert "no training sample of 'ant'" in runs["image"].clean("cleaned", decisions=decide(data, remove=ants))
    with pytest.raises(PgrlError, match="remove every sample of 'ant'"):
        pgrl_mm.train(data, decisions="decisions.json", defense="none", epochs=1)
    run = pgrl_mm.train(data, decisions=decide(data, planted=ants), defense="none", epochs=1)
    assert "leave no sound sample of 'ant'" in run.summary()


def test_after_files_are_added_no_sample_is_in_two_splits_and_no_removed_one_is_left():
    data = write_classes(Path("data/all"), "image", 30)
    run = pgrl_mm.train(data, defense="none", epochs=1, test_share=0.3)
    names = sorted(files_under(data))
    decisions = decide(data.parent, keep=[f"all/{n}" for n in names[::2]], remove=[f"all/{n}" for n in names[1::2]])
    for path in write_classes(Path("more"), "image", 3, seed=9).glob("*/*"):
        shutil.copyfile(path, data / path.parent.name / f"0-{path.name}")
    run.clean("cleaned", decisions=decisions)
    train, test = files_under("cleaned/train"), files_under("cleaned/test")
    assert test and not train & test and (train | test) & set(names) == set(names[::2])
    again = pgrl_mm.train(data, decisions=decisions, defense="none", epochs=1, test_share=0.3).summary()
    assert "about data that is not trained on" in again and "gone" not in again


def test_arrays_in_another_order_are_not_cleaned():
    x, y = arrays("image")
    run = pgrl_mm.train((x, y), defense="none", epochs=1)
    with pytest.raises(PgrlError, match="not in the order"):
        write_cleaned_copy(run._stored, Path("cleaned"), (x[::-1], y[::-1]))
    write_cleaned_copy(run._stored, Path("cleaned"), (x, y))
    assert len(files_under("cleaned", "*/*/*")) == 60


def test_answers_follow_a_sample_through_renaming_and_new_data_but_not_into_another_class(modality):
    data = write_dataset(Path("data"), modality)
    first, second, moved = (
        path.relative_to(data) for path in (*sorted(data.glob("train/ant/*"))[:2], min(data.glob("train/bee/*")))
    )
    decisions = decide(data, remove=map(str, (first, second, moved)))
    os.rename(data / first, data / first.with_stem("renamed"))
    os.rename(data / moved, data / "train/cat" / moved.name)
    os.rename(min(data.glob("test/cat/*")), data / "train/cat" / f"new{first.suffix}")
    for split in data.iterdir():
        os.rename(split / "ant", split / "insect")
    run = pgrl_mm.train(data, decisions=decisions, defense="none", epochs=1, seed=7)
    assert suspects(run) == {f"train/insect/{name}" for name in (f"renamed{first.suffix}", second.name)}
    assert (
        f"1 decision matches no training sample, because it is gone, changed, or in another class now: {str(moved)!r}"
        in run.summary()
    )


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_an_editor_is_read_with_its_remarks(encoding):
    answer = {"answer": "keep", "class": "Zoë", "samples": {"0": "a"}, "why": "checked"}
    content = {"format": 1, "answers": [answer | {"score": float("nan")}]}
    Path("decisions.json").write_text(json.dumps(content, ensure_ascii=False), encoding)
    assert Decisions.read(Path("decisions.json")).to_json() == {"format": 1, "answers": [answer]}


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format": 1, "answ', "missing or damaged"),
        pytest.param("[" * 100_000, "nested too deeply", id="nested"),
        ('{"format": 2, "answers": [{"answer": "relabel", "class": "ant"}]}', 'needs the new "label"'),
        ('{"answers": []}', "not a decisions file"),
        ('{"format": 3}', "newer than this"),
        ('{"format": 1, "answers": [{"answer": "maybe"}]}', 'answer 1 needs an "answer"'),
        ('{"format": 1, "answers": [{"answer": "keep", "class": "ant", "samples": ["a"]}]}', 'needs "samples"'),
    ],
)
def test_a_damaged_file_is_refused_before_anything_is_written(folders, text, cause):
    Path("decisions.json").write_text(text)
    assert (
        cause
        in cli("train", "--data", folders["image"], "--decisions", "decisions.json", "--out", "r", status=2).output
    )
    assert not Path("r").exists()


def test_wrong_labels_and_leaks_are_listed_and_accuse_nobody(modality):
    (x, y), (test_x, test_y) = arrays(modality, 60), arrays(modality, 5, seed=1)
    y[3], x[70] = 2, x[10]
    test_x[:2] = x[20:22] * 0.9
    run = pgrl_mm.train((x, y), test=(test_x, test_y), sample_rate=8000, **QUICK)
    wrong, twins = ((run.path / name).read_text().splitlines()[1:] for name in ("wrong_labels.csv", "duplicates.csv"))
    # The stand-in network has learned from the data, and may have memorised a wrong label that no twin contradicts.
    assert {line.split("/")[-1].rsplit(",", 1)[0] for line in wrong} - {"3,2,0"} == {"70,1,0"}
    assert [line.split(",")[-2:] for line in twins] == [["train", "1"], ["test", "0"], ["test", "0"]]
    assert (run.metrics["leaked_n"], run.metrics["acc_without_leaks"], suspects(run)) == (2, 1, set())
    assert "as 2 have a twin in training" in run.summary()
    assert "as 2 have a twin in training" in run.report().read_text("utf-8")
