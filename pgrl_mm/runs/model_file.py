"""Saving model.keras, and loading it without running code from it."""

import json
import re
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..backend import keras
from ..errors import PgrlError, explain_shortage
from ..files import atomic_path

_RUNS_CODE = ("Lambda", "__lambda__", "TorchModuleWrapper", "TFSMLayer")


def save_model(model: Any, path: Path) -> None:
    with atomic_path(path) as scratch:
        model.save(scratch)


def load_model(path: Path) -> Any:
    try:
        # Only the zip format has a safe mode, and Keras falls back to others by content.
        with zipfile.ZipFile(path) as archive:
            config = json.loads(archive.read("config.json"))
        if unsafe := sorted({str(entry.get("class_name")) for entry in _entries(config)} & set(_RUNS_CODE)):
            raise PgrlError(
                f"{path} holds a {unsafe[0]} layer, which could run code. It was not loaded. "
                "Build the model from stock layers."
            )
        return keras.saving.load_model(path, compile=False, safe_mode=True)
    except (OSError, ValueError, TypeError, KeyError, zipfile.BadZipFile) as error:
        if explain_shortage(error):
            raise
        raise PgrlError(
            f"Cannot load {path}: {str(error)[:300]}. It is damaged, or it has a custom layer that must be "
            "registered with keras.saving.register_keras_serializable first."
        ) from None


def load_backbone(path: Path) -> Any:
    """A user's model, which an earlier Keras may have saved."""
    model = load_model(path)
    with zipfile.ZipFile(path) as archive:
        config = json.loads(archive.read("config.json"))
        version = re.search(r'"keras_version": "3\.(\d+)', archive.read("metadata.json").decode(errors="replace"))
    if not version or int(version[1]) >= 16 or not _free_modes(config):
        return model
    freed = keras.saving.deserialize_keras_object(config | {"compile_config": None}, safe_mode=True)
    freed.set_weights(model.get_weights())
    return freed


def _free_modes(config: Any) -> bool:
    """Before 3.16, Keras saved a layer's default mode as if the author had fixed it. True if any was dropped."""
    dropped = False
    for entry in _entries(config):
        noise = re.search("Dropout|GaussianNoise|StochasticDepth", str(entry.get("class_name")))
        for node in entry.get("inbound_nodes", ()):
            if node["kwargs"].get("training") is (not noise):
                dropped = node["kwargs"].pop("training") is not None
    return dropped


def _entries(config: Any) -> Iterator[dict[str, Any]]:
    if isinstance(config, dict):
        yield config
    for child in config.values() if isinstance(config, dict) else config if isinstance(config, list) else ():
        yield from _entries(child)
