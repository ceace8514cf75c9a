import json
from pathlib import Path
from typing import Any

import click

from . import options
from .predict import device_option


@click.command()
@options.run_argument
@click.option("--data", metavar="SRC", help="[default: the run's own test set]")
@click.option("--attack", type=options.ATTACK, help="[default: the run's own saved trigger]")
@click.option("--target", metavar="CLASS", help="The class that the trigger leads to.")
@click.option("--set", "pairs", multiple=True, metavar="attack.KEY=VALUE", help="A setting of the attack.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
@device_option
@options.plugin_option
def evaluate(run: Path, pairs: tuple[str, ...], as_json: bool, **choices: Any) -> None:
    """Measure accuracy and attack success."""
    from pgrl_mm import load
    from pgrl_mm.recipes import parse_pairs
    from pgrl_mm.reporting.summary import describe_evaluation

    settings = parse_pairs(pairs)
    if set(settings) - {"attack_settings"}:
        raise click.UsageError("evaluate takes only --set attack.KEY=VALUE.")
    metrics = load(run).evaluate(**choices, **settings)
    click.echo(json.dumps(metrics, indent=2) if as_json else describe_evaluation(metrics))
