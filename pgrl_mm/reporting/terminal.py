"""The look that all commands share: sentences and small tables, styled in a terminal and plain anywhere else."""

import re
from collections.abc import Iterable, Sequence

from rich.console import Console
from rich.table import Table
from rich.text import Text

from ..text import printable

Part = str | Text | Table
_WIDEST, _UNLIMITED = 100, 10_000
_FIGURE = re.compile(r"(-|[-+]?\d[\d.,±/%]*( s)?)?")


def styled(words: str, style: str = "bold") -> Text:
    """Return the words in one of rich's styles. Nothing in them is read as markup."""
    return Text(printable(words), style)


def command(lead: str, line: str) -> Text:
    """Return a command after a lead such as "Next:". It is never broken into lines, so that it can be copied."""
    return Text.assemble(f"{lead} ", styled(line, "bold cyan"), no_wrap=True)


def percent(share: float | None) -> str:
    """Return a share as a percentage, or a dash if it is unknown."""
    return "-" if share is None else f"{share:.1%}"


def table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> Table:
    """Return an indented table. Figures stand to the right, and a header of empty names is left out."""
    cells = list(rows)
    made = Table(box=None, show_header=any(header), header_style="dim", padding=(0, 0, 0, 2))
    for number, name in enumerate(header):
        figures = number > 0 and all(_FIGURE.fullmatch(row[number]) for row in cells)
        made.add_column(styled(name, ""), justify="right" if figures else "left", overflow="fold")
    for row in cells:
        made.add_row(*(styled(cell, "") for cell in row))
    return made


def render(*parts: Part, plain: bool = False) -> str:
    """Return the parts, one below the other.

    They are coloured and wrapped if stdout is a terminal and `plain` is false. Otherwise each sentence or row
    stays on one line.
    """
    console = Console(force_terminal=False if plain else None, force_jupyter=False)
    console.size = (min(console.width, _WIDEST) if console.is_terminal else _UNLIMITED, console.height)
    with console.capture() as captured:
        for part in parts:
            shown = styled(part, "") if isinstance(part, str) else part
            console.print(shown, soft_wrap=isinstance(shown, Text) and bool(shown.no_wrap))
    return "\n".join(line.rstrip() for line in captured.get().splitlines())
