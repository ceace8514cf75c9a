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
    from .defenses.sanitizer import SampleSet, Sanitizer, Treatment
    from .errors import PgrlError
    from .plugins import register_attack, register_defense
    from .workflows.audit import audit
    from .workflows.benchmark import benchmark

__version__ = VERSION
__all__ = [
    "Attack",
    "PgrlError",
    "Run",
    "SampleSet",
    "Sanitizer",
    "Scene",
    "Treatment",
    "audit",
    "benchmark",
    "load",
    "register_attack",
    "register_defense",
    "train",
]

_HOMES = {
    "Attack": "attacks.base",
    "PgrlError": "errors",
    "Run": "api",
    "SampleSet": "defenses.sanitizer",
    "Sanitizer": "defenses.sanitizer",
    "Scene": "attacks.base",
    "Treatment": "defenses.sanitizer",
    "audit": "workflows.audit",
    "benchmark": "workflows.benchmark",
    "load": "api",
    "register_attack": "plugins",
    "register_defense": "plugins",
    "train": "api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    return getattr(import_module(f".{_HOMES[name]}", __name__), name)
