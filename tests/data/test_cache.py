import errno
import os

import numpy as np
import pytest
from PIL import Image

from pgrl_mm.data import decoding, storage
from pgrl_mm.errors import PgrlError
from pgrl_mm.modalities.image.format import ImageFormat
from tests.helpers import FORMS, arrays, samples, write_classes

FORM = FORMS["image"]


@pytest.fixture
def files(tmp_path):
    return sorted(map(str, write_classes(tmp_path / "data", "image", 50).glob("*/*")))


def test_files_are_decoded_once(files, monkeypatch):
    decoding.decode(FORM, files)
    monkeypatch.setattr(ImageFormat, "decode", None)
    assert np.array_equal(decoding.decode(FORM, files)[0], arrays("image", 50)[0])


def test_a_changed_file_is_noticed_even_with_its_old_time(files):
    decoding.decode(FORM, files)
    before = os.stat(files[0])
    Image.new("RGB", (16, 16)).save(files[0])
    os.utime(files[0], ns=(before.st_atime_ns, before.st_mtime_ns))
    assert not decoding.decode(FORM, files)[0][0].any()


def test_an_interrupted_or_damaged_cache_is_rebuilt(files, tmp_path, monkeypatch):
    monkeypatch.setenv("PGRL_MM_CACHE", str(tmp_path / "cache"))

    def interrupted(*arguments, decode_chunks=decoding.decode_chunks):
        yield next(decode_chunks(*arguments))
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(decoding, "decode_chunks", interrupted)
        decoding.decode(FORM, files)
    assert len(decoding.decode(FORM, files)[0]) == 150
    (stored,) = tmp_path.glob("cache/decoded/*.bin")
    stored.write_bytes(b"short")
    assert np.array_equal(decoding.decode(FORM, files)[0], arrays("image", 50)[0])


def test_parallel_decoding_keeps_the_order(files, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "2")
    monkeypatch.setattr(decoding, "_WORTH_PROCESSES", 0)
    assert np.array_equal(decoding.decode(FORM, files)[0], arrays("image", 50)[0])


def test_large_arrays_are_mapped_from_disk(monkeypatch):
    monkeypatch.setattr(storage, "IN_MEMORY_BYTES", 100)
    source = samples("audio")
    taken = source.take(np.arange(0, 60, 2))
    assert isinstance(taken.x.base, np.memmap)
    assert np.array_equal(taken.x, source.x[::2])


@pytest.mark.parametrize(
    ("kind", "change"), [("bin", lambda c: c[::-1]), ("json", lambda c: c.replace(b'"3"', b'"9"'))]
)
def test_changed_bytes_in_the_cache_are_noticed(kind, change, files, tmp_path, monkeypatch, caplog):
    monkeypatch.setenv("PGRL_MM_CACHE", str(tmp_path / "cache"))
    os.unlink(files[3])
    decoding.decode(FORM, files)
    (stored,) = tmp_path.glob(f"cache/decoded/*.{kind}")
    stored.write_bytes(change(stored.read_bytes()))
    x, outcome = decoding.decode(FORM, files)
    assert np.array_equal(x, np.delete(arrays("image", 50)[0], 3, axis=0))
    assert list(outcome.skipped) == [3]
    assert f"{stored.stem}.bin has changed" in caplog.text


def test_a_full_cache_disk_names_the_variable(files, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full)
    with pytest.raises(PgrlError, match=r"No space left.*PGRL_MM_CACHE"):
        decoding.decode(FORM, files)
