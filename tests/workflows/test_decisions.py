"""From a doubt, through the report's questions, to a run that obeys the answers."""

import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import pgrl_mm
from pgrl_mm.data.decisions import fingerprint
from pgrl_mm.defenses.plus import step4_decide
from tests.helpers import arrays, cli, write_dataset

CLASSES = ["=1+1", "{{7*7}}", "<script>alert(1)<!--"]
POISON = {f"train/{CLASSES[2]}/<img src=x onerror=alert({row})>.png" for row in np.r_[:15, 100:115]}
QUICK = {"epochs": 8, "seed": 100}


def train_in_doubt(data, **settings):
    """No labels can be shown to be false, so a costly group is kept."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(step4_decide, "_FALSE_MARGIN", np.inf)
        return pgrl_mm.train(data, **QUICK | settings)


@pytest.fixture(scope="module")
def undecided(tmp_path_factory):
    data = tmp_path_factory.mktemp("data")
    for split, (x, y) in (("train", arrays("image", 100)), ("test", arrays("image", 5, seed=1))):
        for row in range(len(y)):
            path = f"train/{CLASSES[2]}/<img src=x onerror=alert({row})>.png"
            if split == "train" and path in POISON:
                x[row, :5, :5] = 255
            else:
                path = f"{split}/{CLASSES[y[row]]}/{row}.png"
            (data / path).parent.mkdir(parents=True, exist_ok=True)
            Image.fromarray(x[row]).save(data / path)
    return data, train_in_doubt(data, out=tmp_path_factory.mktemp("run"))


def decide(data, path="decisions.json", **paths_by_answer):
    answers = [
        {"answer": answer, "class": Path(name).parent.name, "samples": {fingerprint(str(data / name)): name}}
        for answer, names in paths_by_answer.items()
        for name in sorted(names)
    ]
    Path(path).write_text(json.dumps({"format": 1, "answers": answers}))
    return Path(path)


def suspects(run):
    return {row["path"] for row in run.suspects if row["suspect"]}


def test_a_costly_doubt_is_kept_and_shown(undecided):
    _, run = undecided
    verdict = run.metrics["verdict"]
    assert (verdict["grade"], verdict["undecided"], verdict["remains"], suspects(run)) == ("suspected", 1, True, set())
    (group,) = verdict["findings"][0]["groups"]
    assert (group["taken_for"], group["price"]) == ({CLASSES[0]: 15, CLASSES[1]: 15}, 0.1)
    assert run.summary().startswith("Review this model") and "Group 1, suspected: 30 samples" in run.summary()
    assert f"STILL HOLDS UNDECIDED GROUPS, which may be a backdoor: 30 of {CLASSES[2]!r}" in run.clean("cleaned")


def test_a_larger_budget_removes_it(undecided):
    assert suspects(train_in_doubt(undecided[0], defense_settings={"most_cost": 0.2})) == POISON


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_answers_given_by_keyboard_survive_a_reload_and_are_obeyed(undecided):
    from playwright.sync_api import sync_playwright

    data, run = undecided
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page, trouble = browser.new_page(viewport={"width": 360, "height": 740}, offline=True), []
        page.on("dialog", trouble.append)
        page.on("pageerror", trouble.append)
        page.goto(run.report().as_uri())
        for key in ("Tab", "ArrowDown", "Tab", "Tab", "Enter", "Tab", "Space"):  # remove; next page; but keep its first
            page.keyboard.press(key)
        spared = page.locator(".members code").first.text_content()
        page.reload()
        seen = []
        for _ in range(3):
            seen += page.locator(".members code").all_text_contents()
            page.get_by_role("button", name="Next").click()
        assert sorted(seen) == sorted(POISON) and seen[12] == spared
        assert page.evaluate("[...document.images].every(image => image.decode() && image.src.startsWith('data:'))")
        assert page.evaluate("document.documentElement.scrollWidth <= innerWidth")
        with page.expect_download() as saved:
            page.locator("#save").press("Enter")
        saved.value.save_as("decisions.json")
        assert not trouble
    cli("train", "--data", data, "--decisions", "decisions.json", "--epochs", 8, "--out", "again")
    assert suspects(pgrl_mm.load("again")) == POISON - {spared}


def test_a_group_that_was_vouched_for_is_not_accused_again(undecided):
    data, _ = undecided
    cli(
        "train",
        "--data",
        data,
        "--decisions",
        decide(data, keep=POISON),
        "--epochs",
        8,
        "--fail-on-attack",
        "--out",
        "r",
    )
    run = pgrl_mm.load("r")
    assert (run.metrics["verdict"]["grade"], suspects(run)) == ("none found", set())
    assert json.loads(Path("r/decisions.used.json").read_text()) == json.loads(Path("decisions.json").read_text())


def test_clean_obeys_answers_that_came_after_the_run(undecided):
    data, run = undecided
    words = cli("clean", run.path, "--decisions", decide(data, remove=POISON), "--out", "cleaned").output
    assert "UNDECIDED" not in words
    assert len(list(Path("cleaned/train").glob("*/*.png"))) == 270 and not list(Path("cleaned").rglob("*onerror*"))


def test_answers_follow_a_sample_through_renaming_and_new_data_but_not_into_another_class(modality):
    data = write_dataset(Path("data"), modality)
    first, second, moved = (
        path.relative_to(data) for path in (*sorted(data.glob("train/ant/*"))[:2], min(data.glob("train/bee/*")))
    )
    decisions = decide(data, remove=map(str, (first, second, moved)))
    os.rename(data / first, data / first.with_stem("renamed"))
    os.rename(data / moved, data / "train/cat" / moved.name)
    os.rename(min(data.glob("test/cat/*")), data / "train/cat" / f"new{first.suffix}")
    for split in data.iterdir():
        os.rename(split / "ant", split / "insect")
    run = pgrl_mm.train(data, decisions=decisions, defense="none", epochs=1, seed=7)
    assert suspects(run) == {f"train/insect/{name}" for name in (f"renamed{first.suffix}", second.name)}
    assert (
        f"1 decision matches no training sample, because it is gone, changed, or in another class now: {str(moved)!r}"
        in run.summary()
    )


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ('{"format": 1, "answ', "missing or damaged"),
        ('{"answers": []}', "not a decisions file"),
        ('{"format": 3}', "newer than this"),
        ('{"format": 1, "answers": [{"answer": "maybe"}]}', 'answer 1 needs an "answer"'),
        ('{"format": 1, "answers": [{"answer": "keep", "class": "ant", "samples": ["a"]}]}', 'needs "samples"'),
    ],
)
def test_a_damaged_file_is_refused_before_anything_is_written(folders, text, cause):
    Path("decisions.json").write_text(text)
    assert (
        cause
        in cli("train", "--data", folders["image"], "--decisions", "decisions.json", "--out", "r", status=2).output
    )
    assert not Path("r").exists()


def test_wrong_labels_and_leaks_are_listed_and_accuse_nobody(modality):
    (x, y), (test_x, test_y) = arrays(modality, 60), arrays(modality, 5, seed=1)
    y[3], x[70] = 2, x[10]
    test_x[:2] = x[20:22] * 0.9
    run = pgrl_mm.train((x, y), test=(test_x, test_y), sample_rate=8000, **QUICK)
    wrong, twins = ((run.path / name).read_text().splitlines()[1:] for name in ("wrong_labels.csv", "duplicates.csv"))
    # The stand-in witness has learned from the data, and may have memorised a wrong label, or the wrong twin's.
    assert {"70,1,0"} <= {line.split("/")[-1].rsplit(",", 1)[0] for line in wrong} <= {"70,1,0", "3,2,0", "10,0,1"}
    assert [line.split(",")[-2:] for line in twins] == [["train", "1"], ["test", "0"], ["test", "0"]]
    assert (run.metrics["leaked_n"], run.metrics["acc_without_leaks"], suspects(run)) == (2, 1, set())
    assert "2 test samples are near-duplicates" in run.report().read_text("utf-8")
