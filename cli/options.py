"""Options that several commands share."""

from collections.abc import Callable
from pathlib import Path
from typing import Any, get_args

import click

from pgrl_mm.backbones import BACKBONES, Effort
from pgrl_mm.catalog import ATTACKS, DEFENSES, MODALITIES, NO_ATTACK, ORACLE
from pgrl_mm.plugins import load_plugin
from pgrl_mm.registry import Registry

Decorator = Callable[[Any], Any]
PATH = click.Path(path_type=Path)


class Name(click.ParamType):
    """A name from a registry, checked before anything heavy is imported."""

    name = "name"

    def __init__(self, registry: Registry[Any], *others: str, suffix: str | None = None) -> None:
        """`others` are allowed beside the registry's names, and so is a file that ends in `suffix`."""
        self._registry, self._others, self._suffix = registry, others, suffix

    def convert(self, value: str, param: Any, ctx: Any) -> str:
        if value not in self._others and not (self._suffix and value.endswith(self._suffix)):
            self._registry.check(value)
        return value


class Listed(click.ParamType):
    name = "a,b"

    def __init__(self, item: click.ParamType) -> None:
        self._item = item

    def convert(self, value: str, param: Any, ctx: Any) -> list[Any]:
        return list(dict.fromkeys(self._item.convert(part.strip(), param, ctx) for part in value.split(",")))


def stack(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


def _load_plugins(ctx: Any, param: Any, sources: tuple[str, ...]) -> None:
    for source in sources:
        load_plugin(source)


RATE = click.FloatRange(0, 1, min_open=True, max_open=True)
ATTACK, DEFENSE = Name(ATTACKS, NO_ATTACK), Name(DEFENSES)
DEFENSE_OR_ORACLE = Name(DEFENSES, ORACLE)

run_argument = click.argument("run", type=PATH)
plugin_option = click.option(
    "--plugin",
    multiple=True,
    metavar="FILE_OR_MODULE",
    callback=_load_plugins,
    is_eager=True,  # before the names of attacks and defences are checked
    expose_value=False,
    help="Python code that registers attacks and defences of your own.",
)
set_option = click.option(
    "--set",
    "pairs",
    multiple=True,
    metavar="KEY=VALUE",
    help="Any other setting, such as image_size=96, attack.opacity=0.3 or defense.epsilon=0.1.",
)
source_options = stack(
    click.option("--modality", type=click.Choice(MODALITIES), help="Needed only if the files do not show it."),
    click.option(
        "--data",
        metavar="SRC",
        help="Class folders, a CSV manifest, an .npz, speech-commands, cifar10 or imagenette. "
        "[default: a built-in sample]",
    ),
    click.option("--limit", type=click.IntRange(1), help="Use a seeded, stratified subset of the training split."),
    click.option("--config", type=PATH, metavar="FILE.toml", help="A recipe of settings. Options override it."),
    set_option,
    plugin_option,
)
split_options = stack(
    click.option("--trusted", metavar="SRC", help="Verified samples, about 10 per class; or 'random', at a risk."),
    click.option("--test", metavar="SRC", help="[default: the data's test split, or 10% held out]"),
)
decisions_option = click.option("--decisions", type=PATH, metavar="FILE", help="Answers that were saved from a report.")
seed_option = click.option("--seed", type=click.IntRange(0), help="[default: 0]")
target_option = click.option(
    "--target",
    multiple=True,
    metavar="CLASS",
    help="The class that the trigger leads to, or 'next' for all-to-all: each class leads to the next.",
)
aim_options = stack(
    target_option,
    click.option("--victim", metavar="CLASS", help="Poison only this class. [default: all but the target]"),
    click.option(
        "--cover-share",
        type=click.FloatRange(0),
        help="Samples that get the trigger and keep their label, per poisoned sample. [default: per attack]",
    ),
)
attack_options = stack(
    click.option("--attack", type=ATTACK, multiple=True, help="Simulate this attack on data that counts as clean."),
    click.option("--poison-rate", type=RATE, help="The poisoned share of the training set. [default: 0.05]"),
    aim_options,
)
training_options = stack(
    click.option(
        "--effort",
        type=click.Choice(get_args(Effort)),
        help="Chooses the network and its input size, where you do not. [default: default]",
    ),
    click.option(
        "--backbone",
        type=Name(BACKBONES, suffix=".keras"),
        metavar="NAME|FILE.keras",
        help="[default: Whisper for sound, DINOv2 for most pictures]",
    ),
    click.option("--weights", metavar="PATH", help="A copy of a hub model, or a state dict for resnet18 or resnet50."),
    click.option("--epochs", type=click.IntRange(1), help="[default: adapts to the size of the data]"),
    click.option("--device", type=click.Choice(["auto", "cpu", "cuda", "mps"]), help="[default: auto]"),
)


def given_settings(pairs: tuple[str, ...], options: dict[str, Any]) -> dict[str, Any]:
    from pgrl_mm.recipes import parse_pairs

    return parse_pairs(pairs) | {name: value for name, value in options.items() if value not in (None, ())}
