"""Folders whose top level is not the classes, and pictures that are not samples."""

from pathlib import Path

import numpy as np
import pytest
from PIL import Image

from pgrl_mm.data.sources import masks
from pgrl_mm.errors import PgrlError
from tests.data.trees import PETS, counted, planned, tree, write


def times(count):
    return {"train": {label: count * own for label, own in PETS.items()}}


@pytest.mark.parametrize(
    "folders",
    [
        ("fan/id_00/*", "fan/id_02/*"),
        ("2020_3_10/AM/*", "2020_3_11/PM/*"),
        ("color/*", "grayscale/*"),
        ("v1/data/*/images", "v2/*"),
        ("train/ann/*", "train/bob/*"),
    ],
)
def test_folders_that_hold_the_same_subfolders_are_not_taken_for_classes(folders):
    tree(*folders)
    as_it_is = "splits" if folders[0].startswith("train") else "classes"
    with pytest.raises(PgrlError, match=rf"same subfolders, 'cat', 'dog'.*layout=subfolders.*layout={as_it_is}"):
        planned()
    assert counted(layout="subfolders") == times(2)
    assert not set(counted(layout=as_it_is)["train"]) & set(PETS)
    assert counted(reader_version=1) == counted(layout=as_it_is)


def test_each_outer_folder_may_hold_only_one_of_the_classes():
    tree("p1/ill", "p2/ill", "p3/well", "p4/well")
    with pytest.raises(PgrlError, match="'ill', 'well'"):
        planned()
    plan = planned(layout="subfolders", group_column="folder")
    assert not {entry.path[:2] for entry in plan.train} & {entry.path[:2] for entry in plan.test}


@pytest.mark.parametrize("inner", [("speaker1", "speaker2"), ("batch1", "batch2"), ("{}_a", "{}_b")])
def test_classes_may_have_subfolders(inner):
    tree(*(f"{label}/{name.format(label)}" for label in PETS for name in inner))
    assert counted() == {"train": {"cat": 6, "dog": 6}}


def test_plots_beside_the_sounds_do_not_hide_their_classes():
    tree("genres/cat/{}.wav", "genres/dog/{}.wav", "plots/*")
    assert counted(modality="audio") == {"train": {"cat": 3, "dog": 3}}


def draw(photo, other, flat=True):
    """Eight photographs, and for each a second picture. In their paths, `{label}` and `{i}` are filled in."""
    rng = np.random.default_rng(0)
    for i in range(8):
        outline = np.zeros((32, 32), np.uint8)
        outline[8 : 12 + i, 8:16] = 255
        for path, is_flat in ((photo, False), (other, flat)):
            write(file := f"root/{path.format(label=('cat', 'dog')[i % 2], i=i)}", "")
            Image.fromarray(outline if is_flat else rng.integers(0, 255, (32, 32, 3), np.uint8)).save(file)
    return sorted(str(Path("root", photo.format(label=("cat", "dog")[i % 2], i=i)).absolute()) for i in range(8))


def files(data="root", **settings):
    return sorted(str(Path(entry.file).resolve()) for entry in planned(data, **settings).listing.entries())


@pytest.mark.parametrize(
    ("photo", "mask"),
    [
        ("{label}/scan ({i}).png", "{label}/scan ({i})_mask.png"),
        ("{label}/scan ({i}).png", "{label}/scan ({i})_mask_1.jpg"),
        ("{label}/ISIC_{i}.jpg", "{label}/ISIC_{i}_lesion.png"),
        ("{label}/img_{i}.png", "{label}/seg-{i}.png"),
        ("{label}/{i}.jpg", "{label}/{i}.png"),
        ("train/{label}/images/a-{i}.png", "train/{label}/masks/a-{i}.png"),
        ("{label}/a{i}.png", "{label}/contours/a{i}.png"),
        ("photos/{label}/{i}.png", "GroundTruth/{label}/{i}.png"),
        ("{label}/{i}.png", "{label}_GT/{i}.png"),
    ],
)
def test_a_mask_is_no_sample(photo, mask):
    photos = draw(photo, mask)
    assert files() == photos
    assert {entry.label for entry in planned().listing.entries()} == set(PETS)
    assert "Ignored 8 masks" in " ".join(planned().notes)
    assert len(files(keep_masks=True, layout="classes" if photo[0] == "p" else None)) == 16


@pytest.mark.parametrize(
    ("photo", "other", "flat"),
    [
        ("no_mask/{i}.png", "mask/{i}.png", False),
        ("{label}/{i}.png", "{label}/{i}_mask.png", False),
        ("photo_of/{i}.png", "sketch/{i}.png", True),
        ("{label}/{i}.png", "{label}/drawing_1{i}.png", True),
    ],
)
def test_faces_in_masks_and_drawings_are_samples(photo, other, flat):
    draw(photo, other, flat)
    assert len(files()) == 16


@pytest.mark.parametrize("home", ["annotations", "segmentation"])
def test_a_list_beside_the_masks_names_the_photographs(home):
    photos = draw("images/{label}_{i}.jpg", home + "/trimaps/{label}_{i}.png")
    write(f"root/{home}/list.txt", "".join(f"{('cat', 'dog')[i % 2]}_{i} {i % 2 + 1}\n" for i in range(8)))
    assert files(f"root/{home}/list.txt") == photos


def test_masks_are_found_in_a_set_that_is_searched_in_part(monkeypatch):
    monkeypatch.setattr(masks, "_ENOUGH_FILES", 4)
    photos = draw("{label}/images/{i}.png", "{label}/masks/{i}.png")
    assert files() == photos


def test_photographs_and_their_masks_are_not_two_classes():
    draw("images/{label}_{i}.jpg", "masks/{label}_{i}.png")
    with pytest.raises(PgrlError, match=r"images holds no class folders.*--set layout=names"):
        planned()


def test_speakers_at_the_start_of_names_are_not_offered_as_classes():
    tree(*(f"{speaker}_{mood}_{{}}.wav" for speaker in (1001, 1002, 1003) for mood in ("SAD", "HAP")))
    with pytest.raises(PgrlError, match="label_column=N") as refusal:
        planned()
    assert "1001" not in str(refusal.value)
    plan = planned(layout="names", label_column="2", group_column="1")
    assert sorted((entry.label, entry.path[:4]) for entry in plan.test)[::3] == [
        (m, plan.test[0].path[:4]) for m in ("HAP", "SAD")
    ]
    assert len(plan.test) == 6


PIXELS = " ".join(["7"] * 64)


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("cells.npz", "", r"as one \.npz file"),
        ("x.npy", "", r"np\.savez"),
        ("faces.csv", f"emotion,pixels\n1,{PIXELS}\n2,{PIXELS}", r"holds pixels.*\.npz"),
        ("digits.csv", f"1 {PIXELS}\n2 {PIXELS}".replace(" ", ","), r"holds pixels.*\.npz"),
        ("rows.jsonl", f'{{"label": 1, "image": {[[7] * 8] * 8}}}\n' * 2, r"holds pixels.*\.npz"),
    ],
)
def test_data_of_another_kind_is_named_with_its_cure(name, content, message):
    with pytest.raises(PgrlError, match=message):
        planned(tree(tables={name: content}))
