"""Runs whose groups are dictated, so that the report and the answers are tested apart from the defence's judgement."""

import json
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import pgrl_mm
from pgrl_mm.array_files import read_arrays, write_arrays
from pgrl_mm.catalog import DEFENSES
from pgrl_mm.data.decisions import fingerprint
from pgrl_mm.defenses import base
from pgrl_mm.training.plain import train_ordinarily
from pgrl_mm.training.pool import Pool
from tests.helpers import arrays

CLASSES = ["<script>alert(1)<!--", "=1+1", "{{7*7}}"]  # in the run's order
POISON = [f"train/{CLASSES[0]}/batch_7/<img src=x onerror=alert({row})>.png" for row in np.r_[60:75, 120:135]]
HARD = [f"train/{CLASSES[2]}/{row}.png" for row in range(140, 154)]
TWINS = [f"train/{CLASSES[1]}/80.png", f"train/{CLASSES[2]}/twin.png"]


def write_data(folder):
    """Thirty pictures with a patch and a false label, and one picture that is filed under two classes."""
    poison = dict(zip(np.r_[60:75, 120:135], POISON, strict=True))
    for split, (x, y) in (("train", arrays("image", 60)), ("test", arrays("image", 5, seed=1))):
        for row in range(len(y)):
            path = f"{split}/{CLASSES[y[row]]}/{row}.png"
            if split == "train" and row in poison:
                path, x[row, :5, :5] = poison[row], 255
            (folder / path).parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(x[row]).save(folder / path)
    (folder / TWINS[1]).write_bytes((folder / TWINS[0]).read_bytes())
    return folder


def exhibit(members, label, status, ordinary, **fields):
    members = np.asarray(members)
    values = {
        "taken_for": np.full(len(members), label),
        "removed": status not in ("suspected", "unlikely"),
        "false_labels": status == "relabelled",
        "price": 0.1,
        "reason": "They were staged",
        "typical": members[:4],
    }
    return base.Exhibit(members, ordinary=np.asarray(ordinary), label=label, status=status, **values | fields)


def finding(group, remains=False):
    return base.Finding(group.label, len(group.members), "Staged", remains, None, np.arange(0), [group])


@contextmanager
def staged(status="suspected", remains=False):
    """Group 1 is what is left of POISON, under this status, and its first ten lack its signal.

    Group 2 is unlikely, and HARD are likely wrong labels.
    """
    pools, build = [], Pool.build

    def watched(modality, classes, train, rows, trusted):
        pools.append((train.paths, rows))
        return build(modality, classes, train, rows, trusted)

    def fit(_, trainer):
        paths, y = np.array(pools[-1][0])[pools[-1][1]], trainer.pool.y[trainer.pool.untrusted]
        poison, hard = np.isin(paths, POISON), np.isin(paths, HARD)
        signal = np.zeros((16, 16, 3))
        signal[:5, :5] = 9
        ordinary = np.flatnonzero((y == 2) & ~hard)
        groups = [exhibit(np.flatnonzero(hard)[:6], 2, "unlikely", ordinary, terms={"prior": -3.0}, odds=-3.0)]
        if poison.any():
            fields = {"taken_for": np.ones(poison.sum(), int), "labels_look_false": True, "signal": signal}
            terms = {"prior": -3.0, "labels": 2.5, "repeat": 1.5, "edit": 0.1, "content": -0.6}
            fields |= {"terms": terms, "odds": sum(terms.values()), "repeating": ~np.isin(paths[poison], POISON[:10])}
            groups.insert(0, exhibit(np.flatnonzero(poison), 0, status, np.flatnonzero((y == 0) & ~poison), **fields))
        network = trainer.network("main")
        train_ordinarily(trainer, "train", network, trainer.pool.everything)
        kept = np.flatnonzero(poison) if status == "suspected" else ()
        return base.Defended(
            network,
            base.Verdicts(poison & groups[0].removed, poison * 1.0, "staged", kept),
            [finding(group, remains) for group in groups if group.status != "unlikely"],
            base.SecondOpinions(np.where(hard, 1, y), np.where(hard, 1.0, -1.0)),
            groups,
            notes=["The class {2} is staged."],
        )

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Pool, "build", watched)
        patch.setattr(DEFENSES.load("pgrl-plus"), "fit", fit)
        yield


def train_staged(data, status="suspected", remains=False, **settings):
    with staged(status, remains):
        return pgrl_mm.train(data, **{"epochs": 6, "seed": 100} | settings)


def decide(data, **paths_by_answer):
    """A keyword is an answer. `relabel` takes pairs of a path and its new label."""
    answers = [
        {"answer": answer, "class": name.split("/")[1], "samples": {fingerprint(str(data / name)): name}} | more
        for answer, items in paths_by_answer.items()
        for item in items
        for name, more in [(item[0], {"label": item[1]}) if answer == "relabel" else (item, {})]
    ]
    released = set(paths_by_answer) <= {"keep", "remove"}
    Path("decisions.json").write_text(json.dumps({"format": 1 if released else 2, "answers": answers}))
    return Path("decisions.json")


def suspects(run):
    return {row["path"] for row in run.suspects if row["suspect"]}


def forget_samples(folder):
    """As if the run had had no room for the samples that its page asks about."""
    review = read_arrays(folder / "review.npz")
    write_arrays(folder / "review.npz", review | {name: review[name][:0] for name in ("asked", "asked_paths")})
