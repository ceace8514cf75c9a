import json
import shutil
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
from onnxruntime.quantization import quantize_dynamic

import pgrl_mm
from pgrl_mm import PgrlError
from pgrl_mm.workflows import export_int8
from pgrl_mm.workflows.export_int8 import Comparison
from tests.helpers import FORMS, arrays, cli
from tests.runs.made_up_dinov2 import write_made_up_dinov2


def answers(path, x):
    return onnxruntime.InferenceSession(path).run(None, {"input": FORMS["audio"].to_float(x)})[0]


def sizes_by_type(path):
    tensors = onnx.load(path).graph.initializer
    kinds = (onnx.TensorProto.FLOAT, onnx.TensorProto.INT8)
    return [sum(np.prod(tensor.dims) for tensor in tensors if tensor.data_type == kind) for kind in kinds]


def test_an_int8_file_is_smaller_and_carries_its_own_figures(runs, folders):
    run, (x, y) = runs["audio"], arrays("audio", 4, seed=2)
    options = ("--quantize", "int8", "--data", folders["audio"] / "trusted", "--max-loss", 0.2, "--force")
    output = cli("export", run.path, "--out", "small.onnx", *options).stdout
    exact, small = answers(run.export("model.onnx", force=True), x), answers("small.onnx", x)
    assert 0 < np.abs(small - exact).max() < 0.02
    np.testing.assert_allclose(answers("small.onnx", x[:1]), small[:1], atol=1e-5)
    accuracy = np.mean(small.argmax(axis=1) == y)
    assert f"(ACC): {accuracy:.1%} of 12 test samples" in output and "with the tone trigger" in output
    about = {entry.key: json.loads(entry.value) for entry in onnx.load("small.onnx").metadata_props}
    assert [about[key] for key in ("quantization", "acc", "acc_n", "asr_n")] == ["int8", accuracy, 12, 8]
    assert json.loads(Path("small.onnx.json").read_text()) == about
    hiss = np.random.default_rng(0).uniform(-1, 1, (1, 2400)).astype(np.float32)
    both = np.r_[hiss, FORMS["audio"].to_float(arrays("audio", 1)[0][:1])]
    assert onnxruntime.InferenceSession("small.onnx").run(["flags"], {"input": both})[0].tolist() == [-1, 0]
    floats, bytes_ = sizes_by_type("small.onnx")
    spectrogram = sum(layer.count_params() for layer in run.model.layers if layer.name != "backbone")
    assert floats > 0.95 * spectrogram and bytes_ > 0.9 * run.model.get_layer("backbone").count_params()

    quantize_dynamic("model.onnx", "standard.onnx")  # it fails on weights that are not initialisers
    assert Path("standard.onnx").stat().st_size < 0.5 * Path("model.onnx").stat().st_size


def test_the_weights_of_a_transformer_are_rounded_too():
    write_made_up_dinov2("weights.safetensors")
    settings = {"backbone": "dinov2-small", "weights": "weights.safetensors", "defense": "none", "effort": "quick"}
    run = pgrl_mm.train(arrays("image", 5), **settings)
    sizes = [np.prod(weight.shape) for weight in run.model.get_layer("backbone").weights if weight.name == "kernel"]
    rounded = sizes_by_type(run.export("model.onnx", quantize="int8", max_loss=1, force=True))[1]
    assert rounded >= 0.99 * sum(size for size in sizes if size >= export_int8._SMALLEST)


def test_a_loss_is_refused_unless_it_is_accepted(runs, monkeypatch):
    monkeypatch.setattr(export_int8, "_LEVELS", 0.1)  # every weight is rounded to zero
    with pytest.raises(PgrlError, match=r"above the allowed 0.01.*33.3% of 18.*Raise --max-loss"):
        runs["image"].export("model.onnx", quantize="int8", force=True)
    assert not Path("model.onnx").exists()
    assert export_int8.in_int8(runs["image"]._stored, None, 1)[1].trained["acc"] == runs["image"].metrics["acc"]


def test_a_backdoor_that_rounding_wakes_counts_as_a_loss():
    def metrics(acc, *asrs):
        return {"acc": acc, "attacks": [{"asr": asr} for asr in asrs]}

    assert Comparison(metrics(0.9, 1.0, 0.0), metrics(0.9, 1.0, 0.3)).loss == 0.3
    assert Comparison(metrics(0.93, None), metrics(0.92, None)).loss == export_int8.MAX_LOSS


def test_without_a_test_set_the_accuracy_is_unknown_and_must_be_waived(runs):
    record = Path(shutil.copytree(runs["image"].path, "run"), "run.json")
    content = json.loads(record.read_text())
    record.write_text(json.dumps(content | {"samples": content["samples"] | {"test": 0}}))
    with pytest.raises(PgrlError, match=r"no test set.*--data"):
        pgrl_mm.load("run").export("model.onnx", quantize="int8", force=True)
    written = onnx.load(pgrl_mm.load("run").export("model.onnx", quantize="int8", max_loss=1, force=True))
    assert {entry.key: entry.value for entry in written.metadata_props}["acc"] == "null"


@pytest.mark.parametrize(
    ("name", "choices", "cause"),
    [
        ("model.keras", {"quantize": "int8"}, "Only an ONNX file"),
        ("model.onnx", {"quantize": "int4"}, "The only one is 'int8'"),
        ("model.onnx", {"max_loss": 0.1}, "Add --quantize"),
        ("model.onnx", {"quantize": "int8", "max_loss": float("nan")}, "from 0 to 1"),
    ],
)
def test_choices_that_make_no_sense_are_refused(name, choices, cause, runs):
    with pytest.raises(PgrlError, match=cause):
        runs["image"].export(name, **choices)
