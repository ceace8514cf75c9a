"""Every setting of a run. docs/settings.md explains them."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field

from .backbones import BACKBONES, HUB_DEFAULTS, Effort
from .catalog import ATTACKS, DEFENSES, NO_ATTACK
from .errors import PgrlError
from .options import Count, NonNegative, OpenShare, Options, Positive, Share

DEFAULT_DEFENSE = "pgrl-plus"
CUSTOM_BACKBONE = "custom"
RANDOM_TRUSTED, NO_TRUSTED = "random", "none"
NO_GROUPS = "none"
FIRST_READER = 1  # it shuffles to hold out, and knows no groups, spans, masks or classes further down
NEXT_CLASS = "next"
IN_MEMORY = "<arrays>"
MAX_CLIP_SECONDS = 60.0


def _listed(value: Any) -> Any:
    if value is None:
        return ()
    return value if isinstance(value, list | tuple) else (value,)


Names = Annotated[tuple[str, ...], BeforeValidator(_listed)]


def names_a_file(backbone: str | None) -> bool:
    return str(backbone).endswith(".keras")


class Settings(Options):
    modality: Literal["image", "audio"] | None = None
    data: str | None = None
    trusted: str | None = None
    test: str | None = None
    decisions: str | None = None
    limit: Count | None = None
    trusted_per_class: Count = 10
    test_share: OpenShare = 0.1
    max_unreadable: Share = 0.1
    encoding: str | None = None
    layout: Literal["classes", "subfolders", "splits", "table", "names", "plain"] | None = None
    path_column: str | None = None
    label_column: str | None = None
    group_column: str | None = None
    keep_masks: bool = False
    equalize_formats: bool = True
    reader_version: Literal[1, 2] | None = None  # internal: an earlier release's run reads and draws as it did

    image_size: Annotated[int, Field(ge=4, le=1024)] | None = None
    channels: Annotated[Literal[1, 3], BeforeValidator(lambda v: int(v) if v in ("1", "3") else v)] | None = None
    flip: bool | None = None
    sample_rate: Annotated[int, Field(ge=4000, le=384_000)] | None = None
    clip_seconds: Annotated[float, Field(ge=0.1, le=MAX_CLIP_SECONDS)] | None = None

    attack: Names = ()
    target: Names = ()
    victim: str | None = None
    poison_rate: OpenShare = 0.05
    cover_share: NonNegative | None = None
    imbalance: Annotated[float, Field(ge=1)] = 1.0
    label_noise: Share = 0.0
    attack_settings: dict[str, Any] = Field(default_factory=dict)

    defense: str = DEFAULT_DEFENSE
    defense_settings: dict[str, Any] = Field(default_factory=dict)

    effort: Effort | None = None  # None is "default"
    backbone: str | None = None
    backbone_input: str | None = None
    weights: str | None = None
    fine_tune: Share | None = None
    enlarge_to: Annotated[int, Field(ge=56, le=518)] | None = None
    epochs: Count | None = None
    batch_size: Annotated[int, Field(ge=2)] | None = None
    optimizer: Literal["muon", "adam", "sgd"] | None = None
    learning_rate: Positive | None = None
    weight_decay: NonNegative | None = None
    seed: Annotated[int, Field(ge=0, lt=2**32)] = 0
    device: Literal["auto", "cpu", "cuda", "mps"] = "auto"
    precision: Literal["auto", "float32", "bfloat16"] = "auto"

    @property
    def simulated(self) -> bool:
        return bool(self.attack)

    @property
    def enlarged_side(self) -> int:
        return self.enlarge_to or BACKBONES[HUB_DEFAULTS["image"]].sides[self.effort or "default"]

    @property
    def attack_names(self) -> tuple[str, ...]:
        return tuple(name for name in self.attack if name != NO_ATTACK)

    @classmethod
    def parse_fields(cls, values: Mapping[str, Any]) -> Self:
        """Check each field alone."""
        return super().parse(values)

    @classmethod
    def parse(cls, values: Mapping[str, Any], what: str = "setting") -> Self:
        settings = super().parse(values, what)
        settings.check_combination()
        return settings

    def check_combination(self) -> None:
        DEFENSES.check(self.defense)
        if self.backbone not in (None, CUSTOM_BACKBONE) and not names_a_file(self.backbone):
            BACKBONES.check(str(self.backbone), self.modality)
        for name in self.attack_names:
            ATTACKS.check(name, self.modality)
        if len(set(self.attack)) < len(self.attack):
            raise PgrlError("An attack is named twice. Give each attack once.")
        plain_settings = ATTACKS.own_settings(NO_ATTACK, self.attack_settings)
        aimed = self.target or self.victim is not None or self.cover_share is not None
        if not self.simulated and (aimed or plain_settings or self.poison_rate != 0.05):
            raise PgrlError(
                "A target, victim, cover share, poison rate or attack setting needs an attack. Add --attack NAME."
            )
        if self.target and self.attack_names and len(self.target) != len(self.attack_names):
            raise PgrlError("Give one --target for each --attack, or none.")

    def for_new_data(self) -> "Settings":
        """Return a run's settings for data that it has not read before, which need not be read as its own was."""
        layout = None if self.layout == "plain" else self.layout
        return self.model_copy(update={"layout": layout, "reader_version": None})

    def changed(self, **values: Any) -> "Settings":
        return Settings.parse(self.model_dump() | values)
