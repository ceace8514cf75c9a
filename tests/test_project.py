import runpy
import sys
import tomllib

import pytest

from pgrl_mm.catalog import ATTACKS
from tests.helpers import ROOT


def test_the_wheel_lists_every_package():
    listed = tomllib.loads((ROOT / "pyproject.toml").read_text())["tool"]["setuptools"]["packages"]
    found = {".".join(path.parent.relative_to(ROOT).parts) for path in ROOT.glob("pgrl_mm/**/*.py")}
    assert set(listed) == found | {"pgrl_mm_cli"}


def test_the_published_tables_are_those_of_the_committed_results(monkeypatch):
    monkeypatch.syspath_prepend(ROOT)
    script = runpy.run_path(str(ROOT / "benchmarks" / "tables.py"))
    pages = [path.read_text("utf-8") for path in script["PAGES"]]
    assert list(map(script["filled"], pages)) == pages
    assert [name for name in script["TABLES"] if f"<!-- {name} -->" not in "".join(pages)] == []


@pytest.mark.parametrize(
    ("script", "modality", "expected"),
    [
        ("own_backbone", "image", "Accuracy (ACC)"),
        ("new_attack", "image", "frame trigger"),
    ],
)
def test_examples_run(script, modality, expected, folders, monkeypatch, capsys):
    folder = folders[modality]
    arguments = [folder]
    monkeypatch.setattr(sys, "argv", [script, *map(str, arguments)])
    try:
        runpy.run_path(str(ROOT / "examples" / f"{script}.py"), run_name="__main__")
    finally:
        ATTACKS.pop("frame", None)
    assert expected in capsys.readouterr().out
