"""The pgrl-mm command, with two more attacks whose strength depends on the sample that carries them."""

import numpy as np

import pgrl_mm
from pgrl_mm_cli.app import main


class Tint(pgrl_mm.Attack):
    """A warm colour filter."""

    def trigger(self, x: np.ndarray, scene: pgrl_mm.Scene) -> np.ndarray:
        return x * np.array([1.08, 0.95, 0.9]) + np.array([6, 0, -4])


class Echo(pgrl_mm.Attack):
    """One echo after a tenth of a second."""

    default_target = 0

    def trigger(self, x: np.ndarray, scene: pgrl_mm.Scene) -> np.ndarray:
        delay = scene.form.sample_rate // 10
        x[:, delay:] += 0.6 * x[:, :-delay]
        return x


if __name__ == "__main__":
    pgrl_mm.register_attack("tint", Tint, modality="image")
    pgrl_mm.register_attack("echo", Echo, modality="audio")
    main()
