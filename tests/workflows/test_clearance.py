"""What `export`, `clean` and `predict` do with a run that is not fit to deploy."""

import shutil
from pathlib import Path

import pytest

import pgrl_mm
from tests.helpers import cli, write_classes
from tests.reporting.staged import POISON, decide, train_staged, write_data


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unfit")
    data = write_data(folder / "data")
    train_staged(data, out=folder / "review")
    train_staged(data, "left out", remains=True, out=folder / "stop")
    return folder


def names(folder):
    return {path.name for path in Path(folder).rglob("*.png")}


@pytest.mark.parametrize("advice", ["review", "stop"])
def test_it_is_refused_unless_forced(scene, advice, caplog):
    run = pgrl_mm.load(scene / advice)
    assert run.metrics["advice"] == advice
    for command, out in (("export", "model.keras"), ("clean", "copy")):
        assert "Next: pgrl-mm" in cli(command, run.path, "--out", out, status=3).stderr
        with pytest.raises(pgrl_mm.PgrlError, match="force=True"):
            getattr(run, command)(out)
        assert not Path(out).exists()
        cli(command, run.path, "--out", out, "--force")
        assert Path(out).exists()
    caplog.clear()
    run.predict(scene / "data/test")
    assert run.metrics["reason"] in caplog.text


def test_answers_lift_the_refusal_only_as_far_as_they_settle_the_doubt(scene):
    data, poison = scene / "data", {Path(path).name for path in POISON}
    run = pgrl_mm.load(shutil.copytree(scene / "review", "run"))
    cli("clean", "run", "--decisions", decide(data, planted=POISON[1:]), "--out", "copy", status=3)
    cli("clean", scene / "stop", "--decisions", decide(data, planted=POISON), "--out", "copy", status=3)

    decide(data, planted=POISON).replace("run/decisions.json")
    cli("export", "run", "--out", "model.keras", status=3)  # the model has learned them
    run.clean("without")
    assert names("without/train") == names(data / "train") - poison

    decide(data, keep=POISON).replace("run/decisions.json")
    cli("export", "run", "--out", "model.keras")
    run.clean("with")
    assert names("with/train") == names(data / "train")


def test_a_held_out_file_that_was_answered_remove_is_not_copied():
    data = write_classes(Path("data/all"), "image", 20)
    removed = sorted(path.relative_to("data").as_posix() for path in data.glob("*/*"))[::2]
    run = pgrl_mm.train(data, decisions=decide(data.parent, remove=removed), defense="none", test_share=0.3, epochs=6)
    assert {f"all/{path}" for path in run._stored.record["held_out"]} & set(removed)
    run.clean("copy", force=True)
    assert names("copy") == names(data) - {Path(path).name for path in removed}


def test_moved_data_is_evaluated_on_what_was_held_out():
    run = pgrl_mm.train(write_classes(Path("data"), "image", 20), defense="none", epochs=1)
    assert run.evaluate(Path("data").rename("moved"))["acc_n"] == run.metrics["acc_n"] < 60
