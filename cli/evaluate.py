import json
from pathlib import Path

import click

from . import options


@click.command()
@options.run_argument
@click.option("--data", metavar="SRC", help="[default: the run's own test set]")
@click.option("--attack", type=options.ATTACK, help="[default: the run's own saved trigger]")
@click.option("--target", metavar="CLASS", help="The class that the trigger leads to.")
@click.option("--set", "pairs", multiple=True, metavar="attack.KEY=VALUE", help="A setting of the attack.")
@click.option("--json", "as_json", is_flag=True, help="Print JSON.")
def evaluate(
    run: Path, data: str | None, attack: str | None, target: str | None, pairs: tuple[str, ...], as_json: bool
) -> None:
    """Measure accuracy and attack success."""
    from pgrl_mm import load
    from pgrl_mm.recipes import parse_pairs
    from pgrl_mm.reporting.summary import describe_evaluation

    settings = parse_pairs(pairs)
    if set(settings) - {"attack_settings"}:
        raise click.UsageError("evaluate takes only --set attack.KEY=VALUE.")
    metrics = load(run).evaluate(data, attack=attack, target=target, **settings)
    click.echo(json.dumps(metrics, indent=2) if as_json else describe_evaluation(metrics))
