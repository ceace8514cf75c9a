"""One specification for each backbone: its source, input size, budget and share of fine-tuning."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cache
from typing import Any, Literal, NamedTuple

from .registry import AUDIO, IMAGE, Component, Registry, imported

Effort = Literal["quick", "default", "best"]


class HubSource(NamedTuple):
    """Weights on Hugging Face's hub."""

    repository: str
    revision: str
    sha256: str | None = None


@dataclass(frozen=True)
class Budget:
    optimizer: str = "adam"  # Muon's steps are too large for transformers, recurrent networks and pretrained weights
    rates: Mapping[str, float] = field(default_factory=dict)  # by optimiser, where they are not the usual ones
    samples: int | None = None  # to show in all, in place of the modality's budget
    fewest_epochs: int = 10
    steps: int = 16  # of an epoch: small sets get small batches
    largest_batch: int = 128
    from_nothing: bool = True
    enough: float = math.inf  # samples to show at most, if that leaves two epochs


def fine_tuning(adam_rate: float) -> Budget:
    """Pretrained weights need few epochs, and gain from many small steps."""
    return Budget("adam", {"muon": 0.02, "adam": adam_rate, "sgd": 0.01}, 12_000, 6, 64, 64, False)


def _head_alone(adam_rate: float) -> Budget:
    """For a defence that trains a head by gradient steps. The more features it reads, the smaller they must be."""
    return Budget("adam", {"muon": 12 * adam_rate, "adam": adam_rate, "sgd": adam_rate}, 60_000, from_nothing=False)


@dataclass(frozen=True, kw_only=True)
class BackboneSpec(Component):
    budget: Budget = Budget()
    source: HubSource | None = None
    fine_tune: float = 0.25  # the share that is trained, if it starts from weights
    takes_weights: bool = False  # a torchvision state dict
    # A hub model alone has these. Its `home` builds it from a state dict, and its frozen layers' output is cached.
    head_budget: Budget | None = None
    sides: Mapping[Effort, int] = field(default_factory=dict)  # px, to which it enlarges smaller pictures

    @property
    def is_hub_model(self) -> bool:
        return self.head_budget is not None


class _Backbones(Registry[BackboneSpec]):
    def load(self, name: str, modality: str | None = None) -> Any:
        build = super().load(name, modality)
        return _pretrained(name, build) if self[name].is_hub_model else build


@cache
def _pretrained(name: str, build: Any) -> Any:
    return imported("networks.pretrained:Pretrained")(name, build)


def _own(home: str, summary: str, budget: Budget | None = None, **more: Any) -> BackboneSpec:
    modalities = IMAGE if home.startswith("image") else AUDIO
    return BackboneSpec(f"networks.{home}", modalities, summary, budget=budget or Budget("muon"), **more)


def _hub_resnet(home: str, summary: str, source: HubSource) -> BackboneSpec:
    budget = replace(fine_tuning(0.001), enough=100_000)
    return _own(f"image.torchvision_resnet:{home}", summary, budget, source=source, head_budget=_head_alone(0.002))


def _transformer(home: str, summary: str, source: HubSource, head_rate: float, **more: Any) -> BackboneSpec:
    return _own(
        home, summary, fine_tuning(0.0001), source=source, fine_tune=0, head_budget=_head_alone(head_rate), **more
    )


# The default where the hub is at hand. Its features serve the audit of any other network too.
HUB_DEFAULTS = {"image": "dinov2-small", "audio": "whisper-tiny"}
HUB_BEST = HUB_DEFAULTS | {"audio": "whisper-base"}
LITE0 = "efficientnet-lite0"
_RESNET18 = HubSource(
    "timm/resnet18.a1_in1k",
    "491b427b45c94c7fb0e78b5474cc919aff584bbf",
    "80c49dee3da4822c009c5a7fe591e9223c5a2cfcf95a4067ca4dfb5a7b89c612",
)

