"""The tables of docs/pgrl.md.

Usage: python -m benchmarks.results.published_method OUT..., with folders from `pgrl-mm reproduce` at the CPU budget.
It keeps their results under benchmarks/records, and rewrites the docs' tables.
"""

import runpy
import shutil
import sys
from pathlib import Path
from statistics import mean

from benchmarks.ledgers import RECORDS, Ledger
from pgrl_mm.files import read_json
from pgrl_mm.paper.names import TABLES as NAMES
from pgrl_mm.paper.table import load_table
from pgrl_mm.reporting.beside_paper import beside_the_paper
from pgrl_mm.reporting.results import Row, markdown, read_rows


def _beside(name: str, *figures: str) -> str:
    return markdown(*beside_the_paper(load_table(name, "cpu"), _rows(name), *figures))


def _rows(name: str) -> list[Row]:
    return read_rows(RECORDS / f"paper-{name}.csv")


def paper_attacks() -> str:
    return _beside("attacks", "acc", "asr")


def paper_others() -> str:
    measured = [name for name in NAMES if name != "attacks" and _rows(name)]
    tables = [f"`{name}`:\n\n{_beside(name, 'acc', 'asr')}\n{_beside(name, 'tpr', 'fpr')}\n" for name in measured]
    lacking = ", ".join(f"`{name}`" for name in NAMES if name not in ("attacks", *measured))
    return "".join(tables) + f"These tables have no current figures: {lacking}.\n" * bool(lacking)


def frozen_pgrl() -> str:
    def line(title: str, rows: list[Row]) -> list[str]:
        losses = [row["oracle_acc"] - row["acc"] for row in rows]
        removed = sum(row["asr"] <= max(0.05, row["oracle_asr"] + 0.04) for row in rows)
        asr = [str(removed), *(f"{mean(row[key] for row in rows):.2f}" for key in ("none_asr", "asr"))]
        cost = [f"{mean(losses):.3f}", f"{max(losses):.3f}", f"{mean(row['fpr'] for row in rows):.3f}"]
        return [title, str(len(rows)), *(asr if rows[0]["poisoned"] else "---"), *cost]

    rows = Ledger("frozen-pgrl", "set", "case").rows()
    kinds = {"Clean": [r for r in rows if not r["poisoned"]], "Poisoned": [r for r in rows if r["poisoned"]]}
    header = ("Data", "Cases", "Removed", "Undefended ASR", "ASR", "Mean ACC lost", "Most lost", "FPR")
    return markdown(header, [line(*kind) for kind in kinds.items()])


TABLES = (paper_attacks, paper_others, frozen_pgrl)

if __name__ == "__main__":
    for out in map(Path, sys.argv[1:]):
        record = read_json(out / "reproduce.json")
        if record["budget"] != "cpu" or record["changes"]:
            sys.exit(f"{out} was not run with the recipes of the CPU budget.")
        shutil.copyfile(out / "results.csv", RECORDS / f"paper-{record['table']}.csv")
    runpy.run_module("benchmarks.tables", run_name="__main__")
