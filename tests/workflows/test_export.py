import json
import runpy
import shutil
import zipfile
from pathlib import Path

import numpy as np
import onnx
import onnxruntime
import pytest
import soundfile
import torch
from PIL import Image

import pgrl_mm
from pgrl_mm import PgrlError
from pgrl_mm.array_files import read_arrays, write_arrays
from pgrl_mm.backbones import BACKBONES
from pgrl_mm.backend import keras, layers
from pgrl_mm.evaluation.familiarity import fit_familiarity
from pgrl_mm.evaluation.inference import split_at_features
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.networks.flags import UNFAMILIAR
from pgrl_mm.reporting.advice import advice_of
from pgrl_mm.workflows import export, export_formats
from tests.helpers import CLASSES, FORMS, ROOT, arrays, python
from tests.runs.with_flags import copy_with_flags

RATES = {"audio": {"sample_rate": 8000}, "image": {}}
LOADERS = {
    "keras": """
import os
os.environ["KERAS_BACKEND"] = "jax"
import keras, zipfile
def load(path):
    model = keras.saving.load_model(path, safe_mode=True)
    return lambda x: np.asarray(model.predict_on_batch(x)), json.loads(zipfile.ZipFile(path).read("classifier.json"))
""",
    "onnx": """
import onnxruntime
def load(path):
    session = onnxruntime.InferenceSession(path)
    metadata = {key: json.loads(value) for key, value in session.get_modelmeta().custom_metadata_map.items()}
    assert json.load(open(path + ".json")) == metadata
    return lambda x: session.run(None, {"input": x})[0], metadata
""",
    "torch": """
import torch
def load(path):
    extra = {"classifier.json": ""}
    model = torch.export.load(path, extra_files=extra).module()
    assert "keras" not in sys.modules
    moved = torch.export.load(path).module().to("meta")
    assert moved(torch.zeros(3, *json.loads(extra["classifier.json"])["input_shape"], device="meta")).is_meta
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
    paths = [run.export(name + export.SUFFIXES[kind], format=kind, force=True) for name, run in runs.items()]
    results = json.loads(python("-c", FORBID + LOADERS[kind] + USE, *paths))
    for name, run in runs.items():
        result, expected = results[name], run.model.predict(inputs[name], verbose=0)
        np.testing.assert_allclose(result["seven"], expected, atol=1e-4)
        np.testing.assert_allclose(result["one"], expected[:1], atol=1e-4)
        assert (result["classes"], result["input_shape"]) == (CLASSES, list(FORMS[name].shape))
        assert [step["step"] for step in result["preparation"]] == list(FORMS[name].preparation())
        assert result["sample_rate"] == (8000 if name == "audio" else None)
        record = json.loads((run.path / "run.json").read_text())
        assert result["verdict"]["advice"] == advice_of(run._stored).word
        assert [result[key] for key in ("defense", "acc", "data_hash", "pgrl_mm_version", "quantization")] == [
            "pgrl-plus", run.metrics["acc"], record["data_hash"], pgrl_mm.__version__, None
        ]  # fmt: skip
    assert all(str(ROOT).encode() not in path.read_bytes() for path in paths)


def test_flags_are_a_second_output_in_every_format(runs):
    x = FORMS["image"].to_float(arrays("image", 6, seed=5)[0])
    run, expected = copy_with_flags(runs["image"], x)
    x[0] = 255 * (np.indices(x[0].shape).sum(axis=0) % 2)
    features = split_at_features(run.model)[0].predict(x, verbose=0)
    rows, expected[0] = np.arange(1, len(x)), UNFAMILIAR
    familiarity = fit_familiarity(features.__getitem__, rows, None, top=20)
    assert (familiarity.measures(features)[0] > 1).all() and (familiarity.distance(features[rows]) < 1).all()
    write_arrays(run.path / "flags.npz", read_arrays(run.path / "flags.npz") | familiarity._asdict())
    paths = {
        kind: run.export(f"model{suffix}", flags=kind != "onnx", force=True) for kind, suffix in export.SUFFIXES.items()
    }
    for probabilities, flags in (
        keras.saving.load_model(paths["keras"], safe_mode=True).predict(x, verbose=0),
        onnxruntime.InferenceSession(paths["onnx"]).run(["probabilities", "flags"], {"input": x}),
        torch.export.load(paths["torch"]).module()(torch.from_numpy(x)),
    ):
        np.testing.assert_allclose(probabilities, run.model.predict(x, verbose=0), atol=1e-4)
        assert flags.tolist() == expected.tolist()
    assert keras.saving.load_model(run.export("plain.keras", force=True)).output_shape == (None, 3)
    written = onnx.load(paths["onnx"])
    assert ([each.version for each in written.opset_import], written.ir_version) == ([18], 8)
    onnx.checker.check_model(written)


def test_a_model_with_bicubic_resizing_gives_the_same_answers_under_jax():
    def enlarging(x):
        return layers.Flatten()(layers.Resizing(21, 25, "bicubic")(layers.Rescaling(1 / 255)(x)))

    run = pgrl_mm.train(arrays("image", 5), backbone=enlarging, defense="none", epochs=1)
    x = np.random.default_rng(0).uniform(0, 255, (7, 16, 16, 3)).astype(np.float32)
    np.save("image", x)
    result = json.loads(python("-c", FORBID + LOADERS["keras"] + USE, run.export("model.keras", force=True)))["image"]
    np.testing.assert_allclose(np.log(result["seven"]), np.log(run.model.predict(x, verbose=0)), atol=1e-3)


def many_kinds_of_layer(x):
    x = layers.SeparableConv2D(8, 3, 2, "same", activation="swish")(layers.Resizing(20, 20)(x))
    x = layers.AveragePooling2D(2)(layers.Normalization(mean=0.1, variance=2.0)(layers.GroupNormalization(2)(x)))
    x = x * layers.Conv2D(8, 1, activation="hard_sigmoid")(layers.GlobalMaxPooling2D(keepdims=True)(x))
    x = layers.LayerNormalization()(layers.Reshape((25, 8))(layers.DepthwiseConv2D(2, padding="same")(x)))
    x = layers.LayerNormalization(center=False)(layers.MultiHeadAttention(2, 4, dropout=0.1)(x, x))
    return layers.Dense(300)(layers.Dropout(0.2)(layers.Flatten()(x)))


def test_a_backbone_of_many_kinds_of_layer_goes_to_onnx():
    run, x = (
        pgrl_mm.train(arrays("image", 5), backbone=many_kinds_of_layer, defense="none", epochs=1),
        arrays("image", 3),
    )
    raw = FORMS["image"].to_float(x[0])
    found = onnxruntime.InferenceSession(run.export("model.onnx", force=True)).run(["probabilities"], {"input": raw})
    np.testing.assert_allclose(found[0], run.model.predict(raw, verbose=0), atol=1e-4)
    small = run.export("small.onnx", quantize="int8", max_loss=1, force=True)
    assert small.stat().st_size < Path("model.onnx").stat().st_size - 2 * 200 * 300


@pytest.mark.parametrize("backbone", ["efficientnet-lite0", "tf-resnet"])
def test_our_other_kinds_of_network_go_to_onnx(backbone):
    (modality,) = BACKBONES[backbone].modalities
    run = pgrl_mm.train(arrays(modality, 4), backbone=backbone, defense="none", epochs=1, **RATES[modality])
    assert run.export("model.onnx", force=True).exists()  # it is checked against the model


def test_layers_of_the_flags_may_get_the_names_of_the_models_own():
    keras.utils.clear_session()  # as in a new process, layers are numbered from the start
    run = pgrl_mm.train(arrays("image", 6), defense="none", epochs=1)
    keras.utils.clear_session()
    assert run.export("model.onnx", force=True).exists()


def test_a_tilde_in_a_path_is_the_home_folder(runs, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    runs["image"].export("~/model.keras", force=True)
    runs["image"].clean("~/copy", force=True)
    assert {path.name for path in (tmp_path / "home").iterdir()} == {"model.keras", "copy"}


def test_the_audio_example_needs_only_the_exported_files(runs, folders):
    clip, model = folders["audio"] / "test/bee/006.wav", runs["audio"].export("model.onnx", force=True)
    script = f"{FORBID}import runpy; runpy.run_path({str(ROOT / 'examples/audio_to_onnx.py')!r}, run_name='__main__')"
    (row,) = runs["audio"].predict(clip)
    assert python("-c", script, model, clip).strip() == f"bee {row['confidence']:.3f} {row['flag']}".strip()


def test_a_model_too_large_for_one_onnx_file_is_refused(runs, monkeypatch):
    monkeypatch.setattr(export_formats, "MAX_ONNX_BYTES", 1000)
    with pytest.raises(PgrlError, match="one ONNX file holds"):
        export_formats.to_onnx(runs["image"]._stored)


def assert_prepared_alike(example, form, files, tolerance):
    prepare = runpy.run_path(str(ROOT / "examples" / example))["prepare"]
    about = json.loads(json.dumps(export.describe_input(form)))
    for file in files:
        np.testing.assert_allclose(
            prepare(file, about), form.to_float(form.decode(file)[0]), 0, tolerance, err_msg=file
        )


@pytest.mark.parametrize(
    "fields",
    [
        {"channels": 3},
        {"channels": 1, "integer_white": 4095, "float_white": 255},
        {"channels": 3, "jpeg_quality": 60, "grey": True, "crop": True, "detail": 9},
    ],
)
def test_the_picture_example_prepares_awkward_files_as_predict_does(fields):
    pixels = np.random.default_rng(0).integers(0, 256, (30, 41, 4), np.uint8)
    clear, sideways = Image.fromarray(pixels), Image.Exif()
    sideways[0x0112] = 6
    pictures = {
        "clear.png": clear,
        "clear.tiff": clear,
        "grey.png": clear.convert("LA"),
        "palette.gif": clear.quantize(8),
        "icon.png": Image.fromarray(pixels | np.uint8([255, 255, 255, 0])),
        "print.jpg": clear.convert("CMYK"),
        "deep.png": Image.fromarray(pixels[..., 0].astype(np.uint16) * 16),
        "float.tiff": Image.fromarray(pixels[..., 0] / np.float32(255)),
    }
    for name, picture in pictures.items():
        picture.save(name, exif=sideways)
    assert_prepared_alike("photo_to_onnx.py", ImageFormat(height=12, width=16, **fields), pictures, 0)


@pytest.mark.parametrize(
    "fields", [{}, {"keep": "loudest", "align_channels": True}, {"highest_frequency": 3000, "trim": True}]
)
def test_the_audio_example_prepares_awkward_files_as_predict_does(fields):
    noise = np.random.default_rng(0).normal(0, 0.1, 40_000)
    late = noise * np.where(abs(np.arange(40_000) - 30_000) < 2000, 1, 0.01)
    clips = {
        "late.flac": (late, 22_050),
        "opposed.wav": (np.stack([-0.8 * late, late], axis=1), 44_100),
        "short.ogg": (noise[:900], 8000),
        "slow.wav": (noise[:1000], 6000),
        "loud.wav": (noise * 1000, 44_101),
    }
    for name, (wave, rate) in clips.items():
        soundfile.write(name, wave, rate, "FLOAT" if name == "loud.wav" else None)
    assert_prepared_alike("audio_to_onnx.py", AudioFormat(sample_rate=8000, length=2400, **fields), clips, 1e-4)


def test_a_file_that_disagrees_is_not_kept(runs, tmp_path, monkeypatch):
    monkeypatch.setattr(export_formats, "portable", lambda model: keras.Model(model.input, model.output + 2e-4))
    with pytest.raises(PgrlError, match="differs from the trained model"):
        runs["image"].export("model.keras", force=True)
    assert not list(tmp_path.iterdir())


def test_a_run_without_suspects_is_checked_on_real_samples_too(runs):
    run = pgrl_mm.load(runs["image"].path)._stored
    run.review["samples"] = run.review["samples"][:0]
    np.testing.assert_array_equal(export_formats._check_inputs(run)[-3:], run.review["asked"][:3])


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
