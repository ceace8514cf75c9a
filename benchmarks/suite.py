"""The runs behind docs/results.md: suite.py DATA PART[:SET]... [--seeds 0,1] [--out FOLDER] [--defenses a,b]

DATA holds one folder for each set. Finished cells are skipped, and several processes may share the work.
"""

import argparse
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pgrl_mm.seeds import derive_rng
from pgrl_mm.workflows.benchmark import Grid, run_benchmark

ROOT = Path(__file__).parent.parent
PRETRAINED_PARTS = ("pretrained", "pretrained-warp", "pretrained-random", "pretrained-clean")
PARTS = ("random", "clean", "noisy", "catalogue", "untrusted", *PRETRAINED_PARTS)
# Each set's lowest rate poisons at least 8 samples.
LOWEST_RATES = {
    "speech-commands": 0.003,
    "cifar10": 0.003,
    "gtsrb": 0.003,
    "imagenette": 0.003,
    "trashnet": 0.004,
    "esc10": 0.025,
}
AUDIO = ("speech-commands", "esc10")
CATALOGUE = {
    "cifar10": {
        0.05: ["selective", "pattern", "blend", "adap-blend", "freq", "sig", "wanet", "lotus", "combat"],
        0.006: ["pattern", "blend", "adap-blend", "freq"],
    },
    "speech-commands": {0.05: ["ultrasonic", "adap-tone", "tone"], 0.003: ["ultrasonic", "tone"]},
    "imagenette": {0.05: ["pattern", "adap-blend", "freq"]},
}
PRETRAINED_RATES = (0.05, 0.02)
WITHOUT_TRUSTED = {"cifar10": ["pattern", "adap-blend", "wanet"], "speech-commands": ["ultrasonic", "adap-tone"]}


class Case(NamedTuple):
    attacks: list[str]
    rate: float = 0.05
    settings: dict[str, Any] | None = None


def cases(part: str, name: str, seed: int) -> Iterator[Case]:
    if part == "random":
        rate = np.exp(derive_rng(seed, "rate", name).uniform(np.log(LOWEST_RATES[name]), np.log(0.1)))
        yield Case(["random"], round(float(rate), 3))
    elif part in ("clean", "noisy"):
        yield Case(["none"], settings={"label_noise": 0.2} if part == "noisy" else None)
    elif part == "catalogue":
        yield from (Case(attacks, rate) for rate, attacks in CATALOGUE.get(name, {}).items())
    elif part == "pretrained" and name == "trashnet":
        yield from (Case(["pattern", "blend", "adap-blend", "wanet"], rate) for rate in PRETRAINED_RATES)
    elif part == "pretrained-warp" and name == "trashnet":
        # WaNet's strength is in pixels. This is the warp of the CIFAR-10 recipe, in proportion to the picture.
        yield Case(["wanet"], 0.05, {"attack_settings": {"strength": 35.0}})
    elif part == "pretrained-random" and name == "trashnet":
        yield Case(["random"], PRETRAINED_RATES[seed % 2])
    elif part == "pretrained-clean" and name == "trashnet":
        yield Case(["none"])
    elif part == "untrusted" and name in WITHOUT_TRUSTED:
        yield Case(WITHOUT_TRUSTED[name], settings={"trusted": "none"})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path)
    parser.add_argument("parts", nargs="+", help=", ".join(PARTS))
    parser.add_argument("--seeds", default="0")
    parser.add_argument("--out", type=Path, default=ROOT / "benchmarks" / "results")
    parser.add_argument("--defenses", default="pgrl-plus,oracle")
    arguments = parser.parse_args()
    for word in arguments.parts:
        part, _, only = word.partition(":")
        if part not in PARTS:
            parser.error(f"Unknown part {part!r}.")
        for number in map(int, arguments.seeds.split(",")):
            for position, name in enumerate(LOWEST_RATES):
                # A seed fixes the form of `random`, so each set needs its own.
                seed = number * len(LOWEST_RATES) + position if part == "random" else number
                modality = "audio" if name in AUDIO else "image"
                for case in cases(part, name, seed) if only in ("", name) else ():
                    defenses = ["pgrl-plus"] if case.attacks == ["none"] else arguments.defenses.split(",")
                    run_benchmark(
                        Grid(case.attacks, defenses, [case.rate], [seed], only_taken=True),
                        ROOT / "datasets" / name / ("cpu.toml" if part in PRETRAINED_PARTS else "quick.toml"),
                        {
                            "data": str(arguments.data / name.replace("-", "_")),
                            "modality": modality,
                            **(case.settings or {}),
                        },
                        arguments.out / f"{part}-{name}",
                    )


if __name__ == "__main__":
    main()
