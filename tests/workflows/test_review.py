"""poison, pick-trusted and clean."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

import pgrl_mm
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.reporting.previews import preview
from tests.helpers import cli, python, write_classes


def contents(folder):
    return {
        path.relative_to(folder).as_posix(): path.read_bytes() for path in Path(folder).rglob("*") if path.is_file()
    }


def rows_of(path):
    with open(path, newline="") as stream:
        return list(csv.DictReader(stream))


def test_a_poisoned_copy_is_lossless_and_gives_every_metric(folders, runs, modality):
    attack = runs[modality].metrics["attacks"][0]["attack"]
    cli("poison", "--data", folders[modality], "--attack", attack, "--poison-rate", "0.2", "--out", "copy")
    manifest = rows_of("copy/poison.csv")
    poisoned = [row for row in manifest if row["role"] == "poison"]
    assert len(poisoned) == 12
    assert all(Path(row["path"]).stem.isdigit() for row in manifest)
    numbers = sorted(int(Path(row["path"]).stem) for row in poisoned)
    assert numbers[-1] - numbers[0] > 30
    form = runs[modality]._stored.form
    for row in manifest:
        copy, source = (
            form.decode(str(path))[0] for path in (Path("copy", row["path"]), folders[modality] / row["source"])
        )
        assert np.array_equal(copy, source) == (row["role"] == "clean")

    metrics = pgrl_mm.train("copy", epochs=2).metrics
    assert (metrics["asr_n"], metrics["tpr_n"], metrics["fpr_n"]) == (12, 12, 48)
    on_copy = json.loads(cli("evaluate", runs[modality].path, "--data", "copy", "--attack", "none", "--json").stdout)
    assert on_copy["attacks"] == runs[modality].metrics["attacks"]
    assert (
        "not empty" in cli("poison", "--data", folders[modality], "--attack", attack, "--out", "copy", status=2).stderr
    )


def test_picked_candidates_become_a_trusted_set(modality, tmp_path):
    write_classes(tmp_path / "data", modality)
    assert "NOT verified" in cli("pick-trusted", "--data", "data", "--per-class", "4", "--out", "picked").stdout
    assert "not yet verified" in Path("picked/index.html").read_text()
    picked = sorted(Path("picked").glob("*/*"))
    assert len(picked) == 12
    assert all(path.read_bytes() == Path("data", *path.parts[1:]).read_bytes() for path in picked)
    moved = picked[0].rename(Path("picked/bee", picked[0].name))
    run = pgrl_mm.train("data", trusted="picked", test="data", epochs=1)
    reasons = {row["path"]: (row["suspect"], row["reason"]) for row in run.suspects}
    assert len(reasons) == 60
    assert list(reasons.values()).count((False, "trusted")) == 11
    assert reasons[f"ant/{moved.name}"] == (True, "the trusted set gives it another label")


def test_inaudible_energy_is_pointed_out():
    form, time = AudioFormat(sample_rate=44_100, length=8000), np.arange(8000) / 44_100
    voice, tone = (0.2 * np.sin(2 * np.pi * hertz * time) for hertz in (300, 21_000))
    assert preview(form.to_stored(voice), form).warning == ""
    assert preview(form.to_stored(voice + tone), form).warning == "50% of the energy is too high to hear"


@pytest.mark.parametrize(
    ("encoding", "delimiter", "yes", "no"),
    [("utf-8", ",", "1", "0"), ("utf-16", "\t", "TRUE", "FALSE"), ("utf-8-sig", ";", "1,0", "0,0")],
)
def test_clean_honours_edits_and_leaves_the_source_alone(folders, runs, encoding, delimiter, yes, no):
    shutil.copytree(runs["image"].path, "run")
    before, rows = contents(folders["image"]), rows_of("run/suspects.csv")
    dropped = {"train/ant/003.png", "train/cat/041.png"}
    with open("run/suspects.csv", "w", encoding=encoding, newline="") as stream:
        writer = csv.DictWriter(stream, list(rows[0])[::-1], delimiter=delimiter)
        writer.writeheader()
        writer.writerows(row | {"suspect": yes if row["path"] in dropped else no} for row in reversed(rows))
    cli("clean", "run", "--out", "cleaned")
    assert contents("cleaned") == {path: content for path, content in before.items() if path not in dropped}
    assert "inside the data" in cli("clean", "run", "--out", folders["image"] / "out", status=2).stderr
    assert contents(folders["image"]) == before


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("train/ant/000.png,maybe", "line 2: suspect must be 0 or 1"),
        ("../secret.png,0", "lacks"),
        ("train/ant/000.png,0", "only 1 of 60"),
    ],
)
def test_clean_refuses_an_unclear_table(runs, row, message):
    shutil.copytree(runs["image"].path, "run")
    Path("run/suspects.csv").write_text(f"path,suspect\n{row}\n")
    assert message in cli("clean", "run", "--out", "cleaned", status=2).stderr
    assert not Path("cleaned").exists()


def test_a_manifests_labels_cannot_leave_the_output_folder():
    # Relative, since the names decide which samples are held out.
    files = sorted(write_classes(Path("data"), "image", 2).glob("*/*"))
    Path("m.csv").write_text("path,label\n" + "".join(f"{file},../{file.parent.name}\n" for file in files))
    cli("pick-trusted", "--data", "m.csv", "--out", "out/picked")
    assert [path.name for path in Path("out").iterdir()] == ["picked"]
    assert len(list(Path("out/picked").glob("*/*.png"))) == 3


def test_awkward_labels_survive_every_copy(tmp_path):
    labels = {"ant": "T-shirt/top", "bee": "Zoë", "cat": "zoë"}
    files = sorted(write_classes(tmp_path / "data", "image").glob("*/*"))
    Path("m.csv").write_text("path,label\n" + "".join(f"{f},{labels[f.parent.name]}\n" for f in files), "utf-8")
    cli("pick-trusted", "--data", "m.csv", "--per-class", "3", "--out", "picked")
    cli("poison", "--data", "m.csv", "--trusted", "picked", "--attack", "pattern", "--target", "zoë", "--out", "copy")
    run = pgrl_mm.train("copy", defense="none", epochs=1)
    assert (run.classes, run.metrics["attacks"][0]["target"]) == (list(labels.values()), "zoë")

    ascii_locale = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    python("-m", "pgrl_mm_cli", "clean", run.path, "--out", "cleaned", "--force", **ascii_locale)
    assert contents("cleaned") == contents("copy")
    assert run.evaluate("cleaned")["attacks"] == run.metrics["attacks"]


def test_clean_names_an_option_that_it_has(runs):
    shutil.copytree(runs["image"].path, "run")
    table = Path("run/suspects.csv")
    table.write_bytes("Vérifié\n".encode("cp1252") + table.read_bytes())
    assert "--encoding cp1252" in cli("clean", "run", "--out", "cleaned", status=2).stderr
    cli("clean", "run", "--out", "cleaned", "--encoding", "cp1252", "--set", "layout=splits")
