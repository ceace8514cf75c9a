"""Train backdoor-free audio and image classifiers from poisoned data.

Only the names in `__all__` are public. They load on first use, so importing the package is instant.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from .version import VERSION

# Keras reads this once, and other libraries (umap among them) may import it before we do.
os.environ.setdefault("KERAS_BACKEND", "torch")

if TYPE_CHECKING:
    from .api import Run, load, train
    from .attacks.base import Attack, Scene
    from .catalog import register_attack
    from .errors import PgrlError
    from .workflows.audit import audit

__version__ = VERSION
__all__ = ["Attack", "PgrlError", "Run", "Scene", "audit", "load", "register_attack", "train"]

_HOMES = {
    "Attack": "attacks.base",
    "PgrlError": "errors",
    "Run": "api",
    "Scene": "attacks.base",
    "audit": "workflows.audit",
    "load": "api",
    "register_attack": "catalog",
    "train": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
