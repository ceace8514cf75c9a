"""Time the frozen pass beside `transformers` and ONNX Runtime, int8 included, in turns in one process.

Each way turns the same batch into the same features. Times are medians, and `multiple` is of `transformers` in this
machine's default precision. `error` is the norm of the difference from our features in float32, over their norm.
The pictures are crops of scikit-learn's two photographs, and the clips are rising tones in noise.
"""

import logging
import tempfile
import time
import warnings
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import click
import numpy as np
import onnxruntime
import torch
import torch.nn.functional as F
import transformers
from onnxruntime.quantization import quantize_dynamic
from sklearn.datasets import load_sample_images
from torch import Tensor
from torchvision.transforms.functional import normalize

from pgrl_mm.backbones import BACKBONES
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.audio.front_end import BANDS
from pgrl_mm.modalities.audio.speech import DYNAMIC_RANGE, TO_WHISPER
from pgrl_mm.modalities.formats import Format
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.modalities.image.modality import OFFSET, SCALE
from pgrl_mm.networks import hub
from pgrl_mm.networks.fused import FusedModel
from pgrl_mm.networks.network import Network
from pgrl_mm.networks.pretrained import modality_of
from pgrl_mm.networks.probe import build_network
from pgrl_mm.text import write_table
from pgrl_mm.training.devices import choose_precision, mixed_precision

Way = Callable[[Tensor], Tensor]  # views -> features
COLUMNS = ("backbone", "way", "batch", "threads", "ms_per_sample", "multiple", "error")
PRECISION = choose_precision("auto", torch.device("cpu"))
BASELINE, EXACT = f"transformers, {PRECISION}", "ours, float32"


def pictures(count: int) -> tuple[Format, np.ndarray]:
    photographs, corners = load_sample_images().images, np.random.default_rng(0).integers(200, size=(count, 2))
    crops = [photographs[i % 2][top : top + 224, left : left + 224] for i, (top, left) in enumerate(corners)]
    return ImageFormat(height=224, width=224, channels=3), np.stack(crops)


def clips(count: int) -> tuple[Format, np.ndarray]:
    form, random = AudioFormat(sample_rate=16_000, length=16_000), np.random.default_rng(0)
    seconds = np.arange(form.length) / form.sample_rate
    tones = np.sin(2 * np.pi * random.uniform(100, 1000, (count, 1)) * (1 + seconds) * seconds)
    return form, form.to_stored(0.2 * tones + random.normal(0, 0.02, tones.shape))


def their_dinov2(model: Any, view: Tensor) -> Tensor:
    pixels = normalize((view.permute(0, 3, 1, 2) - OFFSET) / SCALE / 255, [0.485, 0.456, 0.406], [0.229, 0.224, 0.225])
    states = model(pixels.to(model.dtype), output_hidden_states=True)
    blocks = model.layernorm(states.hidden_states[9]), states.last_hidden_state
    return torch.cat([part for tokens in blocks for part in (tokens[:, 0], tokens[:, 1:].mean(dim=1))], dim=1)


def their_whisper(encoder: Any, view: Tensor) -> Tensor:
    bands = view[..., BANDS:].mT * TO_WHISPER[0] + TO_WHISPER[1]
    bands = bands.maximum(bands.amax(dim=(1, 2), keepdim=True) - DYNAMIC_RANGE)
    states = encoder(F.pad(bands, (0, bands.shape[2] % 2)).to(encoder.dtype), output_hidden_states=True)
    summaries = []
    for part in (*states.hidden_states[1:-1], states.last_hidden_state, view[..., :BANDS]):
        mean = part.mean(dim=1)
        summaries += [mean, ((part - mean[:, None]).square().mean(dim=1) + 1e-6).sqrt()]
    return torch.cat(summaries, dim=1)


