"""A new attack in one file, tried with and without the default defence.

Usage: python new_attack.py [IMAGE_DATA]
"""

import sys

import numpy as np

import pgrl_mm


class Frame(pgrl_mm.Attack):
    """A dotted line along the top and bottom edges."""

    brightness: float = 255.0

    def trigger(self, x: np.ndarray, scene: pgrl_mm.Scene) -> np.ndarray:
        x[:, [0, 1, -2, -1], ::2] = self.brightness
        return x


pgrl_mm.register_attack("frame", Frame, modality="image")
data = sys.argv[1] if len(sys.argv) > 1 else None
for defense in ("none", "pgrl-plus"):
    print(pgrl_mm.train(data, modality="image", attack="frame", defense=defense).summary(), end="\n\n")
