import csv
import io
import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile

import pgrl_mm
from pgrl_mm import PgrlError
from pgrl_mm.array_files import read_arrays, write_arrays
from pgrl_mm.evaluation.inference import Classifier, with_cached_features
from pgrl_mm.modalities.audio import sounds
from tests.helpers import CLASSES, FORMS, ROOT, arrays, cli, make_trainer
from tests.runs.with_flags import copy_with_flags, flags_that_split_a_class


def table(*arguments):
    return list(csv.DictReader(io.StringIO(cli("predict", *arguments).stdout)))


def test_flags_name_the_likeliest_group_and_change_no_answer(runs, folders, modality, caplog):
    plain, test = runs[modality], folders[modality] / "test"
    run, expected = copy_with_flags(plain, FORMS[modality].to_float(arrays(modality, 6, seed=1)[0]))
    rows, names = run.predict(test), [f"group {number}" if number else "" for number in expected]
    assert [row["flag"] for row in rows] == names
    assert [row | {"flag": ""} for row in rows] == plain.predict(test)

    assert [row["flag"] for row in table(run.path, test, "--flags")] == names
    assert "Flagged" not in caplog.text
    assert list(table(run.path, test)[0]) == ["path", "label", "confidence"]
    assert f"Flagged: {np.count_nonzero(expected)} of 18 answers" in caplog.text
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
    exact = Classifier(model, FORMS["image"], flags)
    probabilities = exact(x).probabilities
    monkeypatch.setattr(Classifier, "__call__", None)
    answers = with_cached_features(exact, trainer, network, x)
    assert answers.flags.tolist() == expected.tolist()
    np.testing.assert_allclose(answers.probabilities, probabilities, atol=0.02)


def test_a_run_without_flags_says_why(runs, folders, caplog):
    def reason(path):
        caplog.clear()
        assert {row["flag"] for row in table(path, folders["image"] / "test", "--flags")} == {""}
        return caplog.text

    assert "need a frozen, published network" in reason(runs["image"].path)
    assert runs["image"].metrics["flagged"] is None and runs["image"].evaluate()["asr_unflagged"] is None
    assert "a release that made none" in reason(ROOT / "tests" / "fixtures" / "format-3" / "image")
    record = Path(shutil.copytree(runs["image"].path, "run"), "run.json")
    record.write_text(record.read_text().replace('"pgrl-plus"', '"none"'))
    assert "only the defence pgrl-plus" in reason("run")


def test_damaged_flags_are_refused(runs):
    x = arrays("image", 6)[0]
    run, _ = copy_with_flags(runs["image"], FORMS["image"].to_float(x))
    good = read_arrays(run.path / "flags.npz")
    for cause, damaged in {
        "it has no biases": {name: array for name, array in good.items() if name != "biases"},
        "its kernels have the shape": good | {"kernels": good["kernels"][:, 1:]},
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
    assert list(table(run.path, test, "--top", 2)[0]) == ["path", "label", "confidence", "label_2", "confidence_2"]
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
    spans = [(0, 0.3), (0.3, 0.6), (0.6, 0.9), (0.7, 1)]
    assert [(row["start"], row["end"]) for row in rows] == [*spans, *spans, (0, 0.25)]
    assert [row["path"] for row in rows] == ["long.wav"] * 4 + ["other_rate.flac"] * 4 + ["short.wav"]
    alone = run.predict(np.stack([*clips, wave[-2400:]]))
    assert [row["confidence"] for row in rows[:4]] == pytest.approx([row["confidence"] for row in alone])
    assert [row["label"] for row in rows[:3]] == CLASSES and "Skipped broken.wav" in caplog.text
    assert [row["start"] for row in run.predict([clips[0], wave], windows=True)] == [0, 0, 0.3, 0.6, 0.7]
    assert list(table(run.path, "long.wav", "--windows")[0]) == ["path", "start", "end", "label", "confidence"]
    assert "classifies pictures" in cli("predict", runs["image"].path, "long.wav", "--windows", status=2).stderr
