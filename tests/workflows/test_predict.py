import csv
import io
import shutil
from pathlib import Path

import numpy as np
import pytest

import pgrl_mm
from pgrl_mm import PgrlError
from pgrl_mm.array_files import read_arrays, write_arrays
from pgrl_mm.evaluation.inference import Classifier, with_cached_features
from tests.helpers import FORMS, ROOT, arrays, cli, make_trainer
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
