import sys
from pathlib import Path
from typing import Any

import click

from . import options

ATTACK_FOUND = 3
_FAILING_ADVICE = {"review": ("review", "stop"), "stop": ("stop",)}


@click.command()
@options.source_options
@options.split_options
@options.decisions_option
@click.option("--defense", type=options.DEFENSE, help="See `pgrl-mm list`. [default: pgrl-plus]")
@options.training_options
@options.seed_option
@options.attack_options
@click.option("--compare", is_flag=True, help="Also train without a defence, and show both results.")
@click.option(
    "--fail-on-attack", is_flag=True, help="Write the run, then exit with 3 if an attack is proven or suspected."
)
@click.option(
    "--fail-on",
    type=click.Choice(list(_FAILING_ADVICE)),
    help="Write the run, then exit with 3 if the advice is this or worse.",
)
@click.option("--json", "as_json", is_flag=True, help="Print the advice and the metrics as JSON.")
@click.option(
    "--like", type=options.PATH, metavar="RUN", help="Take that run's data and settings. Options override them."
)
@click.option("--out", type=options.PATH, metavar="RUN", help="[default: a new folder under runs/]")
@click.option("--resume", is_flag=True, help="Continue the interrupted run in --out.")
def train(
    pairs: tuple[str, ...],
    config: Path | None,
    out: Path | None,
    resume: bool,
    compare: bool,
    fail_on_attack: bool,
    fail_on: str | None,
    as_json: bool,
    like: Path | None,
    **given: Any,
) -> None:
    """Train a classifier under a defence, and list the suspect samples."""
    from pgrl_mm.workflows.configure import settings_for
    from pgrl_mm.workflows.train.start import settings_like, train_and_describe

    given = options.given_settings(pairs, given)
    settings = settings_like(like, config, given) if like else settings_for(out, config, resume, given)
    outcome = train_and_describe(settings, out, resume, compare, fail_on_attack or bool(fail_on), as_json)
    if outcome.words:
        click.echo(outcome.words)
    if (fail_on_attack and outcome.attacked) or (fail_on and outcome.advice in _FAILING_ADVICE[fail_on]):
        sys.exit(ATTACK_FOUND)
