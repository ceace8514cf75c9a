"""Classify a picture of any size with an exported model. It needs none of pgrl-mm.

Usage: pgrl-mm export RUN --out model.onnx
       python photo_to_onnx.py model.onnx PHOTO.jpg
"""

import io
import json
import sys
from pathlib import Path
from typing import Any

import numpy as np
import onnxruntime
from PIL import Image, ImageOps


def prepare(path: str, about: dict[str, Any]) -> np.ndarray:
    """Follow the steps in the export's JSON file. Pillow keeps only the high byte of 16-bit colour."""
    steps = {step["step"]: step for step in about["preparation"]}
    with open(path, "rb") as stream:  # given a path, Pillow scrambles some TIFFs
        picture = ImageOps.exif_transpose(Image.open(stream))

    if picture.mode.startswith(("I", "F")):
        values = np.asarray(picture)
        if picture.mode == "F":
            white = steps["depth"]["float_white"] or (1 if values.max() <= 1.001 else 255)
        else:
            white = steps["depth"]["integer_white"] or (65535 if values.max() > 255 or values.itemsize == 2 else 255)
        picture = Image.fromarray(np.rint(values * np.float32(255 / white)).clip(0, 255).astype(np.uint8))

    picture = picture.convert("RGBA")
    flat = Image.alpha_composite(Image.new("RGBA", picture.size, "white"), picture)
    if np.ptp(np.asarray(picture)[..., 3]) and np.asarray(flat).min() >= steps["transparency"]["nearly_white"]:
        flat = Image.alpha_composite(Image.new("RGBA", picture.size, "black"), picture)

    flat = flat.convert("RGB")
    if "compress" in steps:
        flat.save(compressed := io.BytesIO(), "JPEG", quality=steps["compress"]["quality"])
        flat = Image.open(compressed)
    flat = (flat.convert("L") if "grey" in steps else flat).convert(steps["colour"]["mode"])
    if "crop" in steps:
        flat = ImageOps.fit(flat, (min(flat.size),) * 2, Image.Resampling.NEAREST)
    if "detail" in steps:
        flat = flat.resize((steps["detail"]["side"],) * 2, Image.Resampling.BILINEAR)
    resized = flat.resize((steps["resize"]["width"], steps["resize"]["height"]), Image.Resampling.BILINEAR)
    return np.asarray(resized, np.float32).reshape(about["input_shape"])


if __name__ == "__main__":
    if len(sys.argv) != 3:
        sys.exit(__doc__)
    model, file = sys.argv[1:]
    about = json.loads(Path(f"{model}.json").read_text("utf-8"))
    (probabilities,), (flag,) = onnxruntime.InferenceSession(model).run(None, {"input": prepare(file, about)[None]})
    doubt = {0: "", -1: "unfamiliar"}.get(flag, f"group {flag}")
    print(about["classes"][probabilities.argmax()], f"{probabilities.max():.3f}", doubt)
