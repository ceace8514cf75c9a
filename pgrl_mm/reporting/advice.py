"""The one answer about a run: deploy it, review it first, or stop. With the reason, and the command to run next."""

import shlex
from collections.abc import Mapping, Sequence
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from ..data.decisions import FALSE_LABELS, KEEP, PLANTED, Decisions
from ..errors import UnfitError, name_some
from ..plurals import counted
from ..progress import log
from ..runs.folder import ANSWERS, SUSPECTS
from ..runs.stored import StoredRun
from ..settings import CUSTOM_BACKBONE, IN_MEMORY, Settings
from ..text import printable
from .groups import SUSPECTED, UNLIKELY, Group, is_backdoor, is_kept
from .variants import MEANINGS, variant_of

Json = Mapping[str, Any]
DEPLOY, REVIEW, STOP = "deploy", "review", "stop"
_CASES = {
    "clean": (DEPLOY, "No backdoor was found. This model can be deployed."),
    "precaution": (DEPLOY, "Some samples were left out as a precaution. This model can be deployed."),
    "removed": (DEPLOY, "A backdoor was found and removed. This model can be deployed."),
    "doubt": (REVIEW, "Review this model before you deploy it."),
    "accused": (REVIEW, "Train again before you deploy this model."),
    "weak": (REVIEW, "This model has not learned its task."),
    "works": (STOP, "Do not deploy this model."),
    "works accused": (STOP, "Do not deploy this model. Train it again."),
    "undefended": (None, "This model was not checked for backdoors."),
    "defended": (None, "This model was trained under a defence against backdoors."),
}
_WORKS = 0.5  # the attack success from which a known trigger counts as working
_WORKS_IN_PART = 0.2  # above the share of ordinary mistakes
# Near chance is less than this far along from guessing to being right, unless it is this many times as good.
_BEYOND_CHANCE, _TIMES_CHANCE = 0.25, 3
_MOSTLY_BLANK = 0.2


class Advice(NamedTuple):
    case: str
    reason: str

    @property
    def word(self) -> str | None:
        """DEPLOY, REVIEW or STOP. None if the defence gives no verdict, and nothing else speaks against the model."""
        return _CASES[self.case][0]

    @property
    def headline(self) -> str:
        return _CASES[self.case][1]

    @property
    def calls_for_training(self) -> bool:
        return self.case.endswith("accused")

    def once_accused(self) -> "Advice":
        """Return what this advice becomes when a person accuses a group that was trained on."""
        if self.case == "weak":
            return self
        case = "works accused" if self.word == STOP else "accused"
        return Advice(case, "You accused samples that it was trained on, so it may have their backdoor.")

    def __str__(self) -> str:
        return f"{self.headline} {self.reason}"


def advice_of(run: StoredRun, settled: bool = False) -> Advice:
    """Return the run's advice, in the light of any answers that were saved beside it since it was trained.

    With `settled`, it is the advice as if every suspected group had been said to belong.
    """
    accused = False
    if not settled and (run.path / ANSWERS).exists():
        accused, settled = _since_training(run)
    advice = advice_when_trained(run.metrics, run.record, settled)
    return advice.once_accused() if accused else advice


def stamped(metrics: Json, advice: Advice) -> dict[str, Any]:
    """Return the metrics with this advice in every place that holds one."""
    top, inner = {"advice": advice.word, "reason": advice.reason}, {"advice": advice.word, "summary": str(advice)}
    return {**top, **metrics, **top, "verdict": metrics["verdict"] and inner | metrics["verdict"] | inner}


def advice_when_trained(metrics: Json, record: Json, settled: bool = False) -> Advice:
    """Return the advice that the verdict gives, or a stricter one if the test set shows a fault."""
    defense, asr = record["settings"]["defense"], metrics["asr"] or 0
    if metrics["verdict"]:
        advice = advice_from(metrics["verdict"], bool((record["answers"] or {}).get("matched")), settled)
    elif defense == "none":
        advice = Advice("undefended", "No defence was used, so any backdoor in the data is in the model.")
    else:
        advice = Advice("defended", _what_was_done(metrics, record))
    if advice.word == STOP:
        return advice
    if weakness := _weakness(metrics):
        return Advice("weak", weakness)
    if asr >= min(_WORKS, _WORKS_IN_PART + 1 - (metrics["acc"] or 0)):
        return Advice(
            "works" if asr >= _WORKS else "doubt", f"The known trigger works on {asr:.0%} of the test inputs."
        )
    return advice


def advice_from(verdict: Json, answered: bool = False, settled: bool = False) -> Advice:
    """Return the advice that the training data alone gives. `answered` says that training obeyed some answers."""
    groups, findings = verdict["groups"], verdict["findings"]
    if names := [row["class"] for row in findings if row["still_works"]]:
        return Advice("works", f"A backdoor into {name_some(names, 3)} still works after the repair.")
    if (suspected := [group for group in groups if group["status"] == SUSPECTED]) and not settled:
        return Advice(
            "doubt", f"{_samples(suspected)} may have been planted, or may be natural. Your answer is needed."
        )
    if names := [row["class"] for row in findings if row["remains"] and not any(map(is_kept, row["groups"]))]:
        return Advice("doubt", f"A backdoor into {name_some(names, 3)} may have survived the repair.")
    proven = {row["class"] for row in findings if row["proof"]}
    acted = [group for group in groups if not is_kept(group)]
    backdoors = [group for group in acted if is_backdoor(group) or group["class"] in proven]
    said = ["Your answers were followed."] * answered
    if suspected:
        said.append(f"You said that the {_samples(suspected)} belong.")
    if backdoors:
        said.append(f"It was in {_samples(backdoors)}.")
    if doubtful := [group for group in acted if group not in backdoors]:
        said.append(
            f"{_samples(doubtful)} {'were left out too, and' if backdoors else 'look unusual, but'} may be natural."
        )
    if not acted:
        said.append(f"No {'other ' * bool(said)}group of samples looks planted.")
    case = "removed" if backdoors else "precaution" if acted else "clean"
    return Advice(case, " ".join([*said, "No answer is needed, but this is no proof that nothing was missed."]))


