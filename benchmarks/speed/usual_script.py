"""What a user would write in place of pgrl-mm: usual_script.py DATA RESULT.json

The same hub model through `transformers` with its usual preprocessing, a logistic regression, and cleanlab. DATA holds
class folders in train/, and in test/ or val/. Whisper's features are averaged over the clip and not over its padding.
"""

import json
import math
import sys
from collections.abc import Callable
from pathlib import Path

import numpy as np
import soundfile
import torch
import transformers
from cleanlab.classification import CleanLearning
from PIL import Image
from scipy.signal import resample_poly
from sklearn.linear_model import LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from pgrl_mm.backbones import BACKBONES

Encode = Callable[[list[Path]], torch.Tensor]
BATCH, RATE, SAMPLES_A_FRAME = 16, 16_000, 320


def published(kind: type, name: str) -> Callable:
    repository, revision, _ = BACKBONES[name].source
    return kind.from_pretrained(repository, revision=revision)


def dinov2() -> Encode:
    prepare, model = (published(k, "dinov2-small") for k in (transformers.AutoImageProcessor, transformers.AutoModel))

    def encode(files: list[Path]) -> torch.Tensor:
        return model(**prepare([Image.open(file).convert("RGB") for file in files], return_tensors="pt")).pooler_output

    return encode


def whisper() -> Encode:
    prepare, model = (published(k, "whisper-tiny") for k in (transformers.AutoFeatureExtractor, transformers.AutoModel))

    def encode(files: list[Path]) -> torch.Tensor:
        sounds = (soundfile.read(file, dtype="float32", always_2d=True) for file in files)
        waves = [resample_poly(wave.mean(axis=1), RATE, rate) for wave, rate in sounds]
        states = model.encoder(prepare(waves, sampling_rate=RATE, return_tensors="pt").input_features).last_hidden_state
        frames = (math.ceil(len(wave) / SAMPLES_A_FRAME) for wave in waves)
        return torch.stack([state[:count].mean(dim=0) for state, count in zip(states, frames, strict=True)])

    return encode


@torch.inference_mode()
def features_of(files: list[Path], encode: Encode) -> np.ndarray:
    return torch.cat([encode(files[start : start + BATCH]) for start in range(0, len(files), BATCH)]).numpy()


def main(data: Path, result: Path) -> None:
    train, test = (
        sorted(data.glob(f"{split}/*/*")) for split in ("train", "test" if (data / "test").exists() else "val")
    )
    encode = dinov2() if train[0].suffix.lower() in Image.registered_extensions() else whisper()
    classes, labels = np.unique([file.parent.name for file in train], return_inverse=True)
    model = CleanLearning(make_pipeline(StandardScaler(), LogisticRegression(max_iter=1000)), seed=0)
    answers = classes[model.fit(features_of(train, encode), labels).predict(features_of(test, encode))]
    result.write_text(json.dumps({"acc": np.mean(answers == [file.parent.name for file in test])}))


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    main(*map(Path, sys.argv[1:]))
