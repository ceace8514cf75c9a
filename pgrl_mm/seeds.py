"""Independent random streams from one seed, so that no step's draws depend on the steps before it."""

import hashlib

import numpy as np


def derive_seed(seed: int, *purpose: object) -> int:
    return int.from_bytes(hashlib.sha256(repr((seed, *purpose)).encode()).digest()[:4], "big")


def derive_rng(seed: int, *purpose: object) -> np.random.Generator:
    return np.random.default_rng(derive_seed(seed, *purpose))
