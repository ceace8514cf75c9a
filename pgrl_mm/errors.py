"""Errors that a user can act on."""

from collections.abc import Iterable
from difflib import get_close_matches


class PgrlError(Exception):
    """Bad input, settings or surroundings. The message names the cause and the cure."""


class UnreadableError(PgrlError):
    """One sample cannot be decoded. Readers skip it and list it."""


class EncodingError(PgrlError):
    """A text file is in another encoding. A caller that can be told which one adds how."""


def missing_extra(what: str, extra: str) -> PgrlError:
    return PgrlError(f"{what} needs an optional reader. Install it with: pip install 'pgrl-mm[{extra}]'")


def suggest(name: str, known: Iterable[str]) -> str:
    """A sentence that offers the nearest known name, or all of them."""
    by_folded = {option.casefold(): option for option in known}
    nearest = get_close_matches(name.casefold(), by_folded, n=1)
    if nearest:
        return f"Did you mean {by_folded[nearest[0]]!r}?"
    return f"Choose from: {name_some(by_folded.values(), 30)}." if by_folded else "There are none to choose."


def name_some(names: Iterable[str], most: int = 8) -> str:
    listed = [repr(name) for name in names]
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest
