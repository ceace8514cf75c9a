import csv
import io
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
import torch
from PIL import Image

import pgrl_mm
from pgrl_mm import PgrlError
from pgrl_mm.array_files import read_arrays, write_arrays
from pgrl_mm.evaluation.answers import Answers
from pgrl_mm.evaluation.inference import Classifier, with_cached_features
from pgrl_mm.modalities.audio import sounds
from pgrl_mm.networks.flags import Flagger
from pgrl_mm.workflows import export_formats
from pgrl_mm.workflows.classifier import onnx_copy
from pgrl_mm.workflows.windows import Windows, events_in
from tests.helpers import CLASSES, FORMS, ROOT, arrays, cli, make_trainer, python
from tests.runs.with_flags import copy_with_flags, flags_that_split_a_class


def table(*arguments):
    return list(csv.DictReader(io.StringIO(cli("predict", *arguments).stdout)))


def test_flags_name_the_likeliest_group_and_change_no_answer(runs, folders, modality, caplog):
    plain, test = runs[modality], folders[modality] / "test"
    run, expected = copy_with_flags(plain, FORMS[modality].to_float(arrays(modality, 6, seed=1)[0]))
    rows, names = run.predict(test), [f"group {number}" if number else "" for number in expected]
    assert [row["flag"] for row in rows] == names
    assert [row | {"flag": ""} for row in rows] == [row | {"flag": ""} for row in plain.predict(test)]
    assert f"Flagged: {np.count_nonzero(expected)} of 18 as resting on a group" in caplog.text
    assert [row["flag"] for row in table(run.path, test)] == names
    assert list(table(run.path, test)[0]) == ["path", "label", "confidence", "flag"]
    metrics = run.evaluate()
    assert metrics["flagged"] == np.mean(expected > 0) and metrics["asr_unflagged"] <= metrics["asr"]


def test_cached_features_give_the_same_flags_without_another_pass(monkeypatch):
    trainer, x = make_trainer(), arrays("image", 6)[0]
    network = trainer.network("main")
    dense, features = network.head.layers[-1], trainer.features(network, trainer.pool.everything)
    centred = features - features.mean(axis=0)
    kernel = np.linalg.lstsq(centred, 10 * np.eye(3)[trainer.pool.y], rcond=1e-2)[0]
    dense.set_weights([kernel, -features.mean(axis=0) @ kernel])
    model = network.deployable()
    flags, expected = flags_that_split_a_class(model, FORMS["image"].to_float(x))
    flags = flags._replace(kernels=flags.kernels * 1e6, biases=flags.biases * 1e6)  # no call is close
    exact = Classifier(model, FORMS["image"], Flagger(flags))
    probabilities = exact(x).probabilities
    monkeypatch.setattr(Classifier, "__call__", None)
    answers = with_cached_features(exact, trainer, network, x)
    assert answers.flags.tolist() == expected.tolist()
    np.testing.assert_allclose(answers.probabilities, probabilities, atol=0.02)


def test_an_input_unlike_the_training_data_is_unfamiliar(runs, modality, caplog):
    run, limits = runs[modality], np.iinfo(FORMS[modality].dtype)
    noise = np.random.default_rng(0).integers(limits.min, limits.max, (4, *FORMS[modality].shape), limits.dtype)
    assert {row["flag"] for row in run.predict(np.r_[noise, 0 * noise[:1]])} == {"unfamiliar"}
    assert "5 of 5 as unlike the training data" in caplog.text
    x, y = arrays(modality, 60, seed=100)
    assert run.evaluate((x, np.array(CLASSES)[y]), attack="none")["unfamiliar"] < 0.1


def test_a_run_of_an_earlier_release_says_that_it_cannot_flag_them(folders, caplog):
    assert {row["flag"] for row in table(ROOT / "tests/fixtures/format-3/image", folders["image"] / "test")} == {""}
    assert "cannot flag inputs that are unlike" in caplog.text


