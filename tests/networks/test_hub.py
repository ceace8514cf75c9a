"""Against a mock of the hub on this computer."""

import hashlib
import logging
import os
import re
import socket
import subprocess
import sys
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path
from types import SimpleNamespace

import pytest
from huggingface_hub import constants

from pgrl_mm import PgrlError, progress
from pgrl_mm.backbones import BACKBONES, HUB_MODELS
from pgrl_mm.networks import hub, retries
from tests.helpers import python

NAME = "whisper-tiny"
CONTENT = bytes(range(251)) * 1000
PART = 100_000
DIGEST = hashlib.sha256(CONTENT).hexdigest()
FETCH = (
    "from pgrl_mm.networks import hub; "
    f"source = hub.source_of('{NAME}')._replace(sha256='{DIGEST}'); hub.source_of = lambda _: source; "
    f"print(hub.fetch('{NAME}'))"
)


class MockHub(BaseHTTPRequestHandler):
    def do_HEAD(self):
        self.server.questions += 1
        if self.server.busy["HEAD"]:
            return self.refuse()
        self.answer(self.server.status, len(CONTENT))

    def refuse(self):
        status, headers = self.server.busy[self.command].pop(0)
        self.answer(status, 0, **headers)

    def do_GET(self):
        if not self.path.endswith(hub.WEIGHTS_FILE):
            return self.answer(404, 0)
        if not self.path.startswith("/store"):
            return self.answer(302, 0, Location=f"/store{self.path}")
        if self.server.busy["GET"]:
            return self.refuse()
        start = int(self.headers.get("Range", "bytes=0-")[6:-1]) if self.server.takes_ranges else 0
        self.server.starts.append(start)
        self.answer(206 if start else 200, len(CONTENT) - start)
        self.wfile.write(self.server.content[start : self.server.cuts.pop(0) if self.server.cuts else None])
        self.server.may_close.wait(60)

    def answer(self, status, length, **headers):
        self.send_response(status)
        headers |= {"Content-Length": length, "ETag": self.server.etag, "X-Repo-Commit": hub.source_of(NAME).revision}
        for name, value in headers.items():
            self.send_header(name, value)
        self.end_headers()

    def log_message(self, *_):
        pass


@pytest.fixture
def connect(monkeypatch, tmp_path):
    """Points this process's client, and that of any subprocess, at a port."""

    def to(port):
        endpoint = f"http://127.0.0.1:{port}"
        for name, value in (("HF_ENDPOINT", endpoint), ("HF_HUB_OFFLINE", "0"), ("HF_HOME", str(tmp_path))):
            monkeypatch.setenv(name, value)
        monkeypatch.setenv("HF_HUB_DISABLE_IMPLICIT_TOKEN", "1")
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, endpoint)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "ENDPOINT", endpoint)
        monkeypatch.setattr(constants, "HF_HUB_DISABLE_IMPLICIT_TOKEN", True)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)

    return to


@pytest.fixture
def server(connect, monkeypatch):
    source = hub.source_of(NAME)._replace(sha256=DIGEST)
    monkeypatch.setitem(BACKBONES, NAME, replace(BACKBONES[NAME], source=source))
    with ThreadingHTTPServer(("127.0.0.1", 0), MockHub) as mock:
        mock.content, mock.etag, mock.status, mock.takes_ranges = CONTENT, DIGEST, 200, True
        mock.busy = {"HEAD": [], "GET": []}
        mock.questions, mock.starts, mock.cuts, mock.may_close = 0, [], [], threading.Event()
        mock.may_close.set()
        threading.Thread(target=mock.serve_forever, args=(0.01,), daemon=True).start()
        connect(mock.server_port)
        yield mock
        mock.may_close.set()
        mock.shutdown()


def partial_sizes():
    return [path.stat().st_size for path in Path(constants.HF_HUB_CACHE).rglob("*.incomplete")]


