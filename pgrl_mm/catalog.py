"""The registries of attacks, defences and backbones. Listing them imports none of them."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any

from .errors import PgrlError, suggest

IMAGE, AUDIO = ("image",), ("audio",)
MODALITIES = IMAGE + AUDIO
NO_ATTACK = "none"


@dataclass(frozen=True)
class Component:
    home: Any  # "module:name" inside this package, or the object itself
    modalities: tuple[str, ...]
    summary: str
    needs_trusted: bool = False  # defences only


class Registry(dict[str, Component]):
    def __init__(self, kind: str, rows: dict[str, tuple[Any, ...]]) -> None:
        super().__init__({name: Component(*row) for name, row in rows.items()})
        self.kind = kind

    def names(self, modality: str) -> list[str]:
        return [name for name, component in self.items() if modality in component.modalities]

    def check(self, name: str, modality: str | None = None) -> None:
        if name not in self:
            raise PgrlError(f"Unknown {self.kind} {name!r}. {suggest(name, self)}")
        if modality and modality not in self[name].modalities:
            raise PgrlError(
                f"The {self.kind} {name!r} is for {self[name].modalities[0]} data, not {modality}. "
                f"For {modality}, choose from: {', '.join(self.names(modality))}."
            )

    def own_settings(self, name: str, table: Mapping[str, Any]) -> dict[str, Any]:
        """A table's plain keys, overridden by its sub-table for `name`. So one recipe serves a whole grid."""
        for key, value in table.items():
            if isinstance(value, dict):
                self.check(key)
        plain = {key: value for key, value in table.items() if not isinstance(value, dict)}
        return plain | (table[name] if isinstance(table.get(name), dict) else {})

    def share_out(self, names: Iterable[str], table: Mapping[str, Any]) -> dict[str, dict[str, Any]]:
        """The settings of each of several components. A plain key goes to those that have it."""
        fields = {name: set(self.load(name).model_fields) for name in names}
        known = sorted(set().union(*fields.values()))
        for key, value in table.items():
            if key not in known and not isinstance(value, dict):
                raise PgrlError(f"Unknown {self.kind} setting {key!r}. {suggest(key, known)}")
        return {
            name: self.own_settings(name, {k: v for k, v in table.items() if k in own or isinstance(v, dict)})
            for name, own in fields.items()
        }

    def load(self, name: str, modality: str | None = None) -> Any:
        self.check(name, modality)
        home = self[name].home
        if not isinstance(home, str):
            return home
        module, attribute = home.split(":")
        return getattr(import_module(f"{__package__}.{module}"), attribute)


ATTACKS = Registry(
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
        "selective": ("attacks.image.selective:Selective", IMAGE, "a moving mark for one class, with covers"),
        "ultrasonic": ("attacks.audio.ultrasonic:Ultrasonic", AUDIO, "an inaudible 21 kHz tone"),
        "tone": ("attacks.audio.tone:Tone", AUDIO, "a short audible tone"),
        "random": ("attacks.random.attack:Random", MODALITIES, "a trigger whose form is drawn from the seed"),
        "adap-tone": ("attacks.audio.adap_tone:AdapTone", AUDIO, "a faint tone with cover samples"),
    },
)

DEFENSES = Registry(
    "defence",
    {
        "pgrl-plus": (
            "defenses.plus.defense:PgrlPlus",
            MODALITIES,
            "the default: proves a backdoor, then trains without it",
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

BACKBONES = Registry(
    "backbone",
    {
        "small-cnn": ("networks.image.small_cnn:small_cnn", IMAGE, "our own network for pictures"),
        "medium-cnn": ("networks.image.small_cnn:medium_cnn", IMAGE, "twice the time of small-cnn"),
        "large-cnn": ("networks.image.small_cnn:large_cnn", IMAGE, "our own network from 30,000 pictures"),
        "efficientnet-lite0": (
            "networks.image.efficientnet:efficientnet_lite0",
            IMAGE,
            "pretrained on ImageNet, and fine-tuned",
        ),
        "dinov2-small": ("networks.pretrained:dinov2_small", IMAGE, "the default for pictures: DINOv2, from the hub"),
        "resnet18.a1_in1k": ("networks.pretrained:resnet18_a1", IMAGE, "timm's ResNet-18, from the hub"),
        "resnet50.a1_in1k": ("networks.pretrained:resnet50_a1", IMAGE, "timm's ResNet-50, from the hub"),
        "resnet18": ("networks.image.resnet:resnet18", IMAGE, "ResNet-18; takes --weights"),
        "resnet50": ("networks.image.torchvision_resnet:resnet50", IMAGE, "ResNet-50; takes --weights"),
        "vgg16": ("networks.image.vgg:vgg16", IMAGE, "VGG16 with batch norm"),
        "densenet121": ("networks.image.densenet:densenet121", IMAGE, "DenseNet121"),
        "vit-b16": ("networks.image.vit:vit_b16", IMAGE, "ViT-B/16"),
        "whisper-tiny": ("networks.pretrained:whisper_tiny", AUDIO, "the default for audio: Whisper, from the hub"),
        "whisper-base": ("networks.pretrained:whisper_base", AUDIO, "a larger Whisper, from the hub"),
        "tc-resnet": ("networks.audio.tc_resnet:tc_resnet", AUDIO, "our own network for audio"),
        "tf-resnet": ("networks.audio.tc_resnet:tf_resnet", AUDIO, "our own network from 4,000 clips"),
        "pgrl-cnn": ("networks.audio.mfcc:pgrl_cnn", AUDIO, "the PGRL authors' CNN on MFCCs"),
        "mfcc-cnn": ("networks.audio.mfcc:mfcc_cnn", AUDIO, "that CNN with batch norm and average pooling"),
        "mfcc-lstm": ("networks.audio.mfcc:mfcc_lstm", AUDIO, "the PGRL authors' recurrent network"),
    },
)


# The default where the hub is at hand. Its features serve the audit of any other network too.
HUB_DEFAULTS = {"image": "dinov2-small", "audio": "whisper-tiny"}


def default_backbone(modality: str, samples: int) -> str:
    """For training from nothing."""
    if modality == "audio":
        return "tc-resnet" if samples < 4000 else "tf-resnet"
    return "small-cnn" if samples < 30_000 else "large-cnn"


def register_attack(name: str, attack: type, *, modality: str) -> None:
    """Make a subclass of `Attack` available as `attack=name` in this process."""
    if modality not in MODALITIES:
        raise PgrlError(f"Unknown modality {modality!r}. {suggest(modality, MODALITIES)}")
    if name == NO_ATTACK or (name in ATTACKS and isinstance(ATTACKS[name].home, str)):
        raise PgrlError(f"{name!r} is the name of a built-in attack. Choose another.")
    if not name.replace("-", "").replace("_", "").isalnum():
        raise PgrlError(f"An attack's name holds letters, digits, '-' and '_' only, but got {name!r}.")
    ATTACKS[name] = Component(attack, (modality,), (attack.__doc__ or "").strip().partition("\n")[0])
