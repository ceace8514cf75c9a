from pathlib import Path
from typing import Any

import click

from . import options


@click.command("pick-trusted")
@options.source_options
@options.seed_option
@click.option("--per-class", type=click.IntRange(1), default=15, show_default=True, help="Candidates per class.")
@click.option("--out", type=options.PATH, required=True, metavar="DIR")
def pick_trusted(pairs: tuple[str, ...], config: Path | None, per_class: int, out: Path, **given: Any) -> None:
    """Copy candidates for a trusted set, for a person to check."""
    from pgrl_mm.workflows.configure import gather_settings
    from pgrl_mm.workflows.pick_trusted import write_candidates

    click.echo(write_candidates(gather_settings(config, options.given_settings(pairs, given)), per_class, out))
