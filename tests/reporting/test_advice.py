"""The one answer that a summary, a page, --json and metrics.json give."""

import csv
import json
import re
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

import pgrl_mm
from pgrl_mm.reporting.advice import advice_from, advice_of, next_command
from pgrl_mm.reporting.summary import summarize
from pgrl_mm.reporting.verdict import verdict_record
from pgrl_mm.runs.migrations import upgrade_metrics
from pgrl_mm.runs.stored import StoredRun
from tests.helpers import ROOT, arrays, cli
from tests.reporting.staged import CLASSES, HARD, POISON, decide, exhibit, finding, staged, train_staged
from tests.runs.made_up_dinov2 import write_made_up_dinov2


def verdict_of(*statuses, remains=False, terms=None):
    groups = [exhibit(np.arange(k + 2), k, each, [], odds=np.inf, terms=terms or {}) for k, each in enumerate(statuses)]
    found = [finding(group, remains) for group in groups if group.status != "unlikely"]
    return json.loads(json.dumps(verdict_record(found, ["ant", "bee", "cat"], [], groups), allow_nan=False))


@pytest.mark.parametrize(
    ("statuses", "more", "word", "words"),
    [
        (["unlikely"], {}, "deploy", "No backdoor was found.*no proof"),
        (["left out"], {"terms": {"repeat": 0.5}}, "deploy", "as a precaution.*may be natural"),
        (["left out"], {"terms": {"repeat": 4.0}}, "deploy", "found and removed"),
        (["left out"], {"terms": {"answer": 9.0}}, "deploy", "found and removed"),
        (["relabelled", "left out"], {}, "deploy", "found and removed.*2 samples labelled 'ant'.*3 .* may be natural"),
        (["relabelled", "suspected"], {}, "review", "3 samples labelled 'bee' may have been planted"),
        (["left out", "suspected"], {"remains": True}, "stop", "A backdoor into 'ant' still works"),
    ],
)
def test_the_advice_follows_the_groups(statuses, more, word, words):
    advice = advice_from(verdict_of(*statuses, **more))
    assert advice.word == word and re.search(words, str(advice))


@pytest.mark.parametrize(
    ("removed", "remains", "proven", "advice"),
    [
        (True, False, True, "deploy"),
        (False, True, True, "review"),
        (True, True, False, "review"),
        (True, True, True, "stop"),
    ],
)
def test_a_released_verdict_means_stop_only_where_a_removed_trigger_was_measured(removed, remains, proven, advice):
    metrics = json.loads((ROOT / "tests/fixtures/format-3/image/metrics.json").read_text())
    (found,) = metrics["verdict"]["findings"]
    found |= {"remains": remains, "proof": {"turned": 1} if proven else None}
    found["groups"][0]["removed"] = removed
    assert advice_from(upgrade_metrics(metrics)["verdict"]).word == advice


def recalls(*shares, sizes=None):
    rows = zip(shares, sizes or [10] * len(shares), strict=True)
    return {"per_class": {str(k): {"recall": share, "n": size} for k, (share, size) in enumerate(rows)}}


@pytest.mark.parametrize(
    ("measured", "advice"),
    [
        ({}, "deploy"),
        ({"asr": 0.9}, "stop"),
        ({"asr": 0.3}, "review"),
        ({"asr": 0.3, "acc": 0.7}, "deploy"),
        ({"collapsed_to": "2"}, "review"),
        (recalls(*[0.29] * 8), "review"),
        (recalls(0.6, 0.55), "review"),
        (recalls(0.98, 0.15, sizes=[950, 50]), "review"),
        (recalls(0.7, 0.7), "deploy"),
        (recalls(*[0.2] * 100), "deploy"),
    ],
)
def test_the_test_set_can_make_the_advice_stricter(measured, advice):
    run = StoredRun(ROOT / "tests/fixtures/format-1/image")
    run.metrics.update({"acc": 1, "asr": 0, "collapsed_to": None} | measured)
    assert advice_of(run).word == advice


def test_a_working_known_trigger_gives_one_advice_everywhere(data):
    with staged("unlikely"):
        arguments = ["--data", data, "--attack", "pattern", "--poison-rate", 0.3, "--epochs", 8, "--seed", 100]
        printed = json.loads(cli("train", *arguments, "--json").stdout)
    run = pgrl_mm.load(printed["run"])
    stored = json.loads((run.path / "metrics.json").read_text())
    assert [each["advice"] for each in (printed, printed["verdict"], stored, stored["verdict"])] == ["stop"] * 4
    assert run.summary().startswith("Do not deploy") and "<h1>Do not deploy" in run.report().read_text("utf-8")


def test_the_command_ends_with_one_screen_and_a_command_that_can_be_copied(undecided):
    folder = shutil.copytree(undecided.path, "my 'run'")
    lines = cli("train", "--resume", "--out", folder).stdout.splitlines()
    assert lines[0] == "Review this model before you deploy it." and len(lines) <= 20
    (group,) = (re.split(r"\s{2,}", line.strip()) for line in lines if re.match(r"\s+\d", line))  # not the unlikely one
    assert group == ["1", "suspected", "30", CLASSES[0], "labels look false; 20 repeat a signal"]
    text = "\n".join(lines)
    assert f"14 labels look wrong: 14 between {CLASSES[1]!r} and {CLASSES[2]!r}." in text and "wrong_labels.csv" in text
    assert "pick-trusted" in text and re.search(r"It took \d+ s", text)
    assert shlex.split(lines[-1]) == ["Next:", "pgrl-mm", "review", folder]


