"""Export an image run to ONNX, and classify a JPEG of any size without pgrl-mm.

Usage: python photo_to_onnx.py RUN PHOTO.jpg
"""

import json
import sys

import numpy as np
import onnxruntime
from PIL import Image, ImageOps

import pgrl_mm

if len(sys.argv) != 3:
    sys.exit(__doc__)
folder, photo = sys.argv[1:]
run = pgrl_mm.load(folder)
(row,) = run.predict(photo)
print(f"predict: {row['label']} {row['confidence']:.3f}")
model_path = run.export("model.onnx")

# From here on, only the exported file is needed.
session = onnxruntime.InferenceSession(model_path)
about = {key: json.loads(value) for key, value in session.get_modelmeta().custom_metadata_map.items()}
height, width, channels = about["input_shape"]
with Image.open(photo) as picture:
    # As in training: upright, and the whole picture squeezed to the input's size by Pillow's bilinear filter.
    upright = ImageOps.exif_transpose(picture).convert("RGB" if channels == 3 else "L")
pixels = np.asarray(upright.resize((width, height), Image.Resampling.BILINEAR), np.float32)
((probabilities,),) = session.run(None, {"input": pixels.reshape(1, height, width, channels)})
print(f"onnx: {about['classes'][probabilities.argmax()]} {probabilities.max():.3f}")
