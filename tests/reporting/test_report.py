import re
import shutil
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
from PIL import Image

import pgrl_mm
from pgrl_mm.data.dataset import Dataset
from pgrl_mm.data.listing import Entry
from pgrl_mm.data.samples import Samples
from pgrl_mm.defenses import base
from pgrl_mm.modalities.image.format import ImageFormat
from pgrl_mm.reporting.report import write_report
from pgrl_mm.workflows.train.questions import Questions
from tests.helpers import ROOT, write_dataset
from tests.reporting.staged import exhibit

HOSTILE = ["<img src=x onerror=alert(1)>", "=1+1", "{{7*7}}$\\frac$"]


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.text = [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data


def report_with_suspects(folder, modality):
    data = write_dataset(folder / "data", modality, classes=HOSTILE)
    run = pgrl_mm.train(data, defense="abl", defense_settings={"isolated_share": 0.1}, epochs=1)
    return run.report()


def test_the_report_is_self_contained_and_names_stay_text(modality, tmp_path):
    path = report_with_suspects(tmp_path, modality)
    page = Page(path.read_text())
    assert all(name in page.text for name in HOSTILE)
    assert all(attributes.get("src", "data:").startswith("data:") for _, attributes in page.tags)
    assert not any(tag == "link" or "onerror" in attributes for tag, attributes in page.tags)
    tags = [tag for tag, attributes in page.tags if tag != "audio" or "src" in attributes]
    assert [tags.count(tag) for tag in ("script", "figure", "audio")] == [1, 6, 6 if modality == "audio" else 0]
    assert not re.search(r"(^|,)=", (path.parent / "suspects.csv").read_text(), re.MULTILINE)


def test_a_browser_shows_every_picture_and_plays_every_sound(tmp_path, visit):
    page = visit(report_with_suspects(tmp_path, "audio"))
    assert page.evaluate("[...document.images].filter(image => image.naturalWidth).length") == 8
    page.locator("figure button").first.click()
    players = page.locator("audio[controls]")
    assert [player.evaluate("a => (a.loop = true) && a.play().then(() => a.duration)") for player in players.all()] == [
        0.3
    ] * 7
    assert players.evaluate_all("all => all.map(a => a.paused)") == [True] * 6 + [False]  # one stops another


def test_blank_samples_are_named(tmp_path):
    data = write_dataset(tmp_path / "data", "image")
    for name in ("ant/empty.png", "cat/void.png"):
        Image.new("RGB", (16, 16)).save(data / "train" / name)
    run = pgrl_mm.train(data, defense="none", epochs=1)
    assert "2 training samples are blank or nearly black: 'train/ant/empty.png', 'train/cat/void.png'." in run.summary()
    assert "train/cat/void.png" in Page(run.report().read_text("utf-8").partition('id="blank"')[2]).text


def test_the_page_of_50_000_samples_in_ten_groups_is_under_25_megabytes():
    """Noise compresses worst. Every sample is a member, and the other lists are full too."""
    size, rng = 50_000, np.random.default_rng(0)
    x = np.broadcast_to(rng.integers(256, size=(224, 224, 3), dtype=np.uint8), (size, 224, 224, 3))
    y, classes = np.arange(size) % 10, [f"class number {k}" for k in range(10)]
    paths = [f"train/{classes[label]}/photograph_{row:06d}.jpeg" for row, label in enumerate(y)]
    train, none = Samples(x, y, paths), Samples(x[:0], y[:0], [])
    form = ImageFormat(height=224, width=224, channels=3)
    dataset = Dataset(form, classes, train, none, none, np.full(size, -1), [], [])
    entries = [Entry(path, classes[y[row]], np.array([row])) for row, path in enumerate(paths)]
    groups = [exhibit(np.flatnonzero(y == k), k, "suspected", np.arange(4), signal=x[0] - 128.0) for k in range(10)]
    defended = base.Defended(None, None, [], base.SecondOpinions(y, np.ones(size)), groups)
    run = Path(shutil.copytree(ROOT / "tests/fixtures/format-3/image", "run"))
    Questions(dataset, entries).save(run, defended, np.arange(10_000).reshape(-1, 2))
    page = write_report(pgrl_mm.load(run)._stored, lambda _: x[0]).read_text("utf-8")
    assert (
        page.count('class="fold group"') == 10
        and "holds the first 1,000, and wrong_labels.csv lists all 50,000" in page
    )
    assert (
        15_000_000 < len(page.encode()) < 22_500_000
    )  # the rest is room for the top suspects, of which this run has few
