from pathlib import Path

import click

from . import options


@click.command()
@options.run_argument
def report(run: Path) -> None:
    """Write RUN/report.html, one offline page with the advice, the groups to review, and the metrics."""
    from pgrl_mm.runs.stored import open_run
    from pgrl_mm.workflows.review import report_run

    click.echo(report_run(open_run(run)))
