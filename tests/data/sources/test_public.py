import functools
import hashlib
import http.server
import io
import tarfile
import threading
from dataclasses import replace

import numpy as np
import pytest
from PIL import Image

from pgrl_mm.data.sources import public
from pgrl_mm.data.sources.lookup import open_source
from pgrl_mm.errors import PgrlError

PIXELS = np.random.default_rng(0).integers(256, size=(3, 32, 32), dtype=np.uint8)


def write_tar(path, members):
    with tarfile.open(path, "w:gz") as tar:
        for name, content in members.items():
            member = tarfile.TarInfo(name)
            if content is None:
                member.type, member.linkname = tarfile.SYMTYPE, ".."
            member.size = len(content or b"")
            tar.addfile(member, io.BytesIO(content or b""))
    return path


@pytest.fixture
def archive(tmp_path, monkeypatch):
    """A two-picture CIFAR-10 archive that `cifar10` downloads from a loopback server."""
    members = {
        "batches.meta.txt": b"plane\ncar\n",
        "data_batch_1.bin": b"\1" + PIXELS.tobytes(),
        "test_batch.bin": bytes(3073),
    }
    path = write_tar(
        tmp_path / "cifar.tar.gz", {f"cifar-10-batches-bin/{name}": data for name, data in members.items()}
    )
    handler = functools.partial(http.server.SimpleHTTPRequestHandler, directory=tmp_path)
    with http.server.HTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        url, digest = (
            f"http://127.0.0.1:{server.server_port}/{path.name}",
            hashlib.sha256(path.read_bytes()).hexdigest(),
        )
        monkeypatch.setitem(
            public.PUBLIC_SETS,
            "cifar10",
            replace(public.PUBLIC_SETS["cifar10"], url=url, checksum=f"sha256:{digest}"),
        )
        monkeypatch.setenv("PGRL_MM_CACHE", str(tmp_path / "cache"))
        monkeypatch.setenv("no_proxy", "127.0.0.1")
        yield path
        server.shutdown()


def test_a_set_is_downloaded_once(archive):
    (entry,) = open_source("cifar10").splits["train"]
    assert entry.label == "car"
    assert np.array_equal(Image.open(entry.content), PIXELS.transpose(1, 2, 0))
    archive.unlink()
    assert open_source("cifar10").splits["train"] == [entry]


def test_a_wrong_checksum_keeps_nothing(archive, tmp_path):
    archive.write_bytes(b"something else")
    with pytest.raises(PgrlError, match=r"SHA256 hash .* does not match"):
        public.fetch("cifar10")
    assert not list(tmp_path.glob("cache/downloads/*"))


def test_a_failed_download_says_where_to_put_the_archive(archive, tmp_path):
    aside, place = archive.rename(tmp_path / "aside"), tmp_path / "cache" / "downloads" / archive.name
    with pytest.raises(PgrlError, match=f"save it as {place}"):
        public.fetch("cifar10")
    aside.rename(place)
    assert (public.fetch("cifar10") / "test" / "plane").is_dir()
