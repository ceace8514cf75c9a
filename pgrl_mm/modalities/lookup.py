"""Finding a modality's parts by name."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

from ..errors import PgrlError
from .audio.format import AudioFormat
from .formats import Format
from .image.format import ImageFormat

if TYPE_CHECKING:
    from .base import Modality

FORMATS: dict[str, type[Format]] = {"image": ImageFormat, "audio": AudioFormat}
MODALITY_BY_EXTENSION = {extension: name for name, kind in FORMATS.items() for extension in kind.extensions}


def format_to_json(form: Format) -> dict[str, Any]:
    return {"modality": form.modality, **form.model_dump()}


def format_from_json(content: Mapping[str, Any]) -> Format:
    fields = dict(content)
    modality = fields.pop("modality", None)
    if modality not in FORMATS:
        raise PgrlError(f"A stored input format names the unknown modality {modality!r}.")
    return FORMATS[modality].parse(fields, "input format field")


def modality_for(form: Format) -> "Modality":
    """The tensor side of a format. This is the step that imports torch."""
    if isinstance(form, ImageFormat):
        from .image.modality import ImageModality

        return ImageModality(form)
    from .audio.modality import AudioModality

    assert isinstance(form, AudioFormat)
    return AudioModality(form)
