"""Train on your own audio folders, export to ONNX, and classify a clip without pgrl-mm.

Usage: python audio_to_onnx.py DATA TRUSTED CLIP.wav
"""

import json
import sys

import numpy as np
import onnxruntime
import soundfile
from scipy.signal import resample_poly

import pgrl_mm

if len(sys.argv) != 4:
    sys.exit(__doc__)
data, trusted, clip = sys.argv[1:]
run = pgrl_mm.train(data, trusted=trusted)
print(run.summary())
model_path = run.export(run.path / "model.onnx")

# From here on, only the exported file is needed.
session = onnxruntime.InferenceSession(model_path)
about = {key: json.loads(value) for key, value in session.get_modelmeta().custom_metadata_map.items()}
(length,) = about["input_shape"]
channels, rate = soundfile.read(clip, dtype="float32", always_2d=True)
wave = resample_poly(channels.mean(axis=1), about["sample_rate"], rate)[:length]
(probabilities,) = session.run(None, {"input": np.pad(wave, (0, length - len(wave)))[None]})
print(clip, "sounds like", about["classes"][probabilities.argmax()])