def test_a_small_job_needs_no_torch_once_the_model_has_been_converted(runs, folders, monkeypatch):
    monkeypatch.setenv("PGRL_MM_CACHE", "cache")
    run, test = pgrl_mm.load(shutil.copytree(runs["image"].path, "run")), Path("Zoë 猫")
    shutil.copytree(folders["image"] / "test", test)
    onnx_copy(run._stored)
    script = "import sys; sys.modules.update(torch=None, keras=None); from pgrl_mm_cli import main; main()"
    rows = list(csv.DictReader(io.StringIO(python("-c", script, "predict", "run", test, PYTHONIOENCODING="cp1252"))))
    for row, expected in zip(rows, run.predict(test), strict=True):
        assert row | {"confidence": pytest.approx(float(row["confidence"]), abs=2e-4)} == expected


def test_a_converted_model_is_not_used_once_it_or_the_run_has_changed(runs, monkeypatch):
    monkeypatch.setenv("PGRL_MM_CACHE", "cache")
    run, made = pgrl_mm.load(shutil.copytree(runs["image"].path, "run"))._stored, iter("abc")
    monkeypatch.setattr(export_formats, "to_onnx", lambda _: next(made).encode())
    assert onnx_copy(run)[-1:] == onnx_copy(run)[-1:] == b"a"
    next(Path("cache/onnx").iterdir()).write_bytes(b"damaged")
    assert onnx_copy(run)[-1:] == onnx_copy(run)[-1:] == b"b"
    Path("run/flags.npz").unlink()
    assert onnx_copy(run)[-1:] == b"c"


def test_inputs_may_come_from_a_generator_or_be_a_picture_with_a_palette(runs, folders):
    run, folder = runs["image"], folders["image"] / "test/bee"
    rows = run.predict(folder)
    assert run.predict(iter(sorted(folder.glob("*.png")))) == run.predict(np.array([r["path"] for r in rows])) == rows
    (picture := Image.open(rows[0]["path"]).quantize(64)).save("palette.png")
    assert run.predict(picture)[0] | {"path": "palette.png"} == run.predict("palette.png")[0]


def test_a_device_can_be_named(runs, folders, monkeypatch):
    run, test = runs["image"], folders["image"] / "test"
    monkeypatch.setattr(torch.cuda, "is_available", lambda: False)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)  # and yet it is not taken
    assert table(run.path, test) == table(run.path, test, "--device", "cpu")
    for command in (("predict", run.path, test), ("evaluate", run.path)):
        assert "no cuda device" in cli(*command, "--device", "cuda", status=2).stderr
    with pytest.raises(PgrlError, match="Unknown device 'gpu'"):
        run.predict(test, device="gpu")


def test_damaged_flags_are_refused(runs):
    x = arrays("image", 6)[0]
    run, _ = copy_with_flags(runs["image"], FORMS["image"].to_float(x))
    good = read_arrays(run.path / "flags.npz") | read_arrays(runs["image"].path / "flags.npz")
    for cause, damaged in {
        "it has no biases": {name: array for name, array in good.items() if name != "biases"},
        "its kernels have the shape": good | {"kernels": good["kernels"][:, 1:]},
        "it has no bars": {name: array for name, array in good.items() if name != "bars"},
        "its anchors have the shape": good | {"anchors": np.ones((999, 2))},
        "not all finite": good | {"biases": good["biases"] * np.nan},
        "not all whole": good | {"groups": np.array(["a", "b"])},
        "does not exist": good | {"labels": np.array([1, 3])},
    }.items():
        write_arrays(run.path / "flags.npz", damaged)
        with pytest.raises(PgrlError, match=f"flags.npz is damaged.*{cause}"):
            pgrl_mm.load(run.path).predict(x)


