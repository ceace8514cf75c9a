"""Evaluating and exporting runs of earlier formats.

The last code that wrote each of the formats 1 to 3 made the runs in fixtures/held-out, from class folders without a
test split. `<folder>` stands for the place of the data. Never regenerate them.
"""

import shutil
from pathlib import Path

import numpy as np
import onnxruntime
import pytest
from PIL import Image

import pgrl_mm
from pgrl_mm.workflows.evaluate import load_tests
from tests.helpers import CLASSES, ROOT
from tests.runs.test_format_4 import opened

FIXTURES = ROOT / "tests" / "fixtures"


def opened_beside_its_data(version):
    if version == 4:
        return opened("flags")
    with np.load(FIXTURES / "format-1" / "unfinished" / "data.npz") as stored:
        x, y = stored["x"], stored["y"]
    for label, name in enumerate(CLASSES):
        Path("data", name).mkdir(parents=True)
        for row in np.flatnonzero(y == label)[:20]:
            Image.fromarray(x[row]).save(f"data/{name}/{row:03d}.png")
    record = Path(shutil.copytree(FIXTURES / "held-out" / f"format-{version}", "run"), "run.json")
    record.write_text(record.read_text().replace("<folder>", Path.cwd().as_posix()))
    return pgrl_mm.load("run")


def assert_its_onnx_file_answers_alike(run, stored):
    session = onnxruntime.InferenceSession(run.export("model.onnx", force=True))
    probabilities, flags = session.run(None, {"input": run._stored.form.to_float(stored)})
    rows = run.predict(stored)
    assert [(row["label"], row["flag"]) for row in rows] == [
        (run.classes[label], f"group {flag}" if flag else "")
        for label, flag in zip(probabilities.argmax(axis=1), flags, strict=True)
    ]
    np.testing.assert_allclose(probabilities.max(axis=1), [row["confidence"] for row in rows], atol=1e-4)


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_it_is_evaluated_on_what_it_held_out_and_exported(version):
    run = opened_beside_its_data(version)
    assert run._stored.record["format_version"] == version
    tests, files = load_tests(run._stored), {path.relative_to("data").as_posix() for path in Path("data").glob("*/*")}
    assert set(tests.ordinary.paths) == files - {row["path"] for row in run.suspects}
    again = run.evaluate()
    assert (again["acc"], again["acc_n"]) == (run.metrics["acc"], run.metrics["acc_n"])
    triggered = [each.samples.x for each in tests.triggered()]
    assert_its_onnx_file_answers_alike(run, np.concatenate([tests.ordinary.x, *triggered]))


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_its_sound_model_is_exported(version):
    stored = FIXTURES / f"format-{version}"
    assert_its_onnx_file_answers_alike(pgrl_mm.load(stored / "audio"), np.load(stored / "audio-test.npz")["x"])
