"""The report in a browser, as a person uses it."""

import json
import shlex
import shutil
from pathlib import Path

import pytest

import pgrl_mm
from pgrl_mm.data.class_folders import label_of
from tests.helpers import cli
from tests.reporting.staged import CLASSES, HARD, POISON, TWINS, decide, forget_samples, suspects, train_staged


def saved(page):
    """By path: the answer, or the new label."""
    with page.expect_download() as download:
        page.locator("#save").click()
    download.value.save_as(download.value.suggested_filename)
    assert download.value.suggested_filename in shlex.split(page.locator("#next-steps ~ .command").first.text_content())
    answers = json.loads(Path(shutil.copy(download.value.suggested_filename, "decisions.json")).read_text())["answers"]
    return {path: row.get("label", row["answer"]) for row in answers for path in row["samples"].values()}


def unfold(page, selector):
    page.locator(selector).first.locator("> summary").click()
    page.locator(selector).first.locator(".pager figure").first.wait_for()
    return page.locator(selector).first


def words(locator):
    return " ".join(locator.inner_text().split())


def test_a_run_in_doubt_asks_for_an_answer_and_gives_its_evidence_term_by_term(undecided, visit):
    page = visit(undecided.path / "report.html")
    assert page.locator("h1").text_content() == "Review this model before you deploy it."
    assert "Your answer is needed" in words(page.locator("#verdict"))
    assert f"The class {CLASSES[2]!r} is staged." in page.locator(".remarks li").all_text_contents()
    card = page.locator("#group-1")
    assert [words(row) for row in card.locator(".evidence li").all()][:5] == [
        f"Labels A model that was not trained on them takes all 30 for {CLASSES[1]!r}. +2.5",
        "Repeated signal The very same signal is in 20 of the 30. +1.5",
        "Looks edited This says little either way. +0.1",
        "Variety They are alike in many ways, as samples of one kind or source are. -0.6",
        "Starting point Most groups that the search finds are natural. -3.0",
    ]
    assert [card.locator(f".{part} img").count() for part in ("signal", "typical", "ordinary")] == [1, 4, 4]
    first = (
        card.locator(".typical code").all_text_contents() + unfold(page, ".members").locator("code").all_text_contents()
    )
    assert set(first) <= set(POISON[10:])  # those that bear the signal
    assert "batch_7/': 30 of these 30, and 0 of the other 151 samples" in card.locator(".origins").text_content()
    button = page.locator("#save").bounding_box()
    assert button["y"] + button["height"] <= 740 and button["height"] < 40  # in view, and on one line


@pytest.mark.parametrize(
    ("status", "headline"),
    [
        ("unlikely", "No backdoor was found."),
        ("left out", "Some samples were left out as a precaution."),
        ("relabelled", "A backdoor was found and removed."),
    ],
)
def test_the_banner_tells_clean_data_a_precaution_and_a_repair_apart(data, visit, status, headline):
    page = visit(train_staged(data, status).report())
    assert page.locator("h1").text_content() == f"{headline} This model can be deployed."
    assert "No answer is needed" in words(page.locator("#verdict"))
    assert ("may be natural" in words(page.locator("#verdict"))) == (status == "left out")
    page.locator("#group-2 > summary").click()
    page.locator("#group-2").get_by_label("Something is planted in them").check()
    assert page.locator("h1").text_content() == "Train again before you deploy this model."
    assert " train --like " in page.locator("#verdict .command:visible").text_content()
    page.locator("#group-2").get_by_label("Not sure").check()
    assert page.locator("h1").text_content().startswith(headline)


def test_a_link_to_a_group_opens_it(undecided, visit):
    page = visit(undecided.path / "report.html")
    page.locator("#group-1 > summary").click()
    assert page.locator(".group[open]").count() == 0
    page.locator("#verdict").get_by_role("link", name="group 1").click()
    assert page.locator("#group-1 fieldset").is_visible()
    page.goto("about:blank")
    page.goto(f"{(undecided.path / 'report.html').as_uri()}#group-2")
    assert page.locator("#group-2 fieldset").is_visible()


def test_the_enlarged_view_steps_through_every_member(undecided, visit):
    page = visit(undecided.path / "report.html")
    unfold(page, ".members").locator("button.enlarge").first.click()
    name, seen = page.locator("dialog code"), []
    for _ in POISON:
        seen.append(name.text_content())
        page.keyboard.press("ArrowRight")
    page.locator("dialog").get_by_role("button", name="Previous").click()
    assert sorted(seen) == sorted(POISON) and name.text_content() == seen[-1]


def test_a_sample_is_enlarged_by_mouse_touch_and_keyboard(undecided, visit):
    page = visit(undecided.path / "report.html")
    dialog, members = page.locator("dialog"), unfold(page, ".members")
    for figure, act in (
        (page.locator(".typical figure").first, lambda button: button.click()),
        (page.locator(".ordinary figure").first, lambda button: button.tap()),
        (members.locator("figure").last, lambda button: button.press("Enter")),
    ):
        act(figure.locator("button"))
        assert dialog.locator("code").text_content() == figure.locator("code").text_content()
        page.locator("dialog img[src^='file:']").wait_for()  # the file itself takes the preview's place
        assert dialog.locator("img").bounding_box()["width"] > 1.9 * figure.locator("img").bounding_box()["width"]
        page.keyboard.press("Escape")
        assert not dialog.is_visible()


