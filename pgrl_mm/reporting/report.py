"""`report`: one offline HTML page about a run."""

import base64
import hashlib
import json
from collections import Counter, defaultdict
from importlib.resources import files as package_files
from pathlib import Path
from typing import Any

from ..array_files import Arrays, read_arrays
from ..files import read_json
from ..runs import folder as files
from ..runs.stored import StoredRun
from ..runs.suspect_table import path_key
from ..text import read_table
from .exhibits import exhibits
from .figures import class_colour, curve, feature_map
from .pages import write_page
from .previews import preview
from .summary import describe_leaks, describe_verdict
from .verdict import verdict_label

REPORT = "report.html"
_MOST_CLASS_ROWS = 40
_MOST_LEGEND_ENTRIES = 20


def write_report(run: StoredRun) -> Path:
    review, samples = read_arrays(run.path / files.REVIEW), run.suspects
    history = [row for _, row in read_table(run.path / files.HISTORY, ("stage", "epoch"))]
    classes = run.classes
    curves = {"loss": "Training loss", "suspects": "Suspects"}
    twin = run.path / files.UNDEFENDED / files.METRICS
    write_page(
        "report.html",
        run.path / REPORT,
        name=run.path.name,
        verdict=" ".join(describe_verdict(run)),
        grade=verdict_label(run.metrics["verdict"]) if run.metrics["verdict"] else None,
        metrics=run.metrics,
        undefended=read_json(twin) if twin.exists() else None,
        record=run.record,
        input=run.form.describe(),
        suspects=sum(row["suspect"] for row in samples),
        class_rows=_class_rows(run, samples)[:_MOST_CLASS_ROWS],
        curves={title: picture for column, title in curves.items() if (picture := curve(history, column, title))},
        feature_map=feature_map(review, len(classes)),
        legend={name: class_colour(k, len(classes)) for k, name in enumerate(classes)}
        if len(classes) <= _MOST_LEGEND_ENTRIES
        else {},
        exhibits=exhibits(review, classes, run.form),
        groups=_cards(run, review, samples),
        audio=run.form.modality == "audio",
        leaks=" ".join(describe_leaks(run.metrics)),
        **_questions(run),
    )
    return run.path / REPORT


def _questions(run: StoredRun) -> dict[str, Any]:
    """Runs before format 3 have none."""
    stored, used = (
        read_json(path) if (path := run.path / name).exists() else {} for name in (files.QUESTIONS, files.DECISIONS)
    )
    groups = stored.get("groups", [])
    script = (package_files(__package__) / "templates" / "review.js").read_text("utf-8")
    # A browser shares its storage among local files, so answers are kept under the groups that they are about.
    identity = json.dumps([[member["id"] for member in group["members"]] for group in groups])
    key = f"pgrl-mm-{hashlib.sha256(identity.encode()).hexdigest()}"
    return {
        "review": {"key": key, "groups": groups, "earlier": used.get("answers", [])},
        "script": script,
        "script_hash": base64.b64encode(hashlib.sha256(script.encode()).digest()).decode(),
        **{name: stored.get(name) for name in ("wrong_labels", "duplicates")},
    }


def _class_rows(run: StoredRun, samples: list[dict[str, Any]]) -> list[dict[str, Any]]:
    sizes = Counter(row["label"] for row in samples)
    flagged = Counter(row["label"] for row in samples if row["suspect"])
    accuracy = {name: row["acc"] for name, row in run.metrics["per_class"].items()}
    rows = [
        {
            "name": name,
            "size": size,
            "suspects": flagged[name],
            "share": flagged[name] / size,
            "acc": accuracy.get(name),
        }
        for name, size in sorted(sizes.items())
    ]
    return sorted(rows, key=lambda row: -row["share"])


def _cards(run: StoredRun, review: Arrays, samples: list[dict[str, Any]]) -> dict[str, list[dict[str, Any]]]:
    """The stored top suspects, less those that a person has since cleared."""
    suspects = {path_key(row["path"]): row for row in samples if row["suspect"]}
    groups = defaultdict(list)
    for path, sample in zip(review["paths"], review["samples"], strict=True):
        if row := suspects.get(path_key(str(path))):
            groups[row["label"]].append(row | {"preview": preview(sample, run.form)})
    return dict(sorted(groups.items(), key=lambda group: -len(group[1])))
