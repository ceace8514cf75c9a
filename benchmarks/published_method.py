"""The tables of docs/pgrl.md.

Usage: python benchmarks/published_method.py OUT..., with folders that `pgrl-mm reproduce` wrote at the CPU budget.
It keeps their results under benchmarks/results, and rewrites the docs' tables.
"""

import runpy
import shutil
import sys
from pathlib import Path

from ledgers import RESULTS

from pgrl_mm.files import read_json
from pgrl_mm.paper.table import load_table
from pgrl_mm.reporting.beside_paper import beside_the_paper
from pgrl_mm.reporting.results import NOT_TAKEN, Row, markdown, read_rows


def _beside(name: str, *figures: str, rows: list[Row] | None = None) -> str:
    return markdown(*beside_the_paper(load_table(name, "cpu"), rows or _rows(name), *figures))


def _rows(name: str) -> list[Row]:
    return read_rows(RESULTS / f"paper-{name}.csv")


def paper_attacks() -> str:
    return _beside("attacks", "acc", "asr")


def paper_main() -> str:
    taken = [row for row in _rows("main") if row["status"] != NOT_TAKEN]
    return _beside("main", "acc", "asr") + "\n" + _beside("main", "tpr", "fpr", rows=taken)


def paper_ablations() -> str:
    return _beside(
        "ablations", "acc", "asr", "tpr", "fpr", rows=[r for r in _rows("ablations") if r["tpr"] is not None]
    )


TABLES = (paper_attacks, paper_main, paper_ablations)

if __name__ == "__main__":
    for out in map(Path, sys.argv[1:]):
        record = read_json(out / "reproduce.json")
        if record["budget"] != "cpu" or record["changes"]:
            sys.exit(f"{out} was not run with the recipes of the CPU budget.")
        shutil.copyfile(out / "results.csv", RESULTS / f"paper-{record['table']}.csv")
    runpy.run_path(str(Path(__file__).with_name("tables.py")), run_name="__main__")
