from pathlib import Path

import click

from pgrl_mm.paper.names import BUDGETS, TABLES

from . import options
from .options import Listed


@click.command()
@click.argument("table", type=click.Choice(TABLES))
@click.option("--cifar10", metavar="SRC", help="A local copy. It should be lossless, not JPEG.")
@click.option("--speech-commands", metavar="SRC", help="A local copy.")
@click.option("--imagenette", metavar="SRC", help="A local copy.")
@click.option("--seeds", type=Listed(click.IntRange(0)), default="0", show_default=True)
@click.option("--budget", type=click.Choice(BUDGETS), default="cpu", show_default=True, help="'paper' needs a GPU.")
@click.option("--parts", type=Listed(click.STRING), help="Run only these parts. --dry-run names them.")
@click.option(
    "--defenses", type=Listed(options.DEFENSE_OR_ORACLE), help="Only these of the table's defences, or a plug-in's."
)
@options.set_option
@options.plugin_option
@click.option("--dry-run", is_flag=True, help="Say what is left to run and how long it takes, and stop.")
@click.option("--out", type=options.PATH, metavar="DIR", help="[default: runs/TABLE-BUDGET]")
def reproduce(
    table: str,
    seeds: list[int],
    budget: str,
    parts: list[str] | None,
    defenses: list[str] | None,
    pairs: tuple[str, ...],
    dry_run: bool,
    out: Path | None,
    **sources: str | None,
) -> None:
    """Measure a table of the PGRL paper, and print our figures beside its own.

    \b
    attacks        Ultrasonic, WaNet, COMBAT and LOTUS, with and without PGRL
    main           Pattern, AdapBlend and Freq at two rates, under LCV, FDE and PGRL
    trained        Algorithm 1 on ResNet-18 and tc-resnet, with its time
    baselines      the eight other defences
    ablations      no transport, fewer trusted samples, a higher threshold
    architectures  VGG16, DenseNet121 and ViT-B/16

    If you give local copies, only those data sets are used. Otherwise the table's are downloaded.
    The same command continues after an interruption, or adds seeds. The exit status is 1 if a cell failed.
    """
    from pgrl_mm.reporting.publishing import for_the_terminal
    from pgrl_mm.workflows.reproduce import job

    copies = {name.replace("_", "-"): source for name, source in sources.items() if source is not None}
    request = job.Request(table, budget, seeds, copies, parts, defenses, options.given_settings(pairs, {}))
    out = out or Path("runs", f"{table}-{budget}")
    if dry_run:
        return click.echo(job.describe_plan(request, out))
    tables, failures = job.reproduce(request, out)
    click.echo(for_the_terminal(tables))
    if failures:
        raise click.ClickException(f"{failures} of the cells failed. {out / 'results.csv'} gives the causes.")
