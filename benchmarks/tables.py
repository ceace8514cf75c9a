"""Rewrite the docs' generated tables and plot from benchmarks/results/*/results.csv."""

import re
from collections.abc import Callable, Iterable
from pathlib import Path

import comparison
import default_defence
import defaults
import published_method

DOCS = Path(__file__).parent.parent / "docs"
PAGES = {
    DOCS / "results.md": default_defence.TABLES,
    DOCS / "comparison.md": comparison.TABLES,
    DOCS / "pgrl.md": published_method.TABLES,
    DOCS / "performance.md": defaults.TABLES,
}


def filled(page: str, tables: Iterable[Callable[[], str]]) -> str:
    texts = {table.__name__: table() for table in tables}
    return re.sub(r"(?s)<!-- (\w+) -->\n.*?<!-- end -->", lambda m: f"<!-- {m[1]} -->\n{texts[m[1]]}<!-- end -->", page)


if __name__ == "__main__":
    for path, tables in PAGES.items():
        path.write_text(filled(path.read_text("utf-8"), tables), "utf-8")
    comparison.plot(DOCS / "comparison.png")
