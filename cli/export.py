from pathlib import Path
from typing import Any

import click

from . import options


@click.command()
@options.run_argument
@click.option("--format", "kind", type=click.Choice(["keras", "onnx", "torch"]), help="[default: as --out ends]")
@click.option("--out", type=options.PATH, required=True, metavar="FILE", help="A .keras, .onnx or .pt2 file.")
@click.option("--flags", is_flag=True, help="Add the flags as a second output, as an ONNX file always has them.")
@click.option("--quantize", type=click.Choice(["int8"]), help="Write a smaller ONNX file, and measure its accuracy.")
@click.option("--max-loss", type=float, metavar="SHARE", help="What quantising may cost.  [default: 0.01]")
@click.option("--data", metavar="SRC", help="What to measure that on.  [default: the run's own test set]")
@click.option("--force", is_flag=True, help="Export a run whose advice is review or stop.")
def export(run: Path, kind: str | None, out: Path, **choices: Any) -> None:
    """Write the model as a file that needs none of pgrl-mm."""
    from pgrl_mm.runs.stored import open_run
    from pgrl_mm.workflows.export import export_run

    click.echo(export_run(open_run(run), out, kind, **choices))
