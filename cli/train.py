import sys
import time
from pathlib import Path
from typing import Any

import click

from . import options

ATTACK_FOUND = 3


@click.command()
@options.source_options
@options.split_options
@options.decisions_option
@click.option("--defense", type=options.DEFENSE, help="See `pgrl-mm list`. [default: pgrl-plus]")
@options.training_options
@options.seed_option
@options.attack_options
@click.option("--compare", is_flag=True, help="Also train without a defence, and show both results.")
@click.option("--fail-on-attack", is_flag=True, help="Write the run, then exit with 3 if any class looks attacked.")
@click.option("--fail-on", type=click.Choice(["review", "stop"]), help="Do that if the advice is this or worse.")
@click.option("--json", "as_json", is_flag=True, help="Print the advice and the metrics as JSON.")
@click.option("--like", type=options.PATH, metavar="RUN", help="Take its data, settings and answers, as defaults.")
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
    """Train a classifier under a defence, and say whether it can be deployed."""
    began = time.monotonic()
    from pgrl_mm.workflows.configure import settings_for, settings_like
    from pgrl_mm.workflows.train.outcome import closing_words, fails, train_and_compare

    given = options.given_settings(pairs, given)
    settings = settings_like(like, config, given) if like else settings_for(out, config, resume, given)
    needs_verdict = fail_on_attack or bool(fail_on)
    run = train_and_compare(settings, out, like=like, resume=resume, compare=compare, needs_verdict=needs_verdict)
    click.echo(closing_words(run, as_json, began), nl=False)
    if fails(run, fail_on, fail_on_attack):
        sys.exit(ATTACK_FOUND)
