import io
import json
import os
import sys
from pathlib import Path

import numpy as np
import pyarrow
import pytest
import soundfile
from PIL import Image
from pyarrow import ipc, parquet

from pgrl_mm.data.dataset import load_dataset
from pgrl_mm.data.sources.lookup import open_source
from pgrl_mm.data.sources.tables import columnar
from pgrl_mm.errors import PgrlError
from pgrl_mm.settings import Settings
from tests.data.trees import LABELS, PETS, counted, planned, tree, write
from tests.helpers import FORMS, arrays


def write_parquet(name, modality, hide_labels=False):
    x, y = arrays(modality, 2)
    samples = []
    for sample in x:
        buffer = io.BytesIO()
        if modality == "image":
            Image.fromarray(sample).save(buffer, "PNG")
        else:
            soundfile.write(buffer, sample, 8000, format="FLAC")
        samples.append({"bytes": buffer.getvalue(), "path": "../../x.png" if modality == "image" else None})
    features = {"kind": {"names": ["ant", "bee/wasp", "cat"], "_type": "ClassLabel"}}
    table = pyarrow.table({modality: samples, "kind": np.full(6, -1) if hide_labels else y})
    write(name, "")
    parquet.write_table(
        table.replace_schema_metadata({"huggingface": json.dumps({"info": {"features": features}})}), name
    )
    return x


def test_parquet_files_hold_samples_class_names_and_splits(modality):
    for name in ("train-00000-of-00002", "train-00001-of-00002", "validation-00000-of-00001-3fa2"):
        x = write_parquet(f"root/data/{name}.parquet", modality)
    write_parquet("root/data/test-00000-of-00001.parquet", modality, hide_labels=True)
    tree("assets", "figures")
    dataset = load_dataset(planned(), FORMS[modality], Settings())
    assert dataset.classes == ["ant", "bee/wasp", "cat"]
    assert np.array_equal(dataset.train.x, np.concatenate([x, x]))
    assert (dataset.test.y.tolist(), len(set(dataset.train.paths))) == ([0, 0, 1, 1, 2, 2], 12)
    assert len(open_source("root/data/train-00000-of-00002.parquet").entries()) == 6


def test_versions_of_a_parquet_set_are_not_mixed():
    for version in ("small", "large"):
        write_parquet(f"root/{version}/train/0000.parquet", "image")
    with pytest.raises(PgrlError, match="several data sets: 'large', 'small'"):
        planned()
    assert counted("root/small") == {"train": {"ant": 2, "bee/wasp": 2, "cat": 2}}


def test_the_parquet_extra_is_named(monkeypatch):
    write_parquet("root/train.parquet", "image")
    monkeypatch.setitem(sys.modules, "pyarrow", None)
    with pytest.raises(PgrlError, match=r"pip install pyarrow$"):
        planned()


def picture(side=4, kind="PNG"):
    buffer = io.BytesIO()
    Image.new("RGB", (side, side)).save(buffer, kind)
    return buffer.getvalue()


def labelled(labels, feature=None):
    table = pyarrow.table({"image": [picture()] * len(labels), "label": labels})
    info = {"info": {"features": {"label": feature}}}
    return table.replace_schema_metadata({"huggingface": json.dumps(info)} if feature else {})


def save(table, *names, **options):
    for name in names:
        write(f"root/{name}.parquet", "")
        parquet.write_table(table, f"root/{name}.parquet", **options)


@pytest.mark.parametrize(
    ("labels", "classes", "note"),
    [
        ([0, -1, 1, 2], ["0", "1", "2"], "1 sample of"),
        ([0, 0, 0, 1, 1, 1, -1], ["0", "1"], "1 sample of"),
        ([-1, 0, 1], ["-1", "0", "1"], "counts as a class"),
        ([-1, 1], ["-1", "1"], "no test split"),
    ],
)
def test_numbers_that_may_be_no_classes(labels, classes, note):
    save(labelled(labels), "train")
    assert list(counted()["train"]) == classes
    assert note in planned().notes[0]


@pytest.mark.parametrize(
    ("labels", "feature"),
    [([[0, 1], [1, 0]], {"feature": {"names": ["a", "b"]}}), ([[0, 1], [1, 0, 0]], None), ([[2], [0, 1]], None)],
)
def test_lists_of_labels_are_refused(labels, feature):
    save(labelled(labels, feature), "train")
    with pytest.raises(PgrlError, match="has several labels"):
        planned()


@pytest.mark.parametrize("other", ["extra-00000-of-00001", "fold2-00000-of-00001", "large-train"])
def test_other_files_stay_out_of_the_training_split(other):
    save(labelled(["a", "b"]), "train-00000-of-00001", "test-00000-of-00001", other)
    assert counted()["train"] == {"a": 1, "b": 1}
    assert f"Took no labels or splits from '{other}.parquet'" in planned().notes[0]


