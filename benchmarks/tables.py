"""Rewrite the docs' generated tables and plot from the results under benchmarks/results."""

import re
from pathlib import Path

import audit_scale
import comparison
import decision_fit
import default_defence
import near_copies
import published_method
import side_by_side
import unfamiliar
import wrong_labels

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
_SCRIPTS = (
    *(audit_scale, comparison, decision_fit, default_defence),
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
