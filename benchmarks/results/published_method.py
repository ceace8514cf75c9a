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
from pgrl_mm.paper.table import load_table
from pgrl_mm.reporting.beside_paper import beside_the_paper, panels_of_table
from pgrl_mm.reporting.results import Row, markdown, read_rows


def rows_of(name: str) -> list[Row]:
    return read_rows(RECORDS / f"paper-{name}.csv")


def _with_and_without(name: str, rows: list[Row]) -> str:
    """ACC and ASR beside the paper's, then PGRL's FPR and its processor time as a multiple of `none`'s."""
    table, rows = load_table(name, "cpu"), [row for row in rows if row["defense"] in ("none", "pgrl")]
    lines, sheet = [], beside_the_paper(table, rows, "acc", "asr")
    for (case, _, *cells), by_defense in zip(sheet.rows, panels_of_table(table, rows).values(), strict=True):
        plain, *defended = by_defense.values()
        costs = ["-", "-"]
        if defended:
            own, usual = (mean(row["train_cpu_seconds"] for row in some) for some in (*defended, plain))
            costs = [f"{mean(row['fpr'] for row in defended[0]):.3f}", f"{own / usual:.1f}×"]
        lines.append([case, *cells, *costs])
    return markdown(("ACC/ASR", "none", "pgrl", "FPR", "Time"), lines)


def paper_trained() -> str:
    rows = rows_of("trained")
    draws = [row for row in rows if row["attack"] == "random" and row["defense"] == "pgrl"]
    acc, asr, plain_acc, plain_asr = (
        mean(row[key] for row in draws) for key in ("acc", "asr", "undefended_acc", "undefended_asr")
    )
    removed = sum(row["asr"] <= 0.05 for row in draws)
    return _with_and_without("trained", [row for row in rows if row["attack"] != "random"]) + (
        f"\nOf {len(draws)} draws of `random` that took, on 3,000 clips, {removed} ended at an ASR of at most 0.05. "
        f"Mean ACC/ASR is {acc:.3f}/{asr:.3f}, and {plain_acc:.3f}/{plain_asr:.3f} undefended.\n"
    )


def paper_attacks() -> str:
    rows = [row for row in rows_of("attacks") if row["defense"] != "oracle"]
    return markdown(*beside_the_paper(load_table("attacks", "cpu"), rows, "acc", "asr"))


def paper_attacks_by_run() -> str:
    asrs = [row["asr"] for row in rows_of("attacks") if row["variant"] == "frozen"]
    oracle = [row for row in rows_of("attacks") if (row["attack"], row["defense"]) == ("combat", "oracle")]
    return (
        f"The frozen variant's ASR is at most 0.05 in {sum(asr <= 0.05 for asr in asrs)} of {len(asrs)} runs, "
        f"and {max(asrs):.3f} at worst. On `combat`, training without the poison gives ACC/ASR "
        f"{mean(row['acc'] for row in oracle):.3f}/{mean(row['asr'] for row in oracle):.3f}.\n"
    )


def paper_main() -> str:
    return _with_and_without("main", rows_of("main"))


def paper_architectures() -> str:
    return _with_and_without("architectures", rows_of("architectures"))


def frozen_pgrl() -> str:
    def line(title: str, rows: list[Row]) -> list[str]:
        losses = [row["oracle_acc"] - row["acc"] for row in rows]
        removed = sum(row["asr"] <= max(0.05, row["oracle_asr"] + 0.04) for row in rows)
        asr = [str(removed), *(f"{mean(row[key] for row in rows):.2f}" for key in ("none_asr", "asr"))]
        cost = [f"{mean(losses):.3f}", f"{max(losses):.3f}", str(sum(loss > 0.01 for loss in losses))]
        return [title, str(len(rows)), *(asr if rows[0]["poisoned"] else "---"), *cost]

    rows = Ledger("frozen-pgrl", "set", "case").rows()
    kinds = {"Clean": [r for r in rows if not r["poisoned"]], "Poisoned": [r for r in rows if r["poisoned"]]}
    header = ("Data", "Cases", "Removed", "Undefended ASR", "ASR", "Mean ACC lost", "Most lost", "Losses over 0.01")
    return markdown(header, [line(*kind) for kind in kinds.items()])


TABLES = (paper_trained, paper_attacks, paper_attacks_by_run, paper_main, paper_architectures, frozen_pgrl)

if __name__ == "__main__":
    for out in map(Path, sys.argv[1:]):
        record = read_json(out / "reproduce.json")
        if record["budget"] != "cpu" or record["changes"]:
            sys.exit(f"{out} was not run with the recipes of the CPU budget.")
        shutil.copyfile(out / "results.csv", RECORDS / f"paper-{record['table']}.csv")
    runpy.run_module("benchmarks.tables", run_name="__main__")
