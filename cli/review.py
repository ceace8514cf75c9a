import sys
import webbrowser
from pathlib import Path

import click

from . import options


@click.command()
@options.run_argument
@click.option("--port", type=click.IntRange(0, 65535), default=0, help="[default: a free one]")
@click.option("--no-browser", is_flag=True, help="Only print the page's address.")
def review(run: Path, port: int, no_browser: bool) -> None:
    """Answer for the run's groups in a browser. Each answer is saved in RUN/decisions.json."""
    from pgrl_mm.runs.stored import open_run
    from pgrl_mm.workflows.review import review_run

    def announce(address: str) -> None:
        click.echo(
            f"Open {address}\nAnswers are saved as you give them. End with Done there, or Ctrl-C here.", err=True
        )
        if not no_browser and sys.stderr.isatty():
            webbrowser.open(address)

    click.echo(review_run(open_run(run), port, announce))
