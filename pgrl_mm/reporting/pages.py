"""HTML from templates. Everything is escaped, because file and class names are untrusted."""

from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined

from ..files import write_text


def write_page(template: str, path: Path, **values: Any) -> None:
    environment = Environment(loader=PackageLoader("pgrl_mm.reporting"), autoescape=True, undefined=StrictUndefined)
    environment.filters["count"] = "{:,}".format
    environment.filters["percent"] = "{:.1%}".format
    write_text(path, environment.get_template(template).render(values))