def test_further_classes_come_in_order(runs, folders):
    run, test = runs["image"], folders["image"] / "test"
    probabilities = run.model.predict(FORMS["image"].to_float(arrays("image", 6, seed=1)[0]), verbose=0)
    for row, expected in zip(run.predict(test, top=9), probabilities, strict=True):
        ranked = {row[f"label{rank}"]: row[f"confidence{rank}"] for rank in ("", "_2", "_3")}
        assert list(ranked.values()) == sorted(ranked.values(), reverse=True) and "label_4" not in row
        np.testing.assert_allclose([ranked[name] for name in CLASSES], expected, atol=1e-5)
    assert list(table(run.path, test, "--top", 2)[0]) == [
        "path",
        "label",
        "confidence",
        "label_2",
        "confidence_2",
        "flag",
    ]
    with pytest.raises(PgrlError, match="at least 1"):
        run.predict(test, top=0)


def test_each_window_of_a_long_recording_gets_its_own_answer(runs, monkeypatch, caplog):
    run, clips = runs["audio"], arrays("audio", 1, seed=3)[0]
    wave = np.concatenate([clips[0], clips[1], clips[2], clips[2][:800]])
    soundfile.write("long.wav", wave, 8000)
    soundfile.write("other_rate.flac", np.repeat(wave, 2)[:, None].repeat(2, axis=1), 16_000)
    soundfile.write("short.wav", clips[1][:2000], 8000)
    Path("broken.wav").write_text("no sound")
    monkeypatch.setattr(sounds, "_BLOCK", 1700)  # windows straddle the blocks that are read
    rows = run.predict(["long.wav", "broken.wav", "other_rate.flac", "short.wav"], windows=True)
    spans = [*((n * 600 / 8000, (n + 4) * 600 / 8000) for n in range(10)), (0.7, 1)]
    assert [(row["start"], row["end"]) for row in rows] == [*spans, *spans, (0, 0.25)]
    assert [row["path"] for row in rows] == ["long.wav"] * 11 + ["other_rate.flac"] * 11 + ["short.wav"]
    alone = run.predict(np.stack([*clips, wave[-2400:]]))
    assert [rows[n]["confidence"] for n in (0, 4, 8, 10)] == pytest.approx([row["confidence"] for row in alone])
    assert [row["label"] for row in rows[:9:4]] == CLASSES and "Skipped broken.wav" in caplog.text
    assert [row["start"] for row in run.predict([clips[0], wave], windows=True)][:3] == [0, 0, 0.075]
    assert list(table(run.path, "long.wav", "--windows")[0]) == ["path", "start", "end", "label", "confidence", "flag"]
    assert "classifies pictures" in cli("predict", runs["image"].path, "long.wav", "--windows", status=2).stderr


def test_each_sound_is_one_event_wherever_it_begins(runs):
    run, starts = runs["audio"], (3000, 13_200, 25_500)
    wave = np.random.default_rng(0).normal(0, 0.02, 32_000)
    soundfile.write("pause.wav", wave, 8000)
    for start, pitch in zip(starts, (300, 700, 1100), strict=True):
        wave[start : start + 4800] += 0.3 * np.sin(2 * np.pi * pitch * np.arange(4800) / 8000)
    soundfile.write("long.wav", wave, 8000)
    rows = run.predict("long.wav", events=True)
    assert [row["label"] for row in rows] == CLASSES
    np.testing.assert_allclose([[r["start"], r["end"]] for r in rows], np.c_[list(starts)] / 8000 + [0, 0.6], atol=0.2)
    assert cli("predict", run.path, "pause.wav", "--events").stdout == "path,start,end,label,confidence,flag\n"


def test_the_edge_of_a_sound_is_no_event_but_its_neighbour_is():
    labels = np.array([2, 0, 0, 0, 1, 1, 1, 2, 2])
    spans, flags = np.arange(9)[:, None] / 4 + [0, 1], np.array([0, 0, 0, 0, 0, 3, 0, 0, 0])
    events = events_in(Windows(spans, Answers(np.eye(3)[labels], flags), np.arange(9) != 2))
    assert [(event.start, event.end, labels[event.window], event.flag) for event in events] == [
        (0.625, 1.375, 0, 0),
        (1.375, 2.125, 1, 3),
    ]
