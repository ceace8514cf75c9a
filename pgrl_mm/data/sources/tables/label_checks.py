"""Labels that are probably not the classes that they seem to be."""

import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from pathlib import Path

from ....errors import PgrlError, name_some

_SEPARATORS = re.compile(r"""[\s,;|+/&\[\]{}'"]+""")


def lookalike_notes(labels: set[str], table: Path) -> Iterator[str]:
    spellings = defaultdict(list)
    for label in sorted(labels):
        spellings[label.casefold().strip('"').removesuffix(".0").lstrip("0")].append(label)
    for alike in spellings.values():
        if len(alike) > 1:
            yield f"{name_some(alike)} in {table} count as different classes. A typo?"


def list_notes(labels: set[str], table: Path) -> Iterator[str]:
    """Warn of labels that are made of others. If two of them differ only in order, the cells are surely lists."""
    parts = {label: tuple(filter(None, _SEPARATORS.split(label))) for label in sorted(labels)}
    uses = Counter(part for own in parts.values() for part in set(own))
    orders = defaultdict(set)
    for own in parts.values():
        orders[frozenset(own)].add(own)

    def is_compound(label: str) -> bool:
        own = frozenset(parts[label])
        divided = all(uses[part] > 1 for part in own) or any(separator in label for separator in ",;|")
        return len(own) > 1 and divided and any(own - {part} in orders or frozenset({part}) in orders for part in own)

    reordered = [label for label, own in parts.items() if len(set(own)) == len(own) and len(orders[frozenset(own)]) > 1]
    if lists := list(filter(is_compound, reordered)):
        raise PgrlError(
            f"{table} has several labels in a cell, such as {name_some(lists, 2)}. A sample can have only one. "
            "Keep one for each sample; or, if these are classes, join their words with underscores."
        )
    if lists := reordered or list(filter(is_compound, parts)):
        yield f"{name_some(lists, 3)} in {table} may be several labels in a cell. Each counts as a class of its own."