def their_model(name: str, frames: int) -> tuple[Any, Callable[[Any, Tensor], Tensor]]:
    repository, revision, _ = hub.source_of(name)
    model = transformers.AutoModel.from_pretrained(repository, revision=revision, use_safetensors=True).eval()
    if name == "dinov2-small":
        return model, their_dinov2
    # On the clip's own length, like ours. It insists on an even one, so an added frame is dropped again.
    encoder, places = model.encoder, -(-frames // 2)
    encoder.config.max_source_positions = places
    encoder.embed_positions = torch.nn.Embedding.from_pretrained(encoder.embed_positions.weight[:places])
    encoder.conv1.register_forward_pre_hook(lambda _, inputs: inputs[0][..., :frames])
    return encoder, their_whisper


class Traceable(torch.nn.Module):
    def __init__(self, backbone: Any) -> None:
        super().__init__()
        self._run = FusedModel(backbone)

    def forward(self, view: Tensor) -> Tensor:
        return self._run(view)


def onnx_ways(backbone: Any, view: Tensor) -> dict[str, Way]:
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = torch.get_num_threads()
    options.add_session_config_entry("session.force_spinning_stop", "1")  # or it slows whichever way comes next

    def way(path: str) -> Way:
        session = onnxruntime.InferenceSession(path, options, providers=["CPUExecutionProvider"])
        return lambda view: torch.from_numpy(session.run(None, {"view": view.numpy()})[0])

    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings(action="ignore"):
        exported, folded, small = (f"{folder}/{name}.onnx" for name in ("exported", "folded", "int8"))
        program = torch.export.export(Traceable(backbone).eval(), (view,), strict=False)
        torch.onnx.export(program, f=exported, input_names=["view"], optimize=False, verbose=False, external_data=False)
        # The quantiser takes only weights that are constants, and ours are reshaped in the graph until this folds them.
        folding = onnxruntime.SessionOptions()
        folding.graph_optimization_level = onnxruntime.GraphOptimizationLevel.ORT_ENABLE_BASIC
        folding.optimized_model_filepath = folded
        onnxruntime.InferenceSession(exported, folding, providers=["CPUExecutionProvider"])
        quantize_dynamic(folded, small, op_types_to_quantize=["MatMul"], per_channel=True)
        return {"ONNX Runtime, float32": way(exported), "ONNX Runtime, int8": way(small)}


def in_precision(way: Way) -> Way:
    def run(view: Tensor) -> Tensor:
        with mixed_precision(PRECISION, view.device):
            return way(view)

    return run


def ways_of(name: str, network: Network, view: Tensor) -> dict[str, Way]:
    model, theirs = their_model(name, view.shape[1])

    def ours(view: Tensor) -> Tensor:
        return network.channel_means(view)[-1]

    return {
        BASELINE: in_precision(lambda view: theirs(model, view)),
        f"ours, {PRECISION}": in_precision(ours),
        EXACT: ours,
        **onnx_ways(network.backbone, view),
    }


@torch.no_grad()
def measure(name: str, form: Format, stored: np.ndarray, rounds: int) -> Iterator[dict[str, Any]]:
    backbone = BACKBONES.load(name).with_settings(0, None)
    network = build_network(modality_of(backbone, form), backbone, 2)
    view = network.modality.view(torch.from_numpy(network.modality.prepare(stored)), "plain")
    ways = ways_of(name, network, view)
    features = {label: way(view).float() for label, way in ways.items()}  # and each way is warm now
    seconds: dict[str, list[float]] = {label: [] for label in ways}
    for _ in range(rounds):
        for label, way in ways.items():
            began = time.perf_counter()
            way(view)
            seconds[label].append(time.perf_counter() - began)
    for label in ways:
        each = 1000 * np.median(seconds[label]) / len(view)
        multiple = np.median(np.divide(seconds[label], seconds[BASELINE]))
        error = (features[label] - features[EXACT]).norm() / features[EXACT].norm()
        figures = f"{each:.2f}", f"{multiple:.2f}", f"{error:.2g}"
        yield dict(zip(COLUMNS, (name, label, len(view), torch.get_num_threads(), *figures), strict=True))


@click.command(help=__doc__)
@click.option("--pictures", "picture_count", default=16)
@click.option("--clips", "clip_count", default=96)
@click.option("--rounds", default=5)
@click.option("--out", type=Path, default=Path(__file__).parent / "results" / "frozen_pass.csv")
def main(picture_count: int, clip_count: int, rounds: int, out: Path) -> None:
    logging.disable(logging.WARNING)
    transformers.logging.disable_progress_bar()
    rows = [
        *measure("dinov2-small", *pictures(picture_count), rounds),
        *measure("whisper-tiny", *clips(clip_count), rounds),
    ]
    write_table(out, COLUMNS, rows)
    print(out.read_text("utf-8"), end="")


if __name__ == "__main__":
    main()
