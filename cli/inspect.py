from pathlib import Path
from typing import Any

import click

from . import options


@click.command()
@options.source_options
@options.split_options
@options.seed_option
def inspect(pairs: tuple[str, ...], config: Path | None, **given: Any) -> None:
    """Say how a data set is understood, and what is wrong with it, without training."""
    from pgrl_mm.workflows.configure import gather_settings
    from pgrl_mm.workflows.inspect import inspect_data

    click.echo(inspect_data(gather_settings(config, options.given_settings(pairs, given))))
