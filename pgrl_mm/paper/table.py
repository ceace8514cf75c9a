"""The paper's tables, as the files beside this module describe them."""

import tomllib
from pathlib import Path
from typing import Any, NamedTuple

from ..options import Count, Options, Positive
from ..recipes import merge, read_recipe
from ..text import read_table

_HERE = Path(__file__).parent


class Protocol(Options):
    """A data set, how much of it is used, and how a network is trained on it."""

    data: str
    classes: tuple[str, ...] = ()  # all, if none is named
    train: Count | None = None
    test: Count | None = None
    recipe: str | None = None  # a file under recipes/
    settings: dict[str, Any] = {}  # noqa: RUF012
    variant: str | None = None  # the defence whose defaults `pgrl`, `lcv` and `fde` get
    minutes: Positive  # of one run
    minutes_once: float = 0  # for features that all runs share
    departures: tuple[str, ...] = ()

    @property
    def modality(self) -> str:
        return "audio" if self.data == "speech-commands" else "image"


class Part(Options):
    """One benchmark of a table."""

    name: str
    case: str  # names its rows, here and in figures.csv
    attacks: list[str]
    rates: list[float] = [0.05]  # noqa: RUF012
    defenses: list[str]
    protocol: Protocol

    @property
    def settings(self) -> dict[str, Any]:
        recipe = read_recipe(_HERE / "recipes" / f"{self.protocol.recipe}.toml") if self.protocol.recipe else {}
        return merge(recipe, self.protocol.settings)

    def departures(self, defenses: set[str]) -> list[str]:
        """From the paper, in its runs under these defences."""
        by_name = _read("departures")
        named = [*self.attacks, *(name for name in self.defenses if name in defenses)]
        of_protocol = (by_name.get(line, line) for line in self.protocol.departures)
        return [*of_protocol, *(by_name[name] for name in named if name in by_name)]


class Case(NamedTuple):
    name: str
    attack: str
    poison_rate: float


class Table(NamedTuple):
    title: str
    parts: list[Part]
    published: dict[tuple[Case, str], dict[str, str]]  # by case and defence, each figure as the paper gives it


def load_table(name: str, budget: str) -> Table:
    content, protocols = _read(f"tables/{name}"), _read("protocols")
    parts = []
    for own in content["parts"]:
        values = merge(content["each"], own)
        if budget in values:
            changes = dict(values[budget])
            shared = protocols[changes.pop("protocol")]
            departures = [*shared.get("departures", ()), *changes.get("departures", ())]
            protocol = merge(merge(shared, {"settings": values.get("settings", {})}), changes)
            fields = {key: value for key, value in values.items() if key in Part.model_fields}
            parts.append(Part(**fields, protocol=Protocol.parse(protocol | {"departures": departures})))
    published = {
        (Case(row["case"], row["attack"], float(row["poison_rate"])), row["defense"]): row
        for _, row in read_table(_HERE / "figures.csv", ())
    }
    return Table(content["title"], parts, published)


def _read(name: str) -> dict[str, Any]:
    return tomllib.loads((_HERE / f"{name}.toml").read_text("utf-8"))
