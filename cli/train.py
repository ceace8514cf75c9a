from pathlib import Path
from typing import Any

import click

from . import options


@click.command()
@options.source_options
@options.split_options
@click.option("--defense", type=options.DEFENSE, help="See `pgrl-mm list`. [default: pgrl-plus]")
@options.training_options
@options.seed_option
@options.attack_options
@click.option("--compare", is_flag=True, help="Also train without a defence, and show both results.")
@click.option("--out", type=options.PATH, metavar="RUN", help="[default: a new folder under runs/]")
@click.option("--resume", is_flag=True, help="Continue the interrupted run in --out.")
def train(
    pairs: tuple[str, ...], config: Path | None, out: Path | None, resume: bool, compare: bool, **given: Any
) -> None:
    """Train a classifier under a defence, and list the suspect samples."""
    from pgrl_mm.workflows.configure import settings_for
    from pgrl_mm.workflows.train.start import train_and_describe

    settings = settings_for(out, config, resume, options.given_settings(pairs, given))
    if description := train_and_describe(settings, out, resume, compare):
        click.echo(description)
