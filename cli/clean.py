from pathlib import Path
from typing import Any

import click

from . import options


@click.command()
@options.run_argument
@click.option("--out", type=options.PATH, required=True, metavar="DIR")
@options.decisions_option
@click.option("--data", metavar="SRC", help="Where the run's data is, if it has moved.")
@click.option("--encoding", help="The code page of an edited suspects.csv that is not UTF-8, such as cp1252.")
@click.option("--set", "pairs", multiple=True, metavar="KEY=VALUE", help="How to read the data, such as layout=table.")
@click.option("--force", is_flag=True, help="Copy the data of a run whose advice is review or stop.")
def clean(run: Path, out: Path, pairs: tuple[str, ...], **choices: Any) -> None:
    """Copy the data set without the samples that suspects.csv marks as suspect."""
    from pgrl_mm.runs.stored import open_run
    from pgrl_mm.workflows.clean import write_cleaned_copy

    click.echo(write_cleaned_copy(open_run(run), out, reading=options.given_settings(pairs, {}), **choices))
