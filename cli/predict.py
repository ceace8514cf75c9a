import io
import sys
from pathlib import Path
from typing import Any

import click

from . import options

device_option = click.option(
    "--device", type=click.Choice(["auto", "cpu", "cuda", "mps"]), default="auto", help="[default: cuda, or else cpu]"
)


@click.command()
@options.run_argument
@click.argument("inputs", nargs=-1, required=True, metavar="FILE_OR_FOLDER...")
@click.option("--top", type=click.IntRange(min=1), default=1, metavar="K", help="Give the K likeliest classes.")
@click.option("--events", is_flag=True, help="Give a row for each sound in a long recording.")
@click.option("--windows", is_flag=True, help="Give a row for each window of a long recording.")
@device_option
def predict(run: Path, inputs: tuple[str, ...], **choices: Any) -> None:
    """Classify files, and print CSV: path,label,confidence,flag."""
    from pgrl_mm.runs.stored import open_run
    from pgrl_mm.workflows.predict import write_predictions

    if isinstance(sys.stdout, io.TextIOWrapper) and not sys.stdout.isatty():
        sys.stdout.reconfigure(encoding="utf-8", errors="backslashreplace")  # Windows would take its code page
    write_predictions(sys.stdout, open_run(run), inputs, **choices)