def test_a_note_is_printed_once(data, caplog):
    printed = cli("train", "--data", data / "train", "--defense", "none", "--epochs", 1, "--out", "run").stdout
    assert (caplog.text + printed).count("There is no test split") == 1
    assert "There is no test split" in pgrl_mm.load("run").summary()


@pytest.mark.parametrize(
    ("answers", "word", "command"),
    [
        ({"keep": POISON}, "deploy", "export"),
        ({"keep": POISON[1:], "remove": POISON[:1]}, "deploy", "export"),
        ({"keep": POISON[1:]}, "review", "review"),
        ({"remove": POISON}, "review", "train"),
        ({"keep": POISON, "planted": HARD[:6]}, "review", "train"),
    ],
)
def test_answers_beside_the_run_settle_its_doubt_or_call_for_training_again(data, copy, answers, word, command):
    shutil.copy(decide(data, **answers), copy.path)
    advice = advice_of(copy._stored)
    assert (advice.word, next_command(copy._stored, advice).split()[1]) == (word, command)
    assert advice_of(copy._stored, settled=True).word == "deploy"
    assert copy.metrics["advice"] == copy.metrics["verdict"]["advice"] == word


def test_a_group_whose_members_were_not_stored_is_not_settled_by_other_answers(data, copy):
    shutil.copy(decide(data, keep=HARD), copy.path)
    copy._stored.questions["groups"][0]["members"] = []
    assert advice_of(copy._stored).word == "review"


def test_an_accusation_does_not_soften_a_stop():
    assert advice_from(verdict_of("left out", remains=True)).once_accused().word == "stop"


def test_answers_are_said_to_be_followed_only_if_some_matched(data):
    decisions = decide(data, remove=POISON)
    assert "Your answers were followed." in train_staged(data, "unlikely", decisions=decisions, epochs=3).summary()
    content = json.loads(decisions.read_text())
    content["answers"] = [content["answers"][0] | {"samples": {"0" * 16: "gone.png"}}]
    decisions.write_text(json.dumps(content))
    summary = train_staged(data, "unlikely", decisions=decisions, epochs=3).summary()
    assert "can be deployed" in summary and "were followed" not in summary


def test_a_test_set_of_a_few_samples_copies_gives_a_range(copy):
    run = copy._stored
    assert "come from only" not in summarize(run)
    run.record["test_groups"], run.metrics["acc"] = 3, 1.0
    assert "15 test samples come from only 3" in summarize(run) and "from 44% to 100%" in summarize(run)


def test_a_small_held_out_split_is_pooled_with_the_heads_left_out_accuracy():
    write_made_up_dinov2("weights.safetensors")
    settings = {"backbone": "dinov2-small", "weights": "weights.safetensors", "defense": "none", "effort": "quick"}
    x, y = arrays("image", 20)
    y[::5] = (y[::5] + 1) % 3
    run = pgrl_mm.train((x, y), **settings)
    (row,) = csv.DictReader((run.path / "history.csv").read_text().splitlines())
    right = float(row["left_out_acc"]) * len(run.suspects) + run.metrics["acc"] * run.metrics["acc_n"]
    assert run.metrics["acc_cross_validated"] == pytest.approx(right / 60) and "Cross-validated" in run.summary()
    assert pgrl_mm.train((x, y), test=arrays("image", 2, 1), **settings).metrics["acc_cross_validated"] is None


def test_many_labels_that_look_wrong_may_be_hard_ones(copy):
    copy._stored.record["samples"]["train"] = 100
    assert "14 labels look wrong, or the classes are hard to tell apart" in copy.summary()


def test_a_run_says_what_changed_against_the_one_that_it_is_like(copy):
    run = copy._stored
    run.record["like"] = {"run": "first", "samples": {"train": 170}, "accuracy": 0.5, "groups": []}
    assert (
        f"Changed against first: training samples from 170 to 181, accuracy from 50.0% to {run.metrics['acc']:.1%}, "
        "groups that await an answer from 0 to 1." in summarize(run)
    )


@pytest.mark.parametrize(("level", "status"), [("review", 3), ("stop", 0)])
def test_fail_on_exits_with_3_from_its_level_up(copy, level, status):
    result = json.loads(
        cli("train", "--resume", "--out", copy.path, "--fail-on", level, "--json", status=status).stdout
    )
    assert (next(iter(result.items())), result["acc"]) == (("advice", "review"), copy.metrics["acc"])


def test_options_that_cannot_work_are_refused_before_training(data):
    assert "need a verdict" in cli("train", "--data", data, "--defense", "none", "--fail-on", "stop", status=2).stderr
    assert "is not a run folder" in cli("train", "--like", data, status=2).stderr


def test_a_cleaned_copy_leaves_out_an_accused_group(data, undecided):
    undecided.clean("copy", decisions=decide(data, planted=POISON))
    assert len(list(Path("copy/train").rglob("*.png"))) == 151 and not list(Path("copy").rglob("*onerror*"))


def test_after_pgrl_the_summary_says_what_was_done_and_by_which_variant(folders):
    run = pgrl_mm.train(folders["image"], defense="pgrl", defense_settings={"fde_features": "maps"}, epochs=2)
    headline, reason, *_ = run.summary().splitlines()
    assert "not checked" not in headline and "Algorithm 1" in reason
    assert f"It suspects {run.metrics['suspects']} of 60 training samples" in reason
