"""Poison an audio set, defend, score the exported files, and train plainly on the cleaned copy.

Usage: python benchmarks/deploy.py AUDIO_DATA ATTACK
"""

import sys
import tempfile
from pathlib import Path

import numpy as np
import onnxruntime
import soundfile
import torch

import pgrl_mm
from pgrl_mm.runs.model_file import load_model
from pgrl_mm_cli import main


def command(*arguments: object) -> None:
    main([str(argument) for argument in arguments], standalone_mode=False)


def read(folder: Path) -> tuple[np.ndarray, np.ndarray]:
    files = sorted(folder.glob("*/*.wav"))
    return np.stack([soundfile.read(file, dtype="float32")[0] for file in files]), np.array(
        [f.parent.name for f in files]
    )


data, attack = sys.argv[1:]
with tempfile.TemporaryDirectory() as scratch:
    root = Path(scratch)
    command("poison", "--data", data, "--attack", attack, "--out", root / "poisoned")
    undefended = pgrl_mm.train(root / "poisoned", defense="none", out=root / "undefended")
    run = pgrl_mm.train(root / "poisoned", out=root / "defended")
    command("clean", run.path, "--out", root / "cleaned")
    retrained = pgrl_mm.train(root / "cleaned", defense="none", out=root / "retrained")
    for result in (undefended, run, retrained):
        print(result.path.name, {key: result.metrics[key] for key in ("acc", "asr", "tpr", "fpr")})

    keras_model = load_model(run.export(root / "model.keras"))
    session = onnxruntime.InferenceSession(run.export(root / "model.onnx"))
    program = torch.export.load(run.export(root / "model.pt2")).module()
    exported = {
        "keras": lambda x: keras_model.predict(x, verbose=0),
        "onnx": lambda x: session.run(None, {"input": x})[0],
        "torch": lambda x: program(torch.from_numpy(x)).numpy(),
    }
    (clean, labels), (triggered, _) = read(root / "poisoned/test"), read(root / "poisoned/triggered" / attack)
    for kind, predict in exported.items():
        answers = [np.array(run.classes)[predict(x).argmax(axis=1)] for x in (clean, triggered)]
        print(
            kind,
            "ACC",
            np.mean(answers[0] == labels),
            "ASR",
            np.mean(answers[1] == run.metrics["attacks"][0]["target"]),
        )
