"""Rewrite the docs' generated tables and plot from the results under benchmarks/records."""

import re
from pathlib import Path

from benchmarks.fit import weights
from benchmarks.results import comparison, default_defence, near_copies, published_method, unfamiliar, wrong_labels
from benchmarks.speed import audit_scale, commands, side_by_side

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_SCRIPTS = (
    *(audit_scale, commands, comparison, weights, default_defence),
    *(near_copies, published_method, side_by_side, unfamiliar, wrong_labels),
)
TABLES = {table.__name__: table for script in _SCRIPTS for table in script.TABLES}


def filled(page: str) -> str:
    return re.sub(
        r"(?s)<!-- (\w+) -->\n.*?<!-- end -->", lambda m: f"<!-- {m[1]} -->\n{TABLES[m[1]]()}<!-- end -->", page
    )


if __name__ == "__main__":
    for path in PAGES:
        path.write_text(filled(path.read_text("utf-8")), "utf-8")
    comparison.plot(ROOT / "docs" / "comparison.png")
