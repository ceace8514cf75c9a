import os
import re
import shutil
import subprocess
from html.parser import HTMLParser

import pytest

import pgrl_mm
from tests.helpers import write_dataset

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
    assert not any(tag in ("script", "link") or "onerror" in attributes for tag, attributes in page.tags)
    tags = [tag for tag, _ in page.tags]
    assert (tags.count("figure"), tags.count("audio")) == (6, 6 if modality == "audio" else 0)
    assert not re.search(r"(^|,)=", (path.parent / "suspects.csv").read_text(), re.MULTILINE)


@pytest.mark.skipif(not shutil.which("chromium"), reason="needs Chromium")
def test_a_browser_shows_every_picture_and_player_at_phone_width(tmp_path):
    html = report_with_suspects(tmp_path, "audio").read_text()
    # The page itself forbids scripts, so a frame of phone width is inspected from outside.
    (tmp_path / "report.html").write_text(html)
    (tmp_path / "probe.html").write_text(
        """<iframe src="report.html" width="360" onload="const page = this.contentDocument;
        document.title = ['pictures', [...page.images].filter(image => image.naturalWidth).length,
        'of', page.images.length,
        'players', page.querySelectorAll('audio[controls]').length,
        'overflow', page.documentElement.scrollWidth > page.documentElement.clientWidth].join(' ')"></iframe>"""
    )
    flags = [
        "--headless",
        "--disable-gpu",
        "--disable-quic",
        "--no-first-run",
        "--disable-background-networking",
    ]
    flags += [
        "--disable-component-update",
        "--disable-sync",
        "--allow-file-access-from-files",
        f"--user-data-dir={tmp_path / 'profile'}",
    ]
    flags += ["--host-resolver-rules=MAP * ~NOTFOUND"]
    flags += ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = ["chromium", *flags, "--dump-dom", (tmp_path / "probe.html").as_uri()]
    dom = subprocess.run(command, capture_output=True, text=True, timeout=120).stdout
    assert "<title>pictures 8 of 8 players 6 overflow false</title>" in dom
