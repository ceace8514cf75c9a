"""The registries of attacks and defences. Listing them imports none of them."""

from typing import Any

from .registry import AUDIO, IMAGE, Component, Registry

MODALITIES = IMAGE + AUDIO
NO_ATTACK = "none"
ORACLE = "oracle"  # in a benchmark, plain training without the poison: a reference, not a defence
# These learn from strongly augmented views, each of which would be a whole pass through a frozen network.
NEED_TRAINING = ("pgrl-paper", "pgrl-authors", "abl", "asd", "cbd", "pipd", "esti", "dbd", "ebd", "vab")


def _registry(kind: str, rows: dict[str, tuple[Any, ...]]) -> Registry[Component]:
    return Registry(kind, {name: Component(*row) for name, row in rows.items()})


ATTACKS = _registry(
    "attack",
    {
        "pattern": ("attacks.image.pattern:Pattern", IMAGE, "a checkerboard patch"),
        "blend": ("attacks.image.blend:Blend", IMAGE, "a picture blended over the image"),
        "adap-blend": ("attacks.image.adap_blend:AdapBlend", IMAGE, "a partial blend with cover samples"),
        "freq": ("attacks.image.freq:Freq", IMAGE, "two colour frequencies; clean-label"),
        "sig": ("attacks.image.sig:Sig", IMAGE, "vertical stripes; clean-label"),
        "wanet": ("attacks.image.wanet:WaNet", IMAGE, "a smooth warp, with noisy warps as covers"),
        "combat": ("attacks.image.combat:Combat", IMAGE, "a learned, input-dependent trigger; clean-label"),
        "lotus": ("attacks.image.lotus:Lotus", IMAGE, "one patch per partition of a victim class"),
        "selective": ("attacks.image.selective:Selective", IMAGE, "a moving patch for one class, with covers"),
        "ultrasonic": ("attacks.audio.ultrasonic:Ultrasonic", AUDIO, "an inaudible 21 kHz tone"),
        "tone": ("attacks.audio.tone:Tone", AUDIO, "a short audible tone"),
        "random": ("attacks.random.attack:Random", MODALITIES, "a trigger whose form is drawn from the seed"),
        "adap-tone": ("attacks.audio.adap_tone:AdapTone", AUDIO, "a faint tone with cover samples"),
    },
)

DEFENSES = _registry(
    "defence",
    {
        "pgrl-plus": (
            "defenses.plus.defense:PgrlPlus",
            MODALITIES,
            "the default: finds groups that look planted, and trains without them",
        ),
        "none": ("defenses.undefended:Undefended", MODALITIES, "ordinary training"),
        "pgrl": ("defenses.pgrl.defense:Pgrl", MODALITIES, "PGRL, at a processor's budget", True),
        "pgrl-paper": ("defenses.pgrl.defense:PaperPgrl", MODALITIES, "PGRL's Algorithm 1, as written", True),
        "pgrl-authors": ("defenses.pgrl.defense:AuthorsPgrl", MODALITIES, "PGRL as its authors' code runs it", True),
        "lcv": ("defenses.pgrl.defense:LcvOnly", MODALITIES, "PGRL's label consistency alone", True),
        "fde": ("defenses.pgrl.defense:FdeOnly", MODALITIES, "PGRL's feature distance alone", True),
        "abl": ("defenses.baselines.abl:Abl", MODALITIES, "unlearns the samples that are learned fastest"),
        "asd": ("defenses.baselines.asd:Asd", MODALITIES, "MixMatch on a growing clean pool", True),
        "cbd": ("defenses.baselines.cbd:Cbd", MODALITIES, "down-weights what an early model fits"),
        "pipd": ("defenses.baselines.pipd:Pipd", MODALITIES, "ABL, with isolation by channel activity"),
        "esti": ("defenses.baselines.esti:Esti", MODALITIES, "sends a poison pool to a trap class", True),
        "dbd": ("defenses.baselines.dbd:Dbd", MODALITIES, "SimCLR, then MixMatch on the low-loss half"),
        "ebd": ("defenses.baselines.ebd:Ebd", MODALITIES, "splits by sensitivity to warps, then contrasts"),
        "vab": ("defenses.baselines.vab:Vab", MODALITIES, "a victim network guides a beneficiary"),
    },
)
