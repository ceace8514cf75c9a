"""The one place that imports Keras, so that it runs on torch whatever the user's keras.json says."""

import keras

from .errors import PgrlError

if keras.backend.backend() != "torch":
    raise PgrlError(
        f"pgrl-mm needs Keras on torch, but Keras is loaded with the {keras.backend.backend()!r} backend. "
        "Set KERAS_BACKEND=torch, or import pgrl_mm before keras."
    )

keras.config.set_floatx("float32")
keras.config.set_dtype_policy("float32")
keras.config.set_image_data_format("channels_last")
layers = keras.layers

__all__ = ["keras", "layers"]
