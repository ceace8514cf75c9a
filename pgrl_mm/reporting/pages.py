"""HTML from templates. Everything is escaped, because file and class names are untrusted."""

import base64
import hashlib
import re
from importlib.resources import files
from pathlib import Path
from typing import Any

from jinja2 import Environment, PackageLoader, StrictUndefined
from markupsafe import Markup

from ..files import write_text
from ..plurals import counted

_SCRIPTS = ("enlarge.js", "answers.js", "review.js")


def write_page(template: str, path: Path, **values: Any) -> None:
    """Write the page that `render_page` gives."""
    write_text(path, render_page(template, **values))


def render_page(template: str, **values: Any) -> str:
    """Return a page that may run the project's own script, and no other."""
    environment = Environment(loader=PackageLoader("pgrl_mm.reporting"), autoescape=True, undefined=StrictUndefined)
    environment.filters |= {"count": "{:,}".format, "percent": "{:.1%}".format, "counted": counted}
    environment.filters |= {"quoted": repr, "breakable": _breakable}
    environment.policies["json.dumps_kwargs"] = {"separators": (",", ":")}
    script = "\n".join((files(__package__) / "templates" / name).read_text("utf-8") for name in _SCRIPTS)
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    return environment.get_template(template).render(values, script=script, script_hash=digest)


def _breakable(path: str) -> Markup:
    """A long path wraps between its parts, not within a word."""
    return Markup("<wbr>").join(re.split(r"(?<=[/_])", path))
