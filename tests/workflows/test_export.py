import json
import shutil
import zipfile

import numpy as np
import pytest

import pgrl_mm
from pgrl_mm import PgrlError
from pgrl_mm.backend import keras, layers
from pgrl_mm.workflows import export
from tests.helpers import CLASSES, FORMS, ROOT, arrays, python

LOADERS = {
    "keras": """
import keras, zipfile
def load(path):
    model = keras.saving.load_model(path, safe_mode=True)
    return lambda x: model.predict(x, verbose=0), json.loads(zipfile.ZipFile(path).read("classifier.json"))
""",
    "onnx": """
import onnxruntime
def load(path):
    session = onnxruntime.InferenceSession(path)
    metadata = {key: json.loads(value) for key, value in session.get_modelmeta().custom_metadata_map.items()}
    return lambda x: session.run(["probabilities"], {"input": x})[0], metadata
""",
    "torch": """
import torch
def load(path):
    extra = {"classifier.json": ""}
    model = torch.export.load(path, extra_files=extra).module()
    assert "keras" not in sys.modules
    return lambda x: model(torch.from_numpy(x)).numpy(), json.loads(extra["classifier.json"])
""",
}
USE = """
results = {}
for path in sys.argv[1:]:
    predict, metadata = load(path)
    x = np.load(metadata["modality"] + ".npy")
    results[metadata["modality"]] = metadata | {"one": predict(x[:1]).tolist(), "seven": predict(x).tolist()}
print(json.dumps(results))
"""
FORBID = "import json, sys, numpy as np\nsys.modules['pgrl_mm'] = None\n"


@pytest.mark.parametrize("kind", LOADERS)
def test_an_export_runs_in_a_process_without_our_code(kind, runs):
    inputs = {name: FORMS[name].to_float(arrays(name, 3, seed=5)[0][:7]) for name in runs}
    for name, x in inputs.items():
        np.save(name, x)
    paths = [run.export(name + export.SUFFIXES[kind], format=kind) for name, run in runs.items()]
    results = json.loads(python("-c", FORBID + LOADERS[kind] + USE, *paths))
    for name, run in runs.items():
        result, expected = results[name], run.model.predict(inputs[name], verbose=0)
        np.testing.assert_allclose(result["seven"], expected, atol=1e-4)
        np.testing.assert_allclose(result["one"], expected[:1], atol=1e-4)
        assert (result["classes"], result["input_shape"]) == (CLASSES, list(FORMS[name].shape))
        assert result["sample_rate"] == (8000 if name == "audio" else None)
    assert all(str(ROOT).encode() not in path.read_bytes() for path in paths)


def test_a_file_that_disagrees_is_not_kept(runs, tmp_path, monkeypatch):
    write = export._WRITERS["keras"]
    monkeypatch.setitem(export._WRITERS, "keras", lambda *a: lambda x, predict=write(*a): predict(x) + 2e-4)  # noqa: B008
    with pytest.raises(PgrlError, match="differs from the trained model"):
        runs["image"].export("model.keras")
    assert not list(tmp_path.iterdir())


def test_the_name_must_fit_the_format(runs):
    with pytest.raises(PgrlError, match=r"must end in \.pt2"):
        runs["image"].export("model.onnx", format="torch")


def test_loading_a_run_executes_none_of_its_code(runs, tmp_path):
    shutil.copytree(runs["image"].path, "run")
    marker = str(tmp_path / "ran")
    layer = layers.Lambda(lambda x, path: open(path, "w").close() or x, (3,), arguments={"path": marker})
    pixels = keras.Input((16, 16, 3))
    keras.Model(pixels, layer(pixels)).save("run/model.keras")
    (tmp_path / "ran").unlink(missing_ok=True)
    assert zipfile.is_zipfile("run/model.keras")
    with pytest.raises(PgrlError, match="could run code"):
        pgrl_mm.load("run").predict(arrays("image", 1)[0])
    assert not (tmp_path / "ran").exists()
