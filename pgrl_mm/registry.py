"""Named components, each of which is imported only when it is used."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib import import_module
from typing import Any, TypeVar

from .errors import PgrlError, suggest

IMAGE, AUDIO = ("image",), ("audio",)


@dataclass(frozen=True)
class Component:
    home: Any  # "module:name" inside this package, or the object itself
    modalities: tuple[str, ...]
    summary: str
    needs_trusted: bool = False  # defences only


C = TypeVar("C", bound=Component)


class Registry(dict[str, C]):
    def __init__(self, kind: str, components: Mapping[str, C]) -> None:
        super().__init__(components)
        self.kind = kind

    def names(self, modality: str) -> list[str]:
        return [name for name, component in self.items() if modality in component.modalities]

    def check(self, name: str, modality: str | None = None) -> None:
        if name not in self:
            cure = " One of your own needs --plugin FILE." if self.kind in ("attack", "defence") else ""
            raise PgrlError(f"Unknown {self.kind} {name!r}. {suggest(name, self)}{cure}")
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
        return imported(home) if isinstance(home, str) else home


def imported(home: str) -> Any:
    module, attribute = home.split(":")
    return getattr(import_module(f"{__package__}.{module}"), attribute)
