import click

from pgrl_mm.backbones import BACKBONES
from pgrl_mm.catalog import ATTACKS, DEFENSES, MODALITIES


@click.command("list")
def listing() -> None:
    """List the attacks, defences and backbones of each modality."""
    sections = [
        (f"{modality.capitalize()} {registry.kind}s", registry, registry.names(modality))
        for registry in (ATTACKS, BACKBONES)
        for modality in MODALITIES
    ]
    for title, registry, names in [*sections, ("Defences, for image and audio", DEFENSES, list(DEFENSES))]:
        click.echo(title)
        for name in names:
            click.echo(f"  {name:<20}{registry[name].summary}")
