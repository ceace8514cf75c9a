"""Against a mock of the hub on this computer."""

import hashlib
import os
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from itertools import product
from pathlib import Path

import pytest
from huggingface_hub import constants

from pgrl_mm import PgrlError
from pgrl_mm.backbones import BACKBONES, HUB_MODELS
from pgrl_mm.networks import hub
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
        if "Authorization" in self.headers:
            return self.answer(401, 0)
        if self.server.busy["HEAD"]:
            return self.refuse()
        self.answer(self.server.status, len(CONTENT))

    def refuse(self):
        if status := self.server.busy[self.command].pop(0):  # else the connection is dropped
            self.answer(status, 0)

    def do_GET(self):
        if not self.path.endswith(hub.WEIGHTS_FILE):
            return self.answer(404, 0)
        if not self.path.startswith("/store"):
            return self.answer(302, 0, Location=f"/store{self.path}")
        if self.server.busy["GET"]:
            return self.refuse()
        start = int(self.headers.get("Range", "bytes=0-")[6:-1])
        self.server.starts.append(start)
        self.answer(206 if start else 200, len(CONTENT) - start)
        self.wfile.write(self.server.content[start : self.server.cuts.pop(0) if self.server.cuts else None])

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
        monkeypatch.setenv("HF_TOKEN", "hf_expired")
        template = constants.HUGGINGFACE_CO_URL_TEMPLATE.replace(constants.ENDPOINT, endpoint)
        monkeypatch.setattr(constants, "HUGGINGFACE_CO_URL_TEMPLATE", template)
        monkeypatch.setattr(constants, "ENDPOINT", endpoint)
        monkeypatch.setattr(constants, "HF_HUB_OFFLINE", False)

    return to


@pytest.fixture
def server(connect, monkeypatch):
    source = hub.source_of(NAME)._replace(sha256=DIGEST)
    monkeypatch.setitem(BACKBONES, NAME, replace(BACKBONES[NAME], source=source))
    with ThreadingHTTPServer(("127.0.0.1", 0), MockHub) as mock:
        mock.content, mock.etag, mock.status = CONTENT, DIGEST, 200
        mock.busy = {"HEAD": [], "GET": []}
        mock.questions, mock.starts, mock.cuts = 0, [], []
        threading.Thread(target=mock.serve_forever, args=(0.01,), daemon=True).start()
        connect(mock.server_port)
        yield mock
        mock.shutdown()


def test_a_test_and_its_subprocesses_see_no_hub_and_an_empty_cache():
    assert not any(map(hub.is_at_hand, HUB_MODELS))
    script = "from huggingface_hub.constants import *; print(HF_HUB_OFFLINE, os.listdir(HF_HUB_CACHE))"
    assert python("-c", script) == "True []\n"


def test_weights_are_downloaded_once_into_the_hubs_cache_and_without_torch(server):
    path, imported = python("-c", f"{FETCH}; import sys; print('torch' in sys.modules)").splitlines()
    assert (Path(path).read_bytes(), imported) == (CONTENT, "False")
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


def test_a_closed_port_is_not_waited_for(connect, monkeypatch):
    with socket.create_server(("127.0.0.1", 0)) as released:
        connect(released.getsockname()[1])
    monkeypatch.setattr(time, "sleep", lambda _: pytest.fail("It waits to try again."))
    with pytest.raises(hub.HubError, match=r"refused.*needs a connection"):
        hub.fetch(NAME)


@pytest.fixture
def no_waiting(monkeypatch):
    monkeypatch.setattr(time, "sleep", lambda _: None)


@pytest.mark.parametrize("status", [404, 429, 503])
@pytest.mark.usefixtures("no_waiting")
def test_a_lasting_refusal_is_named(server, status):
    server.status, causes = status, []
    assert not hub.is_at_hand(NAME, causes)
    assert str(status) in causes[0]


@pytest.mark.parametrize(("method", "status"), [*product(["HEAD", "GET"], [None, 408, 429]), ("HEAD", 503)])
@pytest.mark.usefixtures("no_waiting")
def test_a_hub_that_fails_twice_is_asked_again(server, method, status):
    server.busy[method] = [status] * 2
    assert hub.fetch(NAME).read_bytes() == CONTENT


@pytest.mark.parametrize("linked", [True, False])
@pytest.mark.usefixtures("server")
def test_changed_weights_are_named_or_downloaded_again(linked, monkeypatch, caplog):
    path = hub.fetch(NAME)
    if not linked:
        path.unlink()
    path.write_bytes(CONTENT[::-1])
    os.utime(path, (1, 1))  # the clock may not have moved on
    with monkeypatch.context() as patch, pytest.raises(PgrlError, match="cannot be downloaded"):
        patch.setattr(constants, "HF_HUB_OFFLINE", True)
        hub.is_at_hand(NAME)
    assert hub.fetch(NAME).read_bytes() == CONTENT
    assert f"{path} does not hold" in caplog.text


@pytest.mark.parametrize("etag", ["abc", hashlib.sha256(CONTENT[::-1]).hexdigest()])
def test_a_mirror_with_other_weights_is_refused(server, etag):
    server.content, server.etag = CONTENT[::-1], etag
    for _ in range(2):  # the second time, they are in the cache
        with pytest.raises(PgrlError, match="not the published"):
            hub.is_at_hand(NAME)


@pytest.mark.usefixtures("no_waiting")
def test_a_dropped_download_is_taken_up_again(server):
    server.cuts = [PART]
    assert (hub.fetch(NAME).read_bytes(), len(server.starts)) == (CONTENT, 2)


def test_several_at_once_share_one_download(server):
    with ThreadPoolExecutor(3) as pool:
        assert [path.read_bytes() for path in pool.map(hub.fetch, [NAME] * 3)] == [CONTENT] * 3
    assert server.starts == [0]


def test_a_download_that_arrives_damaged_is_replaced_by_the_next(server):
    server.content = CONTENT[::-1]
    with pytest.raises(PgrlError, match="SHA-256 differs"):
        hub.fetch(NAME)
    server.content = CONTENT
    assert hub.fetch(NAME).read_bytes() == CONTENT


def test_intact_weights_pass_whatever_name_the_cache_gives_them(server):
    server.etag = "f" * 64  # as in a Xet cache, where it is no SHA-256
    assert hub.fetch(NAME) == hub.fetch(NAME)
    assert server.starts == [0]


@pytest.mark.usefixtures("server")
def test_a_cache_that_cannot_be_written_is_named(tmp_path, monkeypatch):
    (tmp_path / "file").touch()
    monkeypatch.setattr(constants, "HF_HUB_CACHE", str(tmp_path / "file"))
    with pytest.raises(hub.HubError, match="HF_HUB_CACHE that you can write to"):
        hub.fetch(NAME)
