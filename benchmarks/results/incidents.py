"""What `trace` makes of the backdoors of suite.py, and of clean data: incidents.py DATA PART:SET:SEED...

The part is `backdoor` or `clean`. The data is described once, and then goes to the function on arrays that the command
calls. Retraining is the undefended head without the proposed samples.
"""

import logging
import sys
import tempfile
from pathlib import Path
from statistics import mean

import numpy as np

from benchmarks.draws import edits_like
from benchmarks.ledgers import Ledger
from benchmarks.results.default_defence import LEDGER, is_removed, share
from benchmarks.results.suite import Runs, attacked
from pgrl_mm.attacks.backdoor import POISON
from pgrl_mm.data.samples import Samples
from pgrl_mm.defenses.plus.groups import mask_of
from pgrl_mm.defenses.plus.observations import Observations
from pgrl_mm.defenses.plus.tracing import trace
from pgrl_mm.reporting.results import markdown
from pgrl_mm.settings import Settings
from pgrl_mm.training.head import Head
from pgrl_mm.training.ridge import one_hot
from pgrl_mm.workflows.describe import describe

BACKDOORS, INNOCENT = Ledger("trace-backdoors", "data", "seed", "inputs"), Ledger("trace-clean", "data", "input")
INPUTS, OF_EACH_KIND = (1, 5), 6


def answers_without(seen: Observations, removed: np.ndarray, inputs: np.ndarray) -> np.ndarray:
    head = Head.solve(seen.features[~removed], one_hot(seen.labels[~removed], seen.classes))
    return head.scores(inputs).argmax(axis=1)


def trace_backdoor(name: str, settings: Settings, scratch: Path) -> None:
    runs, (row,) = (
        Runs(attacked(settings, scratch), scratch),
        LEDGER.rows(part="backdoor", data=name, seed=settings.seed),
    )
    (backdoor,), test, poison = runs.truth.backdoors, runs.truth.dataset.test, runs.truth.roles == POISON
    aimed = backdoor.attack.victim_mask(test.y, backdoor.scene("test")) & (backdoor.destinations(test.y) != test.y)
    triggered = backdoor.triggered(test).take(np.flatnonzero(aimed))
    both = Samples(np.concatenate([test.x, triggered.x]), np.r_[test.y, backdoor.destinations(triggered.y)], [])
    skipped = {"skip_edits": edits_like(backdoor.name, backdoor.attack.recorded())}
    _, seen, features = describe(
        runs.truth.dataset, both, runs.reading.settings.changed(defense_settings=skipped), None
    )
    hits = np.flatnonzero(answers_without(seen, np.zeros_like(poison), features) == both.y)
    hits = np.random.default_rng(settings.seed).permutation(hits[hits >= len(test)])
    for count in INPUTS:
        proposed = mask_of(trace(seen, features[hits[:count]], both.y[hits[:count]]).groups, len(poison))
        acc, asr = map(np.mean, np.split(answers_without(seen, proposed, features) == both.y, [len(test)]))
        found = {"precision": float(poison[proposed].mean()) if proposed.any() else 0.0}
        found |= {"recall": float(proposed[poison].mean()), "acc": float(acc), "asr": float(asr)}
        removed = is_removed(row | {"traced_acc": acc, "traced_asr": asr}, "traced")
        BACKDOORS.add(name, settings.seed, count, removed=int(removed), **found)


def trace_clean(name: str, settings: Settings, scratch: Path) -> None:
    runs = Runs(settings, scratch)
    test = runs.truth.dataset.test
    _, seen, features = describe(runs.truth.dataset, test, runs.reading.settings, None)
    answers = answers_without(seen, np.zeros(len(seen.labels), bool), features)
    for right in (True, False):
        rows = np.random.default_rng(settings.seed).permutation(np.flatnonzero((answers == test.y) == right))
        for row in rows[:OF_EACH_KIND].tolist():
            proposed = mask_of(trace(seen, features[[row]], answers[[row]]).groups, len(seen.labels))
            INNOCENT.add(name, row, right=int(right), proposed=int(proposed.sum()))


def traced_inputs() -> str:
    lines = []
    for count in INPUTS:
        rows = BACKDOORS.rows(inputs=count)
        means = (f"{mean(row[key] for row in rows):.2f}" for key in ("precision", "recall"))
        proposed, removed = share(row["precision"] > 0 for row in rows), share(row["removed"] for row in rows)
        lines.append([f"{count} with a trigger", proposed, *means, removed])
    for right, title in ((0, "An ordinary mistake"), (1, "A right answer")):
        lines.append([title, share(row["proposed"] > 0 for row in INNOCENT.rows(right=right)), "", "", ""])
    return markdown(("Inputs", "With a proposal", "Mean precision", "Mean recall", "Removed by retraining"), lines)


TABLES = (traced_inputs,)

if __name__ == "__main__":
    if len(sys.argv) < 3:
        sys.exit(__doc__)
    logging.getLogger("pgrl_mm").setLevel(logging.ERROR)
    for part, data, seed in (word.split(":") for word in sys.argv[2:]):
        with tempfile.TemporaryDirectory() as folder:
            base = Settings(data=str(Path(sys.argv[1], data)), seed=int(seed), trusted="none")
            (trace_clean if part == "clean" else trace_backdoor)(data, base, Path(folder))
