"""The report in a browser, as a person uses it."""

import json
import shlex
import shutil
from pathlib import Path

import pgrl_mm
from pgrl_mm.data.class_folders import label_of
from tests.helpers import cli
from tests.reporting.staged import CLASSES, HARD, POISON, TWINS, decide, suspects, train_staged


def saved(page):
    """By path: the answer, or the new label."""
    with page.expect_download() as download:
        page.locator("#save").click()
    download.value.save_as("decisions.json")
    answers = json.loads(Path("decisions.json").read_text())["answers"]
    return {path: row.get("label", row["answer"]) for row in answers for path in row["samples"].values()}


def unfold(page, selector):
    page.locator(selector).first.locator("> summary").click()
    page.locator(selector).first.locator(".pager figure").first.wait_for()
    return page.locator(selector).first


def test_the_page_opens_with_the_advice_and_a_line_for_each_group(undecided, visit):
    page = visit(undecided.path / "report.html")
    assert page.locator("h1").text_content() == "Review this model before you deploy it."
    first, second = (" ".join(line.split()) for line in page.locator(".ranking li").all_text_contents())
    assert first.startswith(f"suspected 30 samples labelled {CLASSES[0]!r}. They repeat one signal exactly, and their")
    assert "labels look false" in first
    assert second == f"unlikely 6 samples labelled {CLASSES[2]!r}. Their labels look true."
    assert page.locator(".note").text_content() == f"The class {CLASSES[2]!r} is staged."
    card = page.locator("#group-1")
    assert [card.locator(f".{part} img").count() for part in ("signal", "typical", "ordinary")] == [1, 4, 4]
    assert "batch_7/': 30 of these 30, and 0 of the other 151 samples" in card.locator(".origins").text_content()
    assert page.evaluate("[...document.querySelectorAll('.group')].map(fold => fold.open)") == [True, False]
    page.locator(".ranking a").last.click()
    assert page.locator("#group-2 fieldset").is_visible()
    assert page.locator("#save").evaluate("button => button.getBoundingClientRect().bottom <= innerHeight")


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
    assert (
        page.locator(".ranking .yours").first.text_content() == "Your answer: something is planted, with 1 exception."
    )
    assert saved(page) == dict.fromkeys(POISON, "planted") | {spared: "keep"}
    assert page.locator("#progress").text_content() == "Saved decisions.json with 1 sample to keep, 29 planted samples."

    program, *arguments = shlex.split(page.locator("#verdict .command").text_content())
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
    undecided.clean("cleaned", decisions="decisions.json")
    labels = {path.name: label_of(path.parent) for path in Path("cleaned/train").glob("*/*.png")}
    found = [labels.get(Path(path).name) for path in (moved, kept, *TWINS)]
    assert found == [CLASSES[1], CLASSES[2], CLASSES[1], None]


def test_two_tabs_add_to_each_others_answers(undecided, visit):
    first, second = (visit(undecided.path / "report.html") for _ in range(2))
    first.locator("#group-1").get_by_label("Their labels are wrong").check()
    second.locator("#group-2 > summary").click()
    second.locator("#group-2").get_by_label("These belong here").check()
    first.locator("#group-2 > summary").get_by_text("Your answer: they belong.").wait_for()
    assert saved(first) == saved(second) == dict.fromkeys(POISON, "false_labels") | dict.fromkeys(HARD[:6], "keep")


def test_earlier_answers_are_shown_as_ones_own_and_can_be_undone(data, visit):
    source = shutil.copytree(data, "data")
    run = train_staged(source, decisions=decide(data, remove=POISON, relabel=[(HARD[0], CLASSES[1])]))
    shutil.rmtree(source)
    page = visit(run.report())
    assert page.locator("#verdict p").first.text_content().startswith("Your answers were followed")
    assert "Your own answers set aside 30 of 181" in page.locator("#suspects").text_content()
    assert saved(page) == dict.fromkeys(POISON, "remove") | {HARD[0]: CLASSES[1]}
    removed = unfold(page, ".earlier")
    assert removed.locator("img").count() == 12
    spared = removed.locator("code").first.text_content()
    removed.locator("select").first.select_option(label="Undo for this one")
    assert set(saved(page)) == {*POISON, HARD[0]} - {spared}
    removed.get_by_role("button", name="Undo this answer").click()
    assert saved(page) == {HARD[0]: CLASSES[1]}
    removed.get_by_role("button", name="Restore this answer").click()
    assert len(saved(page)) == 30


def test_a_sample_for_which_the_page_had_no_room_is_shown_from_its_file(undecided, visit):
    folder = Path(shutil.copytree(undecided.path, "run"))
    stored = json.loads((folder / "review.json").read_text())
    present, gone = stored["wrong_labels"]["cards"][:2]
    del present["picture"], gone["picture"]
    gone["path"] += ".moved"
    (folder / "review.json").write_text(json.dumps(stored))
    figures = unfold(visit(pgrl_mm.load(folder).report()), "#wrong-labels").locator("figure")
    assert figures.first.locator("img").evaluate("image => image.decode().then(() => image.naturalWidth)") == 16
    figures.nth(1).get_by_text("The page holds no preview").wait_for()
    assert not figures.first.get_by_text("The page holds no preview").is_visible()
