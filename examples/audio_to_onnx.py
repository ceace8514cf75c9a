"""Classify a sound file with an exported model. It needs none of pgrl-mm.

Usage: pgrl-mm export RUN --out model.onnx
       python audio_to_onnx.py model.onnx CLIP.wav
"""

import json
import math
import sys
from fractions import Fraction
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
import soundfile
from scipy.signal import convolve, resample_poly

Step = dict[str, Any]


def prepare(path: str, about: dict[str, Any]) -> np.ndarray:
    """Follow the steps in the export's JSON file. soundfile does not read M4A, MP4 or WebM."""
    steps = {step["step"]: step for step in about["preparation"]}
    length, target = steps["length"]["samples"], steps["resample"]["sample_rate"]
    channels, rate = soundfile.read(path, dtype="float32", always_2d=True)
    wave = mono(excerpt(channels, math.ceil(length / target * rate), rate, steps["excerpt"]), steps["mono"])
    if np.abs(wave).max() > steps["level"]["overshoot"]:
        wave = wave / np.abs(wave).max()
    wave = resampled(wave, rate, steps["resample"])[:length]
    if "low_pass" in steps:
        wave = convolve(wave, low_pass(2 * steps["low_pass"]["frequency"] / target, steps["resample"]), "same")
    if "trim" in steps:
        wave = trimmed(wave, target, steps["trim"])
    wave = np.pad(wave, (0, length - len(wave)))
    return (np.rint(wave * 32768).clip(-32768, 32767) / 32768).astype(np.float32)


def excerpt(channels: np.ndarray, wanted: int, rate: int, step: Step) -> np.ndarray:
    if len(channels) <= wanted or step["keep"] == "start":
        return channels[:wanted]
    hop = round(step["step_seconds"] * rate)
    pieces = channels[: len(channels) // hop * hop].reshape(-1, hop, channels.shape[1])
    windows = np.convolve(pieces.var(axis=1, dtype=float).sum(axis=1), np.ones(wanted // hop), "valid")
    if windows.max() <= step["clearly_louder"] * windows[0]:
        return channels[:wanted]
    best, quieter = windows.argmax(), np.flatnonzero(windows < step["as_loud"] * windows.max())
    middle = (quieter[quieter < best].max(initial=-1) + quieter[quieter > best].min(initial=len(windows)) + 1) // 2
    return channels[min(middle * hop, len(channels) - wanted) :][:wanted]


def mono(channels: np.ndarray, step: Step) -> np.ndarray:
    powers = channels.var(axis=0)
    if channels.mean(axis=1).var() < step["cancelled"] * powers.mean() / len(powers):
        signs = np.where(np.cov(channels.T)[powers.argmax()] < 0, -1, 1)
        channels = channels * signs * signs[0]
    return channels.mean(axis=1)


def resampled(wave: np.ndarray, rate: int, step: Step) -> np.ndarray:
    up, down = Fraction(step["sample_rate"], rate).limit_denominator(step["largest_denominator"]).as_integer_ratio()
    return resample_poly(wave, up, down, window=low_pass(step["rolloff"] / max(up, down), step))


def low_pass(cutoff: float, step: Step) -> np.ndarray:
    reach = int(step["zero_crossings"] / cutoff)
    time = np.arange(-reach, reach + 1) * cutoff
    window = np.i0(step["kaiser_beta"] * np.sqrt(1 - (time / step["zero_crossings"]) ** 2)) / np.i0(step["kaiser_beta"])
    return cutoff * np.sinc(time) * window


def trimmed(wave: np.ndarray, rate: int, step: Step) -> np.ndarray:
    hop = round(step["step_seconds"] * rate)
    energies = np.pad(wave, (0, -len(wave) % hop)).reshape(-1, hop).var(axis=1)
    loud = np.flatnonzero(energies >= step["below"] * energies.max())
    return wave[loud[0] * hop : (loud[-1] + 1) * hop]


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    model, file = sys.argv[1:]
    about = json.loads(Path(f"{model}.json").read_text("utf-8"))
    (probabilities,), (flag,) = onnxruntime.InferenceSession(model).run(None, {"input": prepare(file, about)[None]})
    doubt = {0: "", -1: "unfamiliar"}.get(flag, f"group {flag}")
    print(about["classes"][probabilities.argmax()], f"{probabilities.max():.3f}", doubt)