def test_a_test_and_its_subprocesses_see_no_hub_and_an_empty_cache():
    assert not any(map(hub.is_at_hand, HUB_MODELS))
    script = "from huggingface_hub.constants import *; print(HF_HUB_OFFLINE, os.listdir(HF_HUB_CACHE))"
    assert python("-c", script) == "True []\n"


def test_weights_are_downloaded_once_into_the_hubs_cache_and_without_torch(server):
    path, imported = python("-c", f"{FETCH}; import sys; print('torch' in sys.modules)").splitlines()
    assert (Path(path).read_bytes(), imported, partial_sizes()) == (CONTENT, "False", [])
    assert Path(path).is_relative_to(os.environ["HF_HUB_CACHE"])
    server.questions = 0
    assert hub.fetch(NAME) == Path(path)
    assert python("-c", FETCH, HF_HUB_OFFLINE="1").strip() == path
    assert (server.questions, server.starts) == (0, [0])


def test_offline_the_hub_is_not_asked_and_the_cure_is_named(server, monkeypatch):
    monkeypatch.setattr(constants, "HF_HUB_OFFLINE", True)
    with pytest.raises(hub.HubError, match=rf"HF_HUB_OFFLINE is set.*openai/{NAME}.*--weights FOLDER"):
        hub.fetch(NAME)
    assert server.questions == 0


@pytest.mark.parametrize(("level", "shown"), [(logging.WARNING, True), (logging.ERROR, False)])
@pytest.mark.usefixtures("server")
def test_a_download_shows_its_progress_when_notices_are_shown(level, shown, caplog, capsys, monkeypatch):
    bar = progress.tqdm
    monkeypatch.setattr(progress, "tqdm", lambda **options: bar(**options | {"delay": 0}))
    with caplog.at_level(level, "pgrl_mm"):
        hub.fetch(NAME)
    output = capsys.readouterr()
    assert (f"Downloading {NAME}: 100%" in output.err) if shown else not output.err
    assert not output.out


def test_a_closed_port_is_not_waited_for(connect, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as released:
        connect(released.getsockname()[1])
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("It waits to try again."))
    with pytest.raises(hub.HubError, match=r"refused.*Connect"):
        hub.fetch(NAME)


def test_a_question_that_hangs_is_given_up(server, monkeypatch):
    server.may_close.clear()
    monkeypatch.setattr(hub.client, "get_hf_file_metadata", lambda *_, **__: server.may_close.wait(60))  # as a lookup
    monkeypatch.setattr(constants, "HF_HUB_ETAG_TIMEOUT", 0.05)
    with pytest.raises(hub.HubError, match=r"no answer.*Connect"):
        hub.fetch(NAME)


@pytest.fixture
def waits(monkeypatch):
    seconds = []
    monkeypatch.setattr(retries, "time", SimpleNamespace(sleep=seconds.append, time=lambda: 0))
    return seconds


@pytest.mark.parametrize(("status", "expected"), [(404, []), (429, [1, 2, 4, 8, 8]), (503, [1, 2, 4, 8, 8])])
def test_only_a_busy_hub_is_asked_again_and_its_answer_is_kept(server, waits, status, expected):
    server.status, causes = status, []
    assert not hub.is_at_hand(NAME, causes)
    assert (waits, server.questions) == (expected, len(expected) + 1)
    assert str(status) in causes[0]


@pytest.mark.parametrize("method", ["HEAD", "GET"])
@pytest.mark.parametrize(
    ("status", "headers", "seconds"),
    [
        (503, {}, 1),
        (429, {"Retry-After": 7}, 7),
        (503, {"Retry-After": "Thu, 01 Jan 1970 00:00:09 GMT"}, 9),
        (429, {"RateLimit": '"resolvers";r=0;t=55'}, 55),
        (429, {"Retry-After": "soon"}, 1),
    ],
)
def test_a_hub_that_is_busy_once_is_waited_for(server, waits, method, status, headers, seconds):
    server.busy[method] = [(status, headers)]
    assert (hub.fetch(NAME).read_bytes(), waits) == (CONTENT, [seconds])