def test_exceptions_survive_a_change_of_mind_and_a_reload_and_the_pages_command_obeys_them(undecided, visit):
    page = visit(undecided.path / "report.html")
    card = page.locator("#group-1")
    card.get_by_label("These belong here").press("ArrowDown")
    members, seen = unfold(page, ".members"), []
    for _ in range(3):
        members.get_by_role("button", name="Next").press("Enter")
        seen += members.locator("code").all_text_contents()
    assert sorted(seen) == sorted(POISON)
    spared = members.locator("code").first.text_content()
    members.locator("select").first.press("ArrowDown")
    for answer in ("These belong here", "Not sure", "Something is planted in them"):
        card.get_by_label(answer).check()
    page.reload()
    assert card.locator(".yours").text_content() == "Your answer: something is planted, with 1 exception."
    assert page.locator("#progress").text_content() == "Not downloaded yet: 1 sample to keep, 29 planted samples."
    assert saved(page) == dict.fromkeys(POISON, "planted") | {spared: "keep"}
    assert "Saved" not in page.locator("#progress").text_content()  # a page cannot know that

    program, *arguments = shlex.split(page.locator("#verdict .command:visible").text_content())
    result = json.loads(cli(*arguments, "--json", "--fail-on", "review").stdout)
    assert (program, result["advice"]) == ("pgrl-mm", "deploy")
    assert suspects(pgrl_mm.load(result["run"])) == set(POISON) - {spared}


def test_wrong_labels_and_duplicates_are_paged_through_answered_and_obeyed(undecided, visit):
    page = visit(undecided.path / "report.html")
    wrong = unfold(page, "#wrong-labels")
    assert wrong.locator("output").text_content() == "1 to 12 of 14"
    wrong.get_by_role("button", name="Next").click()
    moved, kept = wrong.locator("code").all_text_contents()
    wrong.locator("select").first.select_option(label=f"Change to {CLASSES[1]}")
    wrong.locator("select").last.select_option(label="Keep")
    unfold(page, "#duplicates").locator("select").last.select_option(label="Remove")
    assert saved(page) == {moved: CLASSES[1], kept: "keep", TWINS[1]: "remove"} and {moved, kept} < set(HARD)
    undecided.clean("cleaned", decisions="decisions.json", force=True)  # its group is still in doubt
    labels = {path.name: label_of(path.parent) for path in Path("cleaned/train").glob("*/*.png")}
    found = [labels.get(Path(path).name) for path in (moved, kept, *TWINS)]
    assert found == [CLASSES[1], CLASSES[2], CLASSES[1], None]


def test_two_tabs_add_to_each_others_answers(undecided, visit):
    first, second = (visit(undecided.path / "report.html") for _ in range(2))
    first.locator("#group-1").get_by_label("Their labels are wrong").check()
    second.locator("#group-2 > summary").click()
    second.locator("#group-2").get_by_label("These belong here").check()
    first.locator("#group-2 > summary").get_by_text("Your answer: they belong.").wait_for()
    wrong = unfold(first, "#wrong-labels")
    paths, menus = (wrong.locator(part).all_text_contents() for part in ("code", "option:checked"))
    assert menus == ["Keep, as group 2" if path in HARD[:6] else "No answer" for path in paths] and len(set(menus)) == 2
    assert saved(first) == saved(second) == dict.fromkeys(POISON, "false_labels") | dict.fromkeys(HARD[:6], "keep")


def test_earlier_answers_are_shown_as_ones_own_and_can_be_undone(data, visit):
    source = shutil.copytree(data, "data")
    run = train_staged(source, decisions=decide(data, remove=POISON, relabel=[(HARD[0], CLASSES[1])]))
    shutil.rmtree(source)
    page = visit(run.report())
    assert page.locator("#verdict p").first.text_content().startswith("Your answers were followed")
    assert "Your own answers set aside 30 samples" in page.locator(".remarks").text_content()
    assert saved(page) == dict.fromkeys(POISON, "remove") | {HARD[0]: CLASSES[1]}
    removed = unfold(page, ".earlier")
    assert removed.locator("img").count() == 12
    spared = removed.locator("code").first.text_content()
    removed.locator("select").first.select_option(label="Undo for this one")
    assert saved(page) == dict.fromkeys(POISON, "remove") | {HARD[0]: CLASSES[1], spared: "undo"}
    removed.get_by_role("button", name="Undo this answer").click()
    assert saved(page) == dict.fromkeys(POISON, "undo") | {HARD[0]: CLASSES[1]}
    removed.get_by_role("button", name="Restore this answer").click()
    assert "undo" not in saved(page).values()


def test_a_sample_that_the_run_did_not_store_is_read_from_the_data_unless_it_is_gone(copy, visit):
    stored = json.loads((copy.path / "review.json").read_text())
    gone = stored["wrong_labels"]["cards"][1]
    forget_samples(copy.path)
    gone["path"] += ".moved"
    (copy.path / "review.json").write_text(json.dumps(stored))
    figures = unfold(visit(copy.report()), "#wrong-labels").locator("figure")
    assert (
        figures.first.locator("img[src^='data:']").evaluate("image => image.decode().then(() => image.naturalWidth)")
        == 16
    )
    figures.nth(1).get_by_text("It cannot be shown here").wait_for()
    assert not figures.first.get_by_text("It cannot be shown here").is_visible()
