"""`train --like`: what the user said is kept, and everything else is chosen anew."""

import json
import shutil
from pathlib import Path

import pytest

import pgrl_mm
from pgrl_mm.data.decisions import fingerprint
from pgrl_mm.errors import PgrlError
from pgrl_mm.files import read_json, write_json
from pgrl_mm.settings import Settings
from pgrl_mm.workflows.configure import settings_like
from tests.helpers import ROOT, cli, write_classes

FIXTURES = ROOT / "tests" / "fixtures"
FINISHED = [f"format-{name}/audio" for name in ("1", "2", "2-released", "3", "4")]


def answer(file, **paths):
    answers = [
        {"answer": word, "class": Path(path).parent.name, "samples": {fingerprint(path): path}}
        for word, some in paths.items()
        for path in some
    ]
    Path(file).write_text(json.dumps({"format": 2, "answers": answers}))
    return file


def test_answers_add_up_and_the_record_says_what_was_asked_and_what_matched():
    write_classes(Path("data"), "image")
    quick = ("--defense", "none", "--epochs", 1, "--test", write_classes(Path("test"), "image", 2, seed=1))
    first = answer("first.json", remove=[f"data/ant/00{i}.png" for i in range(3)])
    cli("train", "--data", "data", *quick, "--decisions", first, "--out", "a")
    assert set(read_json(Path("a/run.json"))["asked"]) == {"data", "test", "defense", "epochs", "decisions"}
    answer("a/decisions.json", remove=["data/cat/040.png"])
    second = answer("second.json", remove=["data/bee/020.png", "test/ant/000.png"], undo=["data/ant/001.png"])
    cli("train", "--like", "a", "--decisions", second, "--out", "b")
    record = read_json(Path("b/run.json"))
    assert record["answers"] == {"matched": 4, "unused": 0, "unmatched": 1}
    assert record["like"]["accuracy"] == pgrl_mm.load("a").metrics["acc"] and record["settings"]["epochs"] == 1
    used = {name for entry in read_json(Path("b/decisions.used.json"))["answers"] for name in entry["samples"].values()}
    assert {Path(name).stem for name in used if name.startswith("data")} == {"000", "002", "020", "040"}


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"effort": "best"}, {"effort": "best", "backbone": "whisper-base", "fine_tune": 0.5}),
        ({"backbone": "whisper-base"}, {"backbone": "whisper-base", "fine_tune": 0.5}),
        ({"backbone": "tc-resnet"}, {"backbone": "tc-resnet"}),
    ],
)
def test_only_what_was_asked_and_still_applies_is_passed_on(runs, given, expected):
    record, asked = (
        read_json(runs["audio"].path / "run.json"),
        {"backbone": "whisper-base", "fine_tune": 0.5, "seed": 7},
    )
    write_json(Path("run.json"), record | {"asked": asked})
    assert settings_like(Path(), None, given) == Settings(seed=7, **expected)


def test_an_old_run_passes_on_none_of_its_defaults(caplog):
    settings = settings_like(FIXTURES / "format-2-released" / "in-a-repair", None, {})
    assert settings == Settings(data="<arrays>", modality="image", attack="pattern", poison_rate=0.15)
    assert "today's defaults" in caplog.text and "epochs" in caplog.text


@pytest.mark.parametrize("stored", FINISHED)
def test_a_run_of_each_format_is_trained_again(stored, folders):
    run, data = shutil.copytree(FIXTURES / stored, "run"), folders["audio"]
    sources = ("--data", data, "--test", data / "test", "--trusted", data / "trusted")
    cli("train", "--like", run, *sources, "--backbone", "tc-resnet", "--epochs", 1, "--out", "again")
    settings = read_json(Path("again/run.json"))["settings"]
    assert (settings["attack"], settings["reader_version"], settings["layout"]) == (["tone"], None, None)
    assert settings["learning_rate"] != 0.02


def test_the_readers_version_is_not_for_users(folders):
    with pytest.raises(PgrlError, match="reader_version is no setting"):
        pgrl_mm.train(folders["image"], reader_version=1)