def _samples(groups: Sequence[Group]) -> str:
    size, names = sum(group["size"] for group in groups), dict.fromkeys(group["class"] for group in groups)
    return f"{counted(size, 'sample')} labelled {name_some(names, 3)}"


def _what_was_done(metrics: Json, record: Json) -> str:
    settings, suspects = Settings.parse_fields(record["settings"]), metrics["suspects"]
    variant = variant_of(settings)
    ran = f"The {variant} variant of {settings.defense} ran." if variant else f"The defence {settings.defense} ran."
    said = [MEANINGS[variant] if variant and settings.defense.startswith("pgrl") else ran]
    if suspects is not None:
        samples = record["samples"]["train"]
        said.append(f"It suspects {suspects:,} of {samples:,} training samples, which {SUSPECTS} lists first.")
    return " ".join([*said, "It does not say whether there was a backdoor."])


def _weakness(metrics: Json) -> str | None:
    """Recall is averaged over the classes, so that one large class does not hide that the rest are guessed."""
    recalls = [row["recall"] for row in metrics["per_class"].values() if row["n"]]
    chance, blank = 1 / len(metrics["per_class"]), metrics["blank_inputs"]
    bar = min(chance + _BEYOND_CHANCE * (1 - chance), _TIMES_CHANCE * chance)
    if metrics["collapsed_to"] is not None:
        fault = f"It has collapsed, and answers {metrics['collapsed_to']!r} for nearly everything."
    elif recalls and (recall := sum(recalls) / len(recalls)) < bar:
        fault = f"It gets {recall:.0%} of an average class right, and guessing gets {chance:.0%}."
    else:
        return None
    if blank >= _MOSTLY_BLANK:
        return f"{fault} {blank:.0%} of the training samples are blank as they were read: check the files."
    return f"{fault} Check the labels, or train with more data, more epochs or another network."


def _since_training(run: StoredRun) -> tuple[bool, bool]:
    """Whether new answers accuse a group that was trained on, and whether every suspected group is answered for."""

    def by_sample(decisions: Decisions) -> dict[tuple[str, str], str]:
        return {(row["class"], key): row["answer"] for row in decisions.in_force().answers for key in row["samples"]}

    before, now = by_sample(run.obeyed), by_sample(run.answers)
    accused, settled = False, True
    for group in filter(is_kept, run.questions["groups"]):
        keys = [(group["class"], member["id"]) for member in group["members"] if member["id"]]
        against = [now[key] for key in keys if now.get(key) not in (None, KEEP, before.get(key))]
        accused |= bool({FALSE_LABELS, PLANTED} & set(against)) or 2 * len(against) > len(keys)
        settled &= group["status"] == UNLIKELY or (bool(keys) and all(key in now for key in keys))
    return accused, settled


def warn_if_unfit(run: StoredRun, advice: Advice) -> None:
    """Log the advice and the next step, if the advice is to review the run or to stop."""
    if advice.word in (REVIEW, STOP):
        log.warning(printable(f"Warning: {advice}\nNext: {next_command(run, advice)}"))


def refuse_if_unfit(run: StoredRun, advice: Advice, force: bool) -> None:
    """Raise UnfitError if the advice is to review the run or to stop. With `force`, only warn."""
    if advice.word in (REVIEW, STOP) and not force:
        raise UnfitError(
            f"{advice}\nNothing was written. To go on all the same, add --force (in Python, force=True).\n"
            f"Next: {next_command(run, advice)}"
        )
    warn_if_unfit(run, advice)


def next_command(run: StoredRun, advice: Advice, folder: Path | None = None) -> str:
    """Return the command that acts on the advice. `folder` is another way to write the run's path."""
    folder = folder or run.path
    if advice.word == DEPLOY:
        return shlex.join(["pgrl-mm", "export", str(folder), "--out", str(folder / "model.onnx")])
    if advice.calls_for_training and (train := commands_for_answers(run, folder / ANSWERS, folder).get("train")):
        return train
    asks = advice.case in ("doubt", "works") and (run.metrics["verdict"] or {}).get("groups")
    return shlex.join(["pgrl-mm", "review" if asks else "report", str(folder)])


def commands_for_answers(run: StoredRun, answers: Path, folder: Path | None = None) -> dict[str, str]:
    """Return the commands that obey a file of answers, by what they do. None can if the data was given in memory.

    `train` names no --out, so it finds a new folder however often it is run.
    """
    folder, settings, commands = folder or run.path, run.settings, {}
    if IN_MEMORY not in (settings.data, settings.trusted, settings.test):
        if settings.backbone != CUSTOM_BACKBONE:
            commands["train"] = ["train", "--like", folder, "--decisions", answers]
        copies = (Path(f"{folder}-cleaned{'' if n == 1 else f'-{n}'}") for n in count(1))
        copy = next(path for path in copies if not path.exists())
        commands["clean"] = ["clean", folder, "--decisions", answers, "--out", copy]
    return {name: shlex.join(["pgrl-mm", *map(str, words)]) for name, words in commands.items()}
