import os
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given
from hypothesis import strategies as st

from pgrl_mm.data.class_folders import ClassFolders, copy_entry
from pgrl_mm.data.listing import Entry
from pgrl_mm.data.sources.lookup import open_source
from tests.data.trees import planned, tree
from tests.helpers import FORMS

AWKWARD = [
    "T-shirt/top",
    "T-shirt%2Ftop",
    "Cat",
    "cat",
    "..",
    ".a",
    "a.",
    "NUL",
    "index.html",
    "é" * 300,
    "",
    "ß",
    "SS",
]
STRUCTURAL = ["train", "test", "fold1", "fold2", "images", "__MACOSX"]
PIXELS = np.zeros((16, 16, 3), np.uint8)


@given(labels=st.sets(st.text(max_size=8) | st.sampled_from(AWKWARD + STRUCTURAL), min_size=1, max_size=5))
@example(labels=set(AWKWARD))
@example(labels={"train", "test"})
@example(labels={"fold1", "fold2"})
@example(labels={"images"})
@pytest.mark.parametrize("split", ["", "train"])
def test_any_label_survives_the_round_trip(tmp_path_factory, split, labels):
    out, folders = tmp_path_factory.mktemp("copy"), ClassFolders(labels)
    written = {
        str(copy_entry(Entry("x/0", label, PIXELS), out / split, FORMS["image"], folders)): label for label in labels
    }
    names = os.listdir(out / split)
    assert len({name.casefold() for name in names}) == len(labels)
    assert not any(name.endswith((".", " ")) or name in ("NUL", "index.html") for name in names)
    assert {entry.content: entry.label for entry in open_source(out, to_train_on=True).split("train")} == written


def test_ordinary_labels_get_plain_folders_and_a_renamed_folder_is_a_new_class(tmp_path):
    folders = ClassFolders(["Zoë", "50% off", "a/b"])
    for label in ("Zoë", "50% off", "a/b"):
        copy_entry(Entry("x/0", label, PIXELS), tmp_path, FORMS["image"], folders)
    assert os.listdir("Zoë") == os.listdir("50% off") == ["0.png"]
    Path("a%2Fb").rename("other")
    assert [entry.label for entry in open_source(tmp_path).entries()] == ["50% off", "Zoë", "other"]


def test_an_escaped_folder_without_its_marker_still_meets_its_class():
    tree("images", "picked/a%2Fb", tables={"t.csv": "path,label\nimages/0.png,a/b\nimages/1.png,c\n"})
    assert {entry.label for entry in planned("root/t.csv", trusted="root/picked").trusted} == {"a/b"}
