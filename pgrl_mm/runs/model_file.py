"""Saving model.keras, and loading it without running code from it."""

import json
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ..backend import keras
from ..errors import PgrlError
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
        if unsafe := sorted(set(_class_names(config)) & set(_RUNS_CODE)):
            raise PgrlError(f"{path} holds a {unsafe[0]} layer, which could run code. It was not loaded.")
        return keras.saving.load_model(path, compile=False, safe_mode=True)
    except (OSError, ValueError, TypeError, KeyError, zipfile.BadZipFile) as error:
        raise PgrlError(
            f"Cannot load {path}: {str(error)[:300]}. It is damaged, or it has a custom layer that must be "
            "registered with keras.saving.register_keras_serializable first."
        ) from None


def _class_names(config: Any) -> Iterator[str]:
    if isinstance(config, dict):
        yield str(config.get("class_name"))
    for child in config.values() if isinstance(config, dict) else config if isinstance(config, list) else ():
        yield from _class_names(child)
