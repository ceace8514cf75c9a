"""The one answer that a summary, a page and metrics.json open with."""

import json
import shlex
import shutil
from pathlib import Path

import numpy as np
import pytest

from pgrl_mm.reporting.advice import advice_from, advice_of
from pgrl_mm.reporting.verdict import verdict_record
from pgrl_mm.runs.stored import StoredRun
from tests.helpers import ROOT, cli
from tests.reporting.staged import CLASSES, POISON, decide, exhibit, finding


def verdict_of(*statuses, remains=False):
    groups = [exhibit(np.arange(k + 1), k, status, [], odds=np.inf) for k, status in enumerate(statuses)]
    found = [finding(group, remains) for group in groups if group.status != "unlikely"]
    return json.loads(json.dumps(verdict_record(found, ["ant", "bee", "cat"], [], groups), allow_nan=False))


@pytest.mark.parametrize(
    ("statuses", "remains", "advice", "words"),
    [
        (["unlikely"], False, "deploy", "no proof"),
        (["relabelled", "left out", "neutralised"], False, "deploy", "no proof"),
        (["relabelled", "suspected"], False, "review", "1 group of training samples looks"),
        (["suspected", "suspected"], False, "review", "2 groups of training samples look "),
        (["left out", "suspected"], True, "stop", "A backdoor into 'ant' was measured"),
    ],
)
def test_the_advice_follows_the_groups(statuses, remains, advice, words):
    verdict = verdict_of(*statuses, remains=remains)
    assert next(iter(verdict.items())) == ("advice", advice)
    assert words in verdict["summary"]
    assert [group["status"] for group in verdict["groups"]] == statuses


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
    verdict = json.loads((ROOT / "tests/fixtures/format-3/image/metrics.json").read_text())["verdict"]
    (found,) = verdict["findings"]
    found |= {"remains": remains, "proof": {"turned": 1} if proven else None}
    found["groups"][0]["removed"] = removed
    assert advice_from(verdict).word == advice


@pytest.mark.parametrize(
    ("measured", "advice"),
    [
        ({}, "deploy"),
        ({"asr": 0.9}, "stop"),
        ({"asr": 0.3}, "review"),
        ({"asr": 0.3, "acc": 0.7}, "deploy"),
        ({"collapsed_to": "2"}, "review"),
    ],
)
def test_the_test_set_can_make_the_advice_stricter(measured, advice):
    run = StoredRun(ROOT / "tests/fixtures/format-1/image")
    run.metrics.update({"acc": 1, "asr": 0, "collapsed_to": None} | measured)
    assert advice_of(run).word == advice


def test_the_summary_opens_with_the_advice_and_a_command_that_runs(undecided):
    folder = shutil.copytree(undecided.path, "my 'run'", ignore=shutil.ignore_patterns("*.html"))
    advice, command, _, first, second, *_ = cli("train", "--resume", "--out", folder).stdout.splitlines()
    assert advice.startswith("Review this model before you deploy it. 1 group")
    assert first.startswith(f"Group 1, suspected: 30 samples labelled {CLASSES[0]!r}.")
    assert second == f"Group 2, unlikely: 6 samples labelled {CLASSES[2]!r}. Their labels look true."
    assert next(iter(undecided.metrics)) == "verdict"
    cli(*shlex.split(command.removeprefix("Next: pgrl-mm")))
    assert Path(folder, "report.html").exists()


@pytest.mark.parametrize(("level", "status"), [("review", 3), ("stop", 0)])
def test_fail_on_exits_with_3_from_its_level_up(undecided, level, status):
    folder = shutil.copytree(undecided.path, "run")
    result = json.loads(cli("train", "--resume", "--out", folder, "--fail-on", level, "--json", status=status).stdout)
    assert (next(iter(result.items())), result["acc"]) == (("advice", "review"), undecided.metrics["acc"])


def test_options_that_cannot_work_are_refused_before_training(data):
    assert "need a verdict" in cli("train", "--data", data, "--defense", "none", "--fail-on", "stop", status=2).stderr
    assert "is not a run folder" in cli("train", "--like", data, status=2).stderr


def test_a_cleaned_copy_warns_of_a_group_until_it_is_answered_for(data, undecided):
    assert f"STILL HOLDS UNDECIDED GROUPS, which may be a backdoor: 30 of {CLASSES[0]!r}" in undecided.clean("first")
    assert "UNDECIDED" not in undecided.clean("second", decisions=decide(data, planted=POISON))
    assert len(list(Path("second/train").rglob("*.png"))) == 151 and not list(Path("second").rglob("*onerror*"))