BACKBONES = _Backbones(
    "backbone",
    {
        "small-cnn": _own("image.small_cnn:small_cnn", "our own network for pictures"),
        "large-cnn": _own(
            "image.small_cnn:large_cnn",
            "our own network from 30,000 pictures",
            Budget("muon", samples=850_000, largest_batch=256),
        ),
        LITE0: _own(
            "image.efficientnet:efficientnet_lite0",
            "pretrained on ImageNet, and fine-tuned",
            fine_tuning(0.004),
            source=HubSource("timm/tf_efficientnet_lite0.in1k", "e074755b39c3cd8ca77d917a7cfb62e70da6bf88"),
        ),
        "dinov2-small": _transformer(
            "image.dinov2:dinov2",
            "the default for pictures: DINOv2, from the hub",
            HubSource(
                "facebook/dinov2-small",
                "ed25f3a31f01632728cabb09d1542f84ab7b0056",
                "ae1e99fcefd534ed978cdeb8326f08030c96e28b7a81ffcbc98a857c84d14be1",
            ),
            head_rate=0.002,
            sides={"quick": 98, "default": 140, "best": 168},
        ),
        "resnet18.a1_in1k": _hub_resnet("published_resnet18", "timm's ResNet-18, from the hub", _RESNET18),
        "resnet18-128": _hub_resnet("enlarging_resnet18", "the same, with small pictures at 128 px", _RESNET18),
        "resnet50.a1_in1k": _hub_resnet(
            "published_resnet50",
            "timm's ResNet-50, from the hub",
            HubSource(
                "timm/resnet50.a1_in1k",
                "767268603ca0cb0bfe326fa87277f19c419566ef",
                "773525d5821de224f8f30c33377b7a795d7863e08522698200d3217d3f2a41bb",
            ),
        ),
        "resnet18": _own("image.resnet:resnet18", "ResNet-18; takes --weights", takes_weights=True),
        "resnet50": _own("image.torchvision_resnet:resnet50", "ResNet-50; takes --weights", takes_weights=True),
        "vgg16": _own("image.vgg:vgg16", "VGG16 with batch norm"),
        "densenet121": _own("image.densenet:densenet121", "DenseNet121"),
        "vit-b16": _own("image.vit:vit_b16", "ViT-B/16", Budget(rates={"muon": 0.008, "adam": 0.0002, "sgd": 0.01})),
        "whisper-tiny": _transformer(
            "audio.whisper:whisper",
            "the default for audio: Whisper, from the hub",
            HubSource(
                "openai/whisper-tiny",
                "169d4a4341b33bc18d8881c4b69c2e104e1cc0af",
                "7ebd0e69e78190ffe1438491fa05cc1f5c1aa3a4c4db3bc1723adbb551ea2395",
            ),
            head_rate=0.001,
        ),
        "whisper-base": _transformer(
            "audio.whisper:whisper",
            "a larger Whisper, from the hub",
            HubSource(
                "openai/whisper-base",
                "e37978b90ca9030d5170a5c07aadb050351a65bb",
                "07cadb9f25677c8d50df603e66a98fbd842cce45047139baeb16e6219a1e807b",
            ),
            head_rate=0.0005,
        ),
        "tc-resnet": _own("audio.tc_resnet:tc_resnet", "our own network for audio"),
        "tf-resnet": _own("audio.tc_resnet:tf_resnet", "our own network from 4,000 clips"),
        "pgrl-cnn": _own("audio.mfcc:pgrl_cnn", "the PGRL authors' CNN on MFCCs", Budget()),
        "mfcc-cnn": _own("audio.mfcc:mfcc_cnn", "that CNN with batch norm and average pooling"),
        "mfcc-lstm": _own("audio.mfcc:mfcc_lstm", "the PGRL authors' recurrent network", Budget()),
    },
)
HUB_MODELS = tuple(name for name, spec in BACKBONES.items() if spec.is_hub_model)


def default_backbone(modality: str, samples: int) -> str:
    """For training from nothing."""
    if modality == "audio":
        return "tc-resnet" if samples < 4000 else "tf-resnet"
    return "small-cnn" if samples < 30_000 else "large-cnn"
