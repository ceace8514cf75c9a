from pathlib import Path

import click

from . import options


@click.command()
@options.run_argument
def report(run: Path) -> None:
    """Write RUN/report.html: the advice, the groups to review, and the metrics."""
    from pgrl_mm import load

    click.echo(load(run).report())
