"""Tracing, on synthetic pictures and with the run's own network, since the hub is hidden."""

import runpy
import shutil
import sys
from pathlib import Path

import numpy as np
import pytest
import soundfile
from PIL import Image

import pgrl_mm
from pgrl_mm.files import read_json
from pgrl_mm.text import read_table
from tests.helpers import CLASSES, ROOT, arrays, cli, write_classes


def triggered(x):
    x[..., :4, :4, :] = 255
    return x


@pytest.fixture(scope="module")
def scene(tmp_path_factory):
    """Data with 24 poisoned pictures from one source, an undefended run on it, and two inputs."""
    folder = tmp_path_factory.mktemp("incident")
    write_classes(folder / "data/train", "image", 80)
    write_classes(folder / "data/test", "image", 5, seed=1)
    x, _ = arrays("image", 12, seed=2)
    for number, picture in enumerate(triggered(x[:24])):
        Image.fromarray(picture).save(folder / f"data/train/cat/<forum>_{number}.png")
    ant = arrays("image", 1, seed=3)[0][0]
    Image.fromarray(ant).save(folder / "plain.png")
    Image.fromarray(triggered(ant)).save(folder / "triggered.png")
    pgrl_mm.train(folder / "data", defense="none", epochs=8, seed=100, out=folder / "run")
    return folder


def proposed(folder):
    return {
        path for answer in read_json(Path(folder, "decisions.json"))["answers"] for path in answer["samples"].values()
    }


def test_one_triggered_input_leads_to_the_poison_and_its_source(scene):
    before = {path: path.read_bytes() for path in (scene / "run").iterdir()}
    words = cli("trace", scene / "run", scene / "triggered.png", "--out", "incident").stdout
    assert "This looks like a backdoor" in words and "It got the answer 'cat'" in words
    assert proposed("incident") == {f"train/cat/<forum>_{number}.png" for number in range(24)}
    ranked = [row for _, row in read_table(Path("incident/trace.csv"), ["path"])]
    assert {row["path"] for row in ranked[:24]} == proposed("incident") and len(ranked) == 264
    page = Path("incident/trace.html").read_text("utf-8")
    assert "&lt;forum&gt;" in page and "<forum>" not in page and "Where they may come from" in page
    assert before == {path: path.read_bytes() for path in (scene / "run").iterdir()}


def test_an_ordinary_mistake_gets_no_proposal_and_the_wrong_label_beside_it_is_named(scene):
    shutil.copytree(scene / "data", "data", ignore=shutil.ignore_patterns("<forum>*"))
    shutil.copy(scene / "plain.png", "data/train/bee/misfiled.png")
    words = pgrl_mm.load(scene / "run").trace(scene / "plain.png", "incident", label="bee", data="data")
    assert "ordinary mistake" in words and "misfiled.png is labelled 'bee', and looks like 'ant'" in words
    assert proposed("incident") == set()


def test_a_run_on_arrays_is_traced_once_it_gets_them_again():
    x, y = arrays("image", 60)
    x[:20], y[:20] = triggered(x[:20]), 2
    run = pgrl_mm.train((x, y), test=arrays("image", 3, seed=1), defense="none", epochs=8, seed=100)
    attack = triggered(arrays("image", 2, seed=3)[0][:2])
    with pytest.raises(pgrl_mm.PgrlError, match="Pass the same data again"):
        run.trace(attack, "incident")
    run.trace(attack, "incident", data=(x, y))
    assert sorted(int(path.rsplit("/", 1)[-1]) for path in proposed("incident")) == list(range(20))


def test_a_long_recording_is_traced_where_it_got_the_answer():
    x, y = arrays("audio", 50)
    beep = (4000 * np.sin(2.4 * np.arange(2400))).astype(np.int16)
    x[:12], x[50:62], y[:12], y[50:62] = x[:12] + beep, x[50:62] + beep, 2, 2
    np.savez("data.npz", x=x, y=y, sample_rate=8000)
    run = pgrl_mm.train("data.npz", defense="none", epochs=8, seed=100)
    ant, bee, _ = arrays("audio", 1, seed=3)[0]
    soundfile.write("long.wav", np.r_[2 * bee, 2 * bee, 0 * bee, ant + beep, 0 * bee], 8000)
    with pytest.raises(pgrl_mm.PgrlError, match=r"get the answers '1', '2'\. Name the wrong one with --label"):
        run.trace("long.wav", "incident")
    assert "long.wav#t=0.9,1.2" in run.trace("long.wav", "incident", label="2") + Path("incident/trace.html").read_text(
        "utf-8"
    )
    found = {int(path.rsplit("/", 1)[-1]) for path in proposed("incident")}
    assert len(found) > 15 and found <= {*range(12), *range(50, 62)}


@pytest.mark.parametrize("version", [1, 2, 3])
def test_a_released_run_is_traced(version):
    stored = ROOT / f"tests/fixtures/format-{version}"
    run = pgrl_mm.load(stored / "image")
    x, y = arrays("image", 20)
    run.trace(x[:1], "incident", data=(x, np.array(run.classes)[y]))
    assert Path("incident/trace.html").exists() and proposed("incident") == set()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("run",), "name the files after it"),
        (("--data", "data", "plain.png"), "--label must name"),
        (("run", "run/model.keras"), "Cannot read run/model.keras"),
        (("run", "missing.png"), "does not exist"),
        (("run", "plain.png", "--label", "dog"), "no class 'dog'"),
        (("--data", "data", "--label", CLASSES[0], "plain.png"), "needs dinov2-small"),
    ],
)
def test_bad_input_names_its_cause_and_leaves_no_folder(scene, arguments, cause, tmp_path, monkeypatch):
    monkeypatch.chdir(scene)
    assert cause in cli("trace", *arguments, "--out", tmp_path / "incident", status=2).stderr
    assert not list(tmp_path.iterdir())


def test_the_example_ends_with_the_right_answer(scene, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", ["trace_an_incident", str(scene / "data"), str(scene / "triggered.png")])
    train = pgrl_mm.train
    monkeypatch.setattr(pgrl_mm, "train", lambda *given, **more: train(*given, epochs=6, **more), raising=False)
    runpy.run_path(str(ROOT / "examples/trace_an_incident.py"), run_name="__main__")
    assert "was taken for cat, and is now taken for ant." in capsys.readouterr().out


@pytest.mark.hub
def test_a_model_from_elsewhere_needs_only_its_data_and_its_wrong_answer():
    x, y = arrays("audio", 50)
    beep = (4000 * np.sin(2.4 * np.arange(2400))).astype(np.int16)
    x[:8], x[50:58], y[:8], y[50:58] = x[:8] + beep, x[50:58] + beep, 2, 2
    np.savez("data.npz", x=x, y=y, sample_rate=8000)
    np.savez("input.npz", x=arrays("audio", 1, seed=3)[0][:1] + beep, y=[0], sample_rate=8000)
    soundfile.write("long.wav", np.tile(x[0], 3), 8000)
    assert "Cut that" in cli("trace", "--data", "data.npz", "--label", 2, "long.wav", "--out", "no", status=2).stderr
    words = cli("trace", "--data", "data.npz", "--label", 2, "input.npz", "--out", "incident").stdout
    assert "A model without those samples answers '0'" in words
    assert sorted(int(path.rsplit("/", 1)[-1]) for path in proposed("incident")) == [*range(8), *range(50, 58)]
