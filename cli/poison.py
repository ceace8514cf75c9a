from pathlib import Path
from typing import Any

import click

from . import options


@click.command()
@options.source_options
@options.split_options
@options.seed_option
@options.attack_options
@click.option("--out", type=options.PATH, required=True, metavar="DIR")
def poison(pairs: tuple[str, ...], config: Path | None, out: Path, **given: Any) -> None:
    """Write a poisoned copy of a data set, as ordinary files."""
    from pgrl_mm.workflows.configure import gather_settings
    from pgrl_mm.workflows.poison import write_poisoned_copy

    click.echo(write_poisoned_copy(gather_settings(config, options.given_settings(pairs, given)), out))
