"""Users' own attacks and defences: registering them, and loading the files that do so."""

import sys
from importlib import import_module
from importlib.util import module_from_spec, spec_from_file_location
from inspect import isabstract
from pathlib import Path

from .catalog import ATTACKS, DEFENSES, MODALITIES, NO_ATTACK, ORACLE
from .errors import PgrlError, suggest
from .registry import Component, Registry, imported


def register_attack(name: str, attack: type, *, modality: str) -> None:
    """Make a subclass of `pgrl_mm.Attack` available as `attack=name` in this process."""
    if modality not in MODALITIES:
        raise PgrlError(f"Unknown modality {modality!r}. {suggest(modality, MODALITIES)}")
    _register(ATTACKS, name, "attacks.base:Attack", Component(attack, (modality,), _summary(attack)))


def register_defense(name: str, defense: type, *, needs_trusted: bool = False) -> None:
    """Make a subclass of `pgrl_mm.Sanitizer` available as `defense=name` in this process.

    With `needs_trusted`, a run is refused unless every class has trusted samples.
    """
    component = Component(defense, MODALITIES, _summary(defense), needs_trusted)
    _register(DEFENSES, name, "defenses.sanitizer:Sanitizer", component)


def load_plugin(source: str) -> None:
    """Run a Python file, or import an installed module, which registers attacks and defences."""
    path = Path(source).expanduser()
    if path.is_file() and (spec := spec_from_file_location(f"pgrl_mm_plugin_{path.stem}", path)) and spec.loader:
        sys.modules[spec.name] = module = module_from_spec(spec)
        return spec.loader.exec_module(module)
    missing = PgrlError(f"The plug-in {source} is neither a .py file nor an installed module. Check its path.")
    if not all(map(str.isidentifier, source.split("."))) or source.endswith(".py"):
        raise missing
    try:
        import_module(source)
    except ModuleNotFoundError as error:
        if not f"{source}.".startswith(f"{error.name}."):  # it is the plug-in that lacks a library
            raise
        raise missing from None


def _summary(component: type) -> str:
    return (component.__doc__ or "").strip().partition("\n")[0]


def _register(registry: Registry[Component], name: str, base_home: str, component: Component) -> None:
    base, given = imported(base_home), component.home
    if name in (NO_ATTACK, ORACLE) or (name in registry and isinstance(registry[name].home, str)):
        raise PgrlError(f"{name!r} is the name of a built-in {registry.kind}. Choose another.")
    if not name.replace("-", "").replace("_", "").isalnum():
        raise PgrlError(f"The name of a new {registry.kind} holds letters, digits, '-' and '_' only, but got {name!r}.")
    if not (isinstance(given, type) and issubclass(given, base)) or isabstract(given):
        raise PgrlError(
            f"The {registry.kind} {name!r} must be a subclass of pgrl_mm.{base.__name__} with the method "
            f"{', '.join(base.__abstractmethods__)}, but got {given!r}."
        )
    registry[name] = component
