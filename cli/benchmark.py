from pathlib import Path
from typing import Any

import click

from . import options
from .options import Listed


@click.command()
@options.source_options
@options.split_options
@click.option("--attacks", type=Listed(click.STRING), help="'none' is clean data; 'a+b' is two at once. [default: all]")
@click.option(
    "--defenses",
    type=Listed(options.DEFENSE_OR_ORACLE),
    help="'none' always runs too; 'oracle' trains without the poison. [default: pgrl-plus]",
)
@click.option("--poison-rates", type=Listed(options.RATE), help="[default: 0.05]")
@click.option("--seeds", type=Listed(click.IntRange(0)), help="[default: 0]")
@options.aim_options
@options.training_options
@click.option("--only-taken", is_flag=True, help="Skip the defences where the attack did not take.")
@click.option("--until-taken", is_flag=True, help="Raise an attack's strength until it takes, in up to three steps.")
@click.option("--out", type=options.PATH, required=True, metavar="DIR")
def benchmark(pairs: tuple[str, ...], config: Path | None, out: Path, **given: Any) -> None:
    """Run attacks × rates × defences × seeds, and write tables and a plot.

    Finished cells are skipped, so the same command continues an interrupted grid.
    The exit status is 1 if a cell failed.
    """
    from pgrl_mm.reporting.publishing import for_the_terminal
    from pgrl_mm.workflows.benchmark import Grid, run_benchmark

    grid = Grid.parse({name: given.pop(name) for name in Grid.model_fields})
    tables, failures = run_benchmark(grid, config, options.given_settings(pairs, given), out)
    click.echo(for_the_terminal(tables))
    if failures:
        raise click.ClickException(f"{failures} of the cells failed. results.csv gives the causes.")