@pytest.mark.parametrize(
    ("names", "message"),
    [
        (("train-00000-of-00003", "train-00002-of-00003"), "3 shards, and 1 of them are missing"),
        (("small-train", "large-train", "small-test", "large-test"), "several data sets"),
    ],
)
def test_files_that_make_no_whole_are_refused(names, message):
    save(labelled(["a", "b"]), *names)
    with pytest.raises(PgrlError, match=message):
        planned()


@pytest.mark.parametrize("writer", [ipc.new_stream, ipc.new_file])
def test_a_set_saved_to_disk(writer):
    table, own = labelled([1, 0, 1]), "data-00000-of-00001.arrow"
    for split in ("train", "validation"):
        write(f"root/{split}/state.json", json.dumps({"_data_files": [{"filename": own}]}))
        write(f"root/{split}/dataset_info.json", json.dumps({"features": {"label": {"names": ["cat", "dog"]}}}))
        for name in (own, "cache-1f.arrow"):
            with writer(f"root/{split}/{name}", table.schema) as file:
                file.write_table(table)
    assert counted() == {"train": PETS, "val": PETS}


@pytest.mark.parametrize("column", ["image", "caption"])
def test_a_small_file_cannot_unpack_to_a_great_size(column, monkeypatch):
    monkeypatch.setenv("PGRL_MM_CACHE", "cache")
    value = picture(600, "BMP") if column == "image" else "x" * 2**20
    repeated = pyarrow.DictionaryArray.from_arrays([0] * 40, [value])
    table = pyarrow.table({column: repeated, "label": ["a", "b"] * 20})
    save(table, "train", compression="zstd", store_schema=False, dictionary_pagesize_limit=2**22)
    with pytest.raises(PgrlError, match="limit of 100 times its size"):
        planned()
    assert not list(Path("cache").rglob("*.bmp"))


def test_unpacked_samples_are_pruned_unless_they_may_be_in_use(monkeypatch):
    monkeypatch.setenv("PGRL_MM_CACHE", "cache")
    monkeypatch.setattr(columnar, "MAX_CACHE_BYTES", 1)
    save(labelled(["a", "b"]), "old", "recent", "new")
    old, recent = (Path(planned(f"root/{name}.parquet").train[0].content) for name in ("old", "recent"))
    os.utime(old.parent, (0, 0))
    planned("root/new.parquet")
    assert (old.exists(), recent.exists()) == (False, True)


@pytest.mark.parametrize("absolute", [True, False])
def test_paths_without_bytes_keep_their_files_apart(absolute):
    paths = [f"{label}/{i}.png" for label in PETS for i in range(3)]
    tree("cat", "dog")
    cells = [{"bytes": None, "path": str(Path("root", path).absolute()) if absolute else path} for path in paths]
    parquet.write_table(pyarrow.table({"image": cells, "label": [path[:3] for path in paths]}), "root/all.parquet")
    assert [entry.path for entry in planned("root/all.parquet").listing.entries()] == paths


@pytest.mark.parametrize("name", ["all.arrow", "all.ipc"])
def test_views_and_nanoseconds_are_no_obstacle(name):
    Image.new("RGB", (4, 4)).save(buffer := io.BytesIO(), "PNG")
    columns = {
        "image": pyarrow.array([buffer.getvalue()] * 3, pyarrow.binary_view()),
        "label": pyarrow.array(LABELS, pyarrow.string_view()),
        "taken": pyarrow.array([1, 2, 3], pyarrow.timestamp("ns")),
        "exposures": pyarrow.array([[1]] * 3, pyarrow.list_(pyarrow.duration("ns"))),
    }
    table = pyarrow.table(columns)
    with ipc.new_file(name, table.schema) as file:
        file.write(table)
    assert counted(name) == {"train": PETS}


def test_an_unpacked_sample_that_was_changed_is_unpacked_again(caplog):
    Image.new("RGB", (4, 4)).save(buffer := io.BytesIO(), "PNG")
    parquet.write_table(pyarrow.table({"image": [buffer.getvalue()] * 3, "label": LABELS}), "all.parquet")
    file = Path(planned("all.parquet").listing.entries()[0].content)
    stamp = file.stat().st_ctime_ns
    planned("all.parquet")
    assert file.stat().st_ctime_ns == stamp
    file.write_bytes(b"poison")
    planned("all.parquet")
    assert file.read_bytes() == buffer.getvalue()
    assert "unpacked again" in caplog.text
