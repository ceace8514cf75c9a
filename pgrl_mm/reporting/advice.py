"""One answer about a run: deploy it, review it first, or stop. With the reason, and the command to run next."""

import shlex
from collections.abc import Mapping
from itertools import count
from typing import Any, NamedTuple

from ..errors import name_some
from ..files import read_json
from ..plurals import counted
from ..runs.folder import DECISIONS
from ..runs.stored import StoredRun
from ..settings import CUSTOM_BACKBONE, IN_MEMORY
from .groups import SUSPECTED, UNLIKELY, ranked_groups

DEPLOY, REVIEW, STOP = "deploy", "review", "stop"
HEADLINES = {
    DEPLOY: "This model can be deployed.",
    REVIEW: "Review this model before you deploy it.",
    STOP: "Do not deploy this model.",
    None: "This model was not checked for backdoors.",
}
_WORKS = 0.5  # the attack success from which a known trigger counts as working
_WORKS_IN_PART = 0.2  # above the share of ordinary mistakes


class Advice(NamedTuple):
    word: str | None  # DEPLOY, REVIEW or STOP; None if the defence gives no verdict
    reason: str  # one sentence

    def __str__(self) -> str:
        return f"{HEADLINES[self.word]} {self.reason}"


def advice_of(run: StoredRun) -> Advice:
    """For a run of any format and defence. The test set can only make it stricter than the verdict's."""
    metrics, defense = run.metrics, run.settings.defense
    if metrics["verdict"]:
        used = run.path / DECISIONS
        advice = advice_from(metrics["verdict"], answered=used.exists() and bool(read_json(used)["answers"]))
    elif defense == "none":
        advice = Advice(None, "No defence was used, so any backdoor in the data is in the model.")
    else:
        advice = Advice(None, f"The defence {defense} gives no verdict on classes; pgrl-plus does.")
    if advice.word == STOP:
        return advice
    if metrics["collapsed_to"] is not None:
        return Advice(REVIEW, f"It has collapsed, and answers {metrics['collapsed_to']!r} for nearly everything.")
    if (metrics["asr"] or 0) >= min(_WORKS, _WORKS_IN_PART + 1 - (metrics["acc"] or 0)):
        unknown = "known trigger" if defense == "none" else "known trigger, which the defence was not told,"
        word = STOP if metrics["asr"] >= _WORKS else REVIEW
        return Advice(word, f"The {unknown} works on {metrics['asr']:.0%} of the test inputs.")
    return advice


def advice_from(verdict: Mapping[str, Any], answered: bool = False) -> Advice:
    """From the training data alone."""
    groups, attacked = ranked_groups(verdict), [row["class"] for row in verdict["attacked_classes"]]
    findings = verdict.get("findings", ())
    if names := [row["class"] for row in findings if is_measured_to_remain(row)]:
        return Advice(STOP, f"A backdoor into {name_some(names, 3)} was measured to work still, after the repair.")
    if kept := sum(group["status"] == SUSPECTED for group in groups):
        subject = counted(kept, "group of training samples looks", "groups of training samples look")
        return Advice(REVIEW, f"{subject} planted, but may be innocent, and only a person can tell.")
    if names := [row["class"] for row in findings if row["remains"]]:
        return Advice(REVIEW, f"A backdoor into {name_some(names, 3)} may have survived the repair.")
    if attacked:
        repaired = sum(group["status"] != UNLIKELY for group in groups)
        what = (
            counted(repaired, "group of suspect samples", "groups of suspect samples") if repaired else "the suspects"
        )
        opening = "Your answers were followed, and training" if answered else "Training"
        done = f"{opening} dealt with {what} labelled {name_some(attacked, 3)}"
        return Advice(DEPLOY, f"{done}, which is no proof that no backdoor is left.")
    opening = "Your answers were followed, and no other" if answered else "No"
    return Advice(DEPLOY, f"{opening} group of samples looks planted, which is no proof that the data is clean.")


def is_measured_to_remain(finding: Mapping[str, Any]) -> bool:
    """Earlier releases also set `remains` for a group that was kept, or on a guess. Their groups have no status."""
    groups = finding.get("groups", ())
    if groups and "status" in groups[0]:
        return finding["remains"] and any(group["removed"] for group in groups)
    return bool(finding["remains"] and finding["proof"]) and all(group["removed"] for group in groups)


def next_command(run: StoredRun, advice: Advice) -> str:
    if advice.word == DEPLOY:
        return shlex.join(["pgrl-mm", "export", str(run.path), "--out", str(run.path / "model.onnx")])
    return shlex.join(["pgrl-mm", "report", str(run.path)])


def commands_for_answers(run: StoredRun) -> dict[str, str]:
    """Those that obey a saved decisions.json, by what they do. Empty if only Python can give the data again."""

    def free(name: str) -> str:
        paths = (run.path.with_name(f"{run.path.name}-{name}{'' if n == 1 else f'-{n}'}") for n in count(1))
        return str(next(path for path in paths if not path.exists()))

    settings, answers, commands = run.settings, ["--decisions", "decisions.json"], {}
    if IN_MEMORY not in (settings.data, settings.trusted, settings.test):
        if settings.backbone != CUSTOM_BACKBONE:
            commands["train"] = ["train", "--like", str(run.path), *answers, "--out", free("reviewed")]
        commands["clean"] = ["clean", str(run.path), *answers, "--out", free("cleaned")]
    return {name: shlex.join(["pgrl-mm", *words]) for name, words in commands.items()}
