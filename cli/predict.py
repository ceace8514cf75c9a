import sys
from pathlib import Path

import click

from . import options


@click.command()
@options.run_argument
@click.argument("inputs", nargs=-1, required=True, metavar="FILE_OR_FOLDER...")
@click.option("--flags", is_flag=True, help="Add the column flag: the kept group on which the answer rests, if any.")
@click.option("--top", type=click.IntRange(min=1), default=1, metavar="K", help="Give the K likeliest classes.")
@click.option("--windows", is_flag=True, help="Give a row for each window of a long recording.")
def predict(run: Path, inputs: tuple[str, ...], flags: bool, top: int, windows: bool) -> None:
    """Classify files, and print CSV: path,label,confidence."""
    from pgrl_mm.runs.stored import open_run
    from pgrl_mm.workflows.predict import write_predictions

    write_predictions(sys.stdout, open_run(run), inputs, flags, top, windows)
