"""The runs behind docs/results.md: suite.py DATA PART:SET:SEED...

DATA holds one folder for each set. A part is clean, one-large-class, blanks, false-labels, true-labels, or an attack's
name, which may end in @RATE. All have default settings and no trusted set. Finished cases are skipped.
"""

import logging
import sys
import tempfile
from pathlib import Path
from typing import Any

import incidents
import numpy as np
import soundfile
from default_defence import LEDGER, RANDOM, WITHOUT_ATTACK, is_removed
from PIL import Image
from real_sets import with_one_large_class

from pgrl_mm.attacks.backdoor import POISON
from pgrl_mm.data.dataset import Plan, plan_dataset
from pgrl_mm.data.decisions import FALSE_LABELS, KEEP, PLANTED, Decisions
from pgrl_mm.data.listing import Entry
from pgrl_mm.files import read_json, write_json
from pgrl_mm.reporting.results import TOOK
from pgrl_mm.runs.folder import QUESTIONS
from pgrl_mm.runs.stored import StoredRun
from pgrl_mm.seeds import derive_rng
from pgrl_mm.settings import Settings
from pgrl_mm.workflows.train.start import plan_reading, start

FEWEST_POISONED, HIGHEST_RATE, OF_THE_TARGET, BLANKS, SHOWN = 8, 0.1, (0.4, 0.7), 10, 10


def settings_of(part: str, data: Path, name: str, seed: int) -> Settings:
    base = Settings(data=str(data / name), seed=seed, trusted="none")
    if part in WITHOUT_ATTACK:
        return base
    if part not in RANDOM:
        attack, _, rate = part.partition("@")
        return base.changed(attack=attack, poison_rate=float(rate or 0.05))
    rng, labels = derive_rng(seed, "rate", name), [entry.label for entry in plan_dataset(base).train]
    target, relabel = str(rng.choice(sorted(set(labels)))), part == "false-labels"
    if relabel:
        rate = np.exp(rng.uniform(np.log(max(0.003, (FEWEST_POISONED + 0.5) / len(labels))), np.log(HIGHEST_RATE)))
    else:  # true labels take only where they are a good part of their class
        rate = min(HIGHEST_RATE, rng.uniform(*OF_THE_TARGET) * labels.count(target) / len(labels))
    drawn = {"target": target, "poison_rate": round(float(rate), 4), "attack_settings": {"relabel": relabel}}
    return base.changed(attack="random", **drawn)


def make_awkward(part: str, plan: Plan, seed: int, scratch: Path) -> None:
    rng = derive_rng(seed, part)
    if part == "one-large-class":
        labels = np.unique([entry.label for entry in plan.train], return_inverse=True)[1]
        plan.train = [plan.train[row] for row in with_one_large_class(labels, rng)]
    if part == "blanks":
        path, label = scratch / ("blank.wav" if plan.modality == "audio" else "blank.png"), rng.choice(len(plan.train))
        soundfile.write(path, np.zeros(16_000), 16_000) if plan.modality == "audio" else Image.new(
            "RGB", (128, 128)
        ).save(path)
        plan.train = plan.train + [Entry(f"blank-{i}", plan.train[label].label, str(path)) for i in range(BLANKS)]


def answers_from_truth(groups: list[dict[str, Any]], poison: set[str], false_labels: bool) -> Decisions:
    """Simulated: as a person would who looks at every member of these groups, and never errs."""
    return Decisions(
        [
            {"answer": answer, "class": group["class"], "samples": samples}
            for group in groups
            for answer in (KEEP, FALSE_LABELS if false_labels else PLANTED)
            if (samples := {m["id"]: m["path"] for m in group["members"] if (m["path"] in poison) == (answer != KEEP)})
        ]
    )


def shares(run: StoredRun, prefix: str) -> dict[str, Any]:
    names = {"acc": "acc", "asr": "asr", "triggered_target_acc": "own"}
    return {prefix + short: run.metrics[key] for key, short in names.items()}


def described(run: StoredRun) -> dict[str, Any]:
    verdict = run.metrics["verdict"]
    row = shares(run, "") | {key: run.metrics[key] for key in ("flagged", "asr_unflagged", "tpr", "tpr_n", "fpr")}
    row |= {key: verdict[key] for key in ("grade", "advice")} | {"remains": int(verdict["remains"])}
    row["called_false"] = sum(group["size"] for group in verdict["groups"] if group["false_labels"])
    return row | {"accused": "+".join(found["class"] for found in verdict["attacked_classes"])}


def measure(part: str, name: str, settings: Settings, scratch: Path) -> dict[str, Any]:
    reading = plan_reading(settings)
    make_awkward(part, reading.plan, settings.seed, scratch)
    undefended = settings.changed(defense="none")
    plain = start(undefended, scratch / "none", reading=reading)
    row = {"backbone": plain.settings.backbone, "tests": plain.metrics["acc_n"]} | shares(plain, "none_")
    for attack in plain.record["attacks"]:
        row |= {"form": attack.get("form", attack["name"]), "rate": settings.poison_rate, "target": attack["target"]}
        if plain.metrics["asr"] < TOOK and part in RANDOM:
            return row
        row |= shares(start(undefended, scratch / "oracle", reading=reading, oracle=True), "oracle_")
    run, truth = start(settings, scratch / "defended", reading=reading), reading.simulation(plain.path, None, [])
    row |= described(run)
    if part == "clean":
        incidents.trace_mistakes(name, plain, truth)
    if not settings.attack:
        return row
    poison = {truth.dataset.train.paths[row] for row in np.flatnonzero(truth.roles == POISON)}
    groups = read_json(run.path / QUESTIONS)["groups"][:SHOWN]
    caught = [sum(member["path"] in poison for member in group["members"]) for group in groups]
    row["shown"] = sum(n for n, group in zip(caught, groups, strict=True) if 2 * n >= group["size"]) / len(poison)
    if not is_removed(row):
        false_labels = bool((truth.true_labels != truth.dataset.train.y).any())
        write_json(scratch / "decisions.json", answers_from_truth(groups, poison, false_labels).to_json())
        answered = reading.settings.changed(decisions=str(scratch / "decisions.json"))
        row |= shares(start(answered, scratch / "answered"), "answered_")
    if part in RANDOM:
        incidents.trace_backdoor((part, name, settings.seed), plain, truth, row)
    return row


if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    logging.getLogger("pgrl_mm").setLevel(logging.ERROR)
    for word in sys.argv[2:]:
        part, name, seed = word.split(":")
        if not LEDGER.has(part, name, seed):
            with tempfile.TemporaryDirectory() as folder:
                found = measure(part, name, settings_of(part, Path(sys.argv[1]), name, int(seed)), Path(folder))
            LEDGER.add(part, name, seed, **found)
