import sys
from pathlib import Path

import click

from . import options


@click.command()
@options.run_argument
@click.argument("inputs", nargs=-1, required=True, metavar="FILE_OR_FOLDER...")
def predict(run: Path, inputs: tuple[str, ...]) -> None:
    """Classify files, and print CSV: path,label,confidence."""
    from pgrl_mm import load
    from pgrl_mm.text import write_rows
    from pgrl_mm.workflows.predict import PREDICTION_COLUMNS

    rows = load(run).predict(inputs)
    write_rows(sys.stdout, PREDICTION_COLUMNS, (row | {"confidence": round(row["confidence"], 4)} for row in rows))
