"""Time our graph walker beside Keras itself and ONNX Runtime, in turns on one thread.

A frozen pass is timed for one sample, and a training step, without the optimiser, for a batch. `error` is the norm of
the features' difference from Keras's in float32, over their norm. The pictures are crops of scikit-learn's two
photographs, and the clips are synthetic: rising tones in noise.
"""

import logging
import tempfile
import time
import warnings
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from statistics import median
from typing import Any

import click
import numpy as np
import torch
from torch import Tensor

from benchmarks.ledgers import Ledger
from pgrl_mm.backbones import BACKBONES
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.formats import Format
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.networks.fused import FusedModel
from pgrl_mm.networks.network import build_backbone
from pgrl_mm.networks.pretrained import modality_of
from pgrl_mm.reporting.results import markdown
from pgrl_mm.training.devices import choose_precision, mixed_precision

Way = Callable[[Tensor], Any]  # takes views
LEDGER, ROUNDS = Ledger("runtimes", "backbone", "way"), 5
PRECISION = choose_precision("auto", torch.device("cpu"))


def pictures(count: int, side: int) -> tuple[Format, np.ndarray]:
    from sklearn.datasets import load_sample_images

    photographs, corners = load_sample_images().images, np.random.default_rng(0).integers(200, size=(count, 2))
    crops = [photographs[i % 2][top : top + side, left : left + side] for i, (top, left) in enumerate(corners)]
    return ImageFormat(height=side, width=side, channels=3), np.stack(crops)


def clips(count: int) -> tuple[Format, np.ndarray]:
    form, random = AudioFormat(sample_rate=16_000, length=16_000), np.random.default_rng(0)
    seconds = np.arange(form.length) / form.sample_rate
    tones = np.sin(2 * np.pi * random.uniform(100, 1000, (count, 1)) * (1 + seconds) * seconds)
    return form, form.to_stored(0.2 * tones + random.normal(0, 0.02, tones.shape))


FROZEN = {"dinov2-small": partial(pictures, 24, 140), "whisper-tiny": partial(clips, 64)}
TRAINED = {"tc-resnet": partial(clips, 128), "small-cnn": partial(pictures, 128, 32)}


class Traceable(torch.nn.Module):
    def __init__(self, model: Any) -> None:
        super().__init__()
        self._run = FusedModel(model)

    def forward(self, view: Tensor) -> Tensor:
        return self._run(view)


def onnx_ways(model: Any, view: Tensor) -> dict[str, Way]:
    import onnxruntime
    from onnxruntime.quantization import quantize_dynamic

    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1

    def way(path: str) -> Way:
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
        return lambda view: torch.from_numpy(session.run(None, {"view": view.numpy()})[0])

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        exported, folded, small = (f"{folder}/{name}.onnx" for name in ("exported", "folded", "int8"))
        program = torch.export.export(Traceable(model).eval(), (view,), strict=False)
        torch.onnx.export(program, f=exported, input_names=["view"], optimize=False, verbose=False, external_data=False)
        # The quantiser takes only weights that are constants, and ours are reshaped in the graph until this folds them.
        folding = onnxruntime.SessionOptions()
        folding.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
        folding.optimized_model_filepath = folded
        onnxruntime.InferenceSession(exported, folding, providers=["CPUExecutionProvider"])
        quantize_dynamic(folded, small, op_types_to_quantize=["MatMul"], per_channel=True)
        return {"ONNX Runtime, float32": way(folded), "ONNX Runtime, int8": way(small)}


def torch_ways(model: Any, training: bool) -> dict[str, Way]:
    def run(forward: Any, precision: str, view: Tensor) -> Any:
        with torch.set_grad_enabled(training), mixed_precision(precision, view.device):
            features = forward(view, training=training).float()
        parameters = [variable.value for variable in model.trainable_variables]
        return torch.autograd.grad(features.square().mean(), parameters) if training else features

    return {
        f"{name}, {precision}": partial(run, forward, precision)
        for name, forward in (("Ours", FusedModel(model)), ("Keras", model))
        for precision in ("float32", PRECISION)
    }


def measure(name: str) -> None:
    training, (form, stored) = name in TRAINED, (FROZEN | TRAINED)[name]()
    backbone = BACKBONES.load(name) if training else BACKBONES.load(name).with_settings(0, None, 140)
    modality = modality_of(backbone, form)
    model = build_backbone(backbone, modality.input_shape)
    view = modality.view(torch.from_numpy(modality.prepare(stored)), "plain")
    ways = torch_ways(model, training) | ({} if training else onnx_ways(model, view))
    outputs, seconds = {}, defaultdict(list)
    for _ in range(ROUNDS):
        for label, way in ways.items():
            began = time.process_time()
            outputs[label] = way(view)
            seconds[label].append(time.process_time() - began)
    exact = outputs["Keras, float32"]
    for label in ways:
        error = None if training else float((outputs[label] - exact).norm() / exact.norm())
        milliseconds = 1000 * median(seconds[label]) / (1 if training else len(view))
        LEDGER.add(name, label, milliseconds=milliseconds, error=error)


def runtimes() -> str:
    def cell(name: str, way: str) -> str:
        rows = LEDGER.rows(backbone=name, way=way)
        error = f" ({rows[0]['error']:.0%})" if rows and (rows[0]["error"] or 0) >= 0.005 else ""
        return f"{rows[0]['milliseconds']:.1f}{error}" if rows else "-"

    names, ways = [*FROZEN, *TRAINED], dict.fromkeys(row["way"] for row in LEDGER.rows())
    rows = [[way, *(cell(name, way) for name in names)] for way in ways]
    return markdown(["Milliseconds (error)", *(f"`{name}`" for name in names)], rows)


TABLES = (runtimes,)


@click.command(help=__doc__)
@click.argument("backbones", nargs=-1, type=click.Choice([*FROZEN, *TRAINED]))
def main(backbones: tuple[str, ...]) -> None:
    logging.disable(logging.WARNING)
    torch.set_num_threads(1)
    for name in backbones or (*FROZEN, *TRAINED):
        if not LEDGER.rows(backbone=name):
            measure(name)
    print(runtimes())


if __name__ == "__main__":
    main()
