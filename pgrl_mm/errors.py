"""Errors that a user can act on."""

import errno
import re
from collections.abc import Iterable
from difflib import get_close_matches

# torch, the dynamic loader, threads and joblib each report a lack of memory as an error of another kind.
_SHORTAGE = re.compile(
    r"out of memory|not enough memory|(can't|cannot|failed to|unable to) allocate|bad_alloc|"
    r"failed to map segment|can't start new thread|excessive memory usage",
    re.IGNORECASE,
)
IF_EMBEDDINGS = "If the rows are embeddings, pass them to pgrl_mm.audit(features, labels): training needs the samples."


class PgrlError(Exception):
    """Bad input, settings or surroundings. The message names the cause and the cure."""


class UnfitError(PgrlError):
    """The run's advice is to review it or to stop. The message names the next step."""


class UnreadableError(PgrlError):
    """One sample cannot be decoded. Readers skip it and list it."""


class EncodingError(PgrlError):
    """A text file is in another encoding. A caller that can be told which one adds how."""


def explain_shortage(error: BaseException | None) -> str | None:
    """Cause and cure, if a lack of memory is behind this error."""
    while error is not None:
        told = not isinstance(error, PgrlError) and _SHORTAGE.search(str(error))
        if told or isinstance(error, MemoryError) or getattr(error, "errno", None) == errno.ENOMEM:
            detail = next((line.strip() for line in str(error).splitlines() if _SHORTAGE.search(line)), "")
            return (
                f"There is not enough memory{f' ({detail[:200]})' if detail else ''}. Close other programs, or train "
                "with a smaller backbone, batch_size, image_size or clip_seconds, or with --limit."
            )
        error = error.__cause__
    return None


def missing_extra(what: str, library: str) -> PgrlError:
    return PgrlError(f"{what} needs an optional reader. Install it with: pip install {library}")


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
