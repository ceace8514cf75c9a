import click

from pgrl_mm.backbones import BACKBONES
from pgrl_mm.catalog import ATTACKS, DEFENSES, MODALITIES

from . import options


@click.command("list")
@options.plugin_option
def listing() -> None:
    """List the attacks, defences and backbones of each modality."""
    from pgrl_mm.reporting.terminal import render, styled, table

    sections = [
        (f"{modality.capitalize()} {registry.kind}s", registry, registry.names(modality))
        for registry in (ATTACKS, BACKBONES)
        for modality in MODALITIES
    ]
    blocks = [
        render(styled(title), table(["", ""], [[name, registry[name].summary] for name in names]))
        for title, registry, names in [*sections, ("Defences, for image and audio", DEFENSES, list(DEFENSES))]
    ]
    click.echo("\n\n".join(blocks))
