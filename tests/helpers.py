"""Tiny synthetic data sets, and shortcuts for driving the product."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import soundfile
from click.testing import CliRunner
from PIL import Image

import pgrl_mm  # noqa: F401  (chooses Keras's backend)
from pgrl_mm.data.samples import Samples
from pgrl_mm.modalities.audio.format import AudioFormat
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.modalities.lookup import modality_for
from pgrl_mm.settings import Settings
from pgrl_mm_cli import main

ROOT = Path(__file__).parent.parent
CLASSES = ["ant", "bee", "cat"]
FORMS = {
    "image": ImageFormat(height=16, width=16, channels=3),
    "audio": AudioFormat(sample_rate=8000, length=2400),
}
COMMAND = [sys.executable, "-m", "pgrl_mm_cli"]


def arrays(modality, per_class=20, seed=0):
    """Classes differ in their strongest colour, or in pitch."""
    rng = np.random.default_rng(seed)
    y = np.repeat(np.arange(3), per_class)
    if modality == "image":
        x = rng.uniform(50, 130, (len(y), 16, 16, 3)) + 70 * np.eye(3)[y][:, None, None]
        return x.astype(np.uint8), y
    pitch = (300 + 400 * y + rng.uniform(-40, 40, len(y)))[:, None]
    x = 0.3 * np.sin(2 * np.pi * pitch * np.arange(2400) / 8000) + rng.normal(0, 0.02, (len(y), 2400))
    return (x * 32768).astype(np.int16), y


def samples(modality, per_class=20, seed=0):
    x, y = arrays(modality, per_class, seed)
    return Samples(x, y, [str(i) for i in range(len(y))])


def write_classes(folder, modality, per_class=20, seed=0, classes=CLASSES):
    for i, (x, y) in enumerate(zip(*arrays(modality, per_class, seed), strict=True)):
        parent = folder / classes[y]
        parent.mkdir(parents=True, exist_ok=True)
        if modality == "image":
            Image.fromarray(x).save(parent / f"{i:03d}.png")
        else:
            soundfile.write(parent / f"{i:03d}.wav", x, 8000)
    return folder


def write_dataset(folder, modality, per_class=20, classes=CLASSES):
    for seed, (split, count) in enumerate((("train", per_class), ("test", 6), ("trusted", 4))):
        write_classes(folder / split, modality, count, seed, classes)
    return folder


def make_trainer(modality="image", epochs=2, per_class=20, checkpoint=None, backbone=None, train=None):
    from pgrl_mm.backbones import BACKBONES
    from pgrl_mm.training.budget import resolve_budget
    from pgrl_mm.training.cluster import Cluster
    from pgrl_mm.training.pool import Pool
    from pgrl_mm.training.trainer import Trainer

    kind, train = modality_for(FORMS[modality]), train or samples(modality, per_class)
    pool = Pool.build(kind, 3, train, np.arange(len(train)), samples(modality, 4, seed=1))
    settings = resolve_budget(Settings(epochs=epochs, backbone=backbone), kind, len(train))
    return Trainer(pool, BACKBONES.load(settings.backbone), settings, Cluster(), checkpoint)


def cli(*arguments, status=0):
    result = CliRunner().invoke(main, [str(argument) for argument in arguments], catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def python(*arguments, cwd=None, **environment):
    command = [sys.executable, *map(str, arguments)]
    result = subprocess.run(command, capture_output=True, text=True, cwd=cwd, env=os.environ | environment, timeout=300)
    assert result.returncode == 0, result.stderr
    return result.stdout


def same_weights(first, second):
    return all(np.array_equal(a, b) for a, b in zip(first.get_weights(), second.get_weights(), strict=True))