def test_an_hour_is_not_waited_for(server, waits):
    server.busy["HEAD"] = [(429, {"Retry-After": 3600})]
    with pytest.raises(hub.HubError, match=r"429.*Try again later"):
        hub.fetch(NAME)
    assert not waits


@pytest.mark.parametrize("linked", [True, False])
@pytest.mark.usefixtures("server")
def test_changed_weights_are_named_or_downloaded_again(linked, monkeypatch, caplog):
    path = hub.fetch(NAME)
    if not linked:
        path.unlink()
    path.write_bytes(CONTENT[::-1])
    os.utime(path, (1, 1))  # the clock may not have moved on
    with monkeypatch.context() as patch, pytest.raises(PgrlError, match=re.escape(f"{path} does not hold")):
        patch.setattr(constants, "HF_HUB_OFFLINE", True)
        hub.is_at_hand(NAME)
    assert hub.fetch(NAME).read_bytes() == CONTENT
    assert f"{path} does not hold" in caplog.text


@pytest.mark.parametrize("etag", ["abc", hashlib.sha256(CONTENT[::-1]).hexdigest()])
def test_a_mirror_with_other_weights_is_refused(server, etag):
    server.content, server.etag = CONTENT[::-1], etag
    with pytest.raises(hub.HubError, match="the published"):
        hub.fetch(NAME)


@pytest.mark.parametrize(("takes_ranges", "starts"), [(True, [0, PART]), (False, [0, 0])])
def test_a_dropped_connection_is_taken_up_again(server, takes_ranges, starts):
    server.cuts, server.takes_ranges = [PART], takes_ranges
    assert (hub.fetch(NAME).read_bytes(), server.starts) == (CONTENT, starts)


def test_a_download_that_fails_is_continued_by_the_next(server):
    server.cuts = [PART] * 4
    assert not hub.is_at_hand(NAME)
    assert partial_sizes() == [PART]
    assert (hub.fetch(NAME).read_bytes(), server.starts[-1], partial_sizes()) == (CONTENT, PART, [])


def test_a_download_that_is_killed_is_continued_by_the_next(server):
    server.cuts = [PART]
    server.may_close.clear()
    with subprocess.Popen([sys.executable, "-c", FETCH]) as process:
        while partial_sizes() != [PART] and process.poll() is None:
            time.sleep(0.02)
        process.kill()
    assert partial_sizes() == [PART]
    server.may_close.set()
    assert (hub.fetch(NAME).read_bytes(), server.starts, partial_sizes()) == (CONTENT, [0, PART], [])


def test_several_at_once_share_one_download(server):
    with ThreadPoolExecutor(3) as pool:
        assert [path.read_bytes() for path in pool.map(hub.fetch, [NAME] * 3)] == [CONTENT] * 3
    assert server.starts == [0]


def test_a_download_that_arrives_damaged_is_not_kept(server):
    server.content = CONTENT[::-1]
    with pytest.raises(hub.HubError, match="damaged"):
        hub.fetch(NAME)
    server.content = CONTENT
    assert hub.fetch(NAME).read_bytes() == CONTENT


@pytest.mark.usefixtures("server")
def test_deleting_a_damaged_file_is_a_cure_though_it_is_only_a_link():
    path = hub.fetch(NAME)
    path.write_bytes(b"damaged")
    path.unlink()
    assert hub.fetch(NAME).read_bytes() == CONTENT


def test_a_mirror_without_digests_is_left_to_the_client(server):
    server.etag = "abc"
    assert hub.fetch(NAME).read_bytes() == CONTENT


@pytest.mark.usefixtures("server")
def test_a_cache_that_cannot_be_written_is_named(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "file"))
    with pytest.raises(hub.HubError, match="Set HF_HUB_CACHE"):
        hub.fetch(NAME)
