from pathlib import Path

import click

from . import options


@click.command()
@options.run_argument
@click.option("--format", "kind", type=click.Choice(["keras", "onnx", "torch"]), help="[default: as --out ends]")
@click.option("--out", type=options.PATH, required=True, metavar="FILE", help="A .keras, .onnx or .pt2 file.")
def export(run: Path, kind: str | None, out: Path) -> None:
    """Write the model as a file that needs none of pgrl-mm."""
    from pgrl_mm import load

    click.echo(f"Wrote {load(run).export(out, format=kind)}, and checked it against the trained model.")
