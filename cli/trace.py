from pathlib import Path

import click

from . import options


@click.command()
@click.argument("arguments", nargs=-1, required=True, metavar="[RUN] FILE...")
@click.option(
    "--data", metavar="SRC", help="The training data: of a model that has no run, or where a run's has moved."
)
@click.option("--label", metavar="CLASS", help="The wrong answer that the files got. [default: the run's answers]")
@click.option("--out", type=options.PATH, required=True, metavar="DIR")
@options.set_option
def trace(arguments: tuple[str, ...], data: str | None, label: str | None, out: Path, pairs: tuple[str, ...]) -> None:
    """Find the training samples that taught these files their answer."""
    from pgrl_mm.runs.folder import RECORD
    from pgrl_mm.runs.stored import open_run

    has_run = data is None or Path(arguments[0], RECORD).is_file()
    run = open_run(Path(arguments[0])) if has_run else None
    if run and (len(arguments) < 2 or pairs):
        raise click.UsageError("With a run, name the files after it. It reads them by its own settings, so omit --set.")
    if not run and label is None:
        raise click.UsageError("Without a run, --label must name the wrong answer that the files got.")

    from pgrl_mm.workflows.trace import trace_data, trace_run

    if run:
        click.echo(trace_run(run, arguments[1:], out, label, data))
    else:
        click.echo(trace_data(str(data), str(label), arguments, out, options.given_settings(pairs, {})))
