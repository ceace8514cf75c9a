from pathlib import Path

import pytest

from pgrl_mm.data.sources.lookup import open_source
from pgrl_mm.errors import PgrlError
from pgrl_mm.settings import Settings
from tests.data.trees import LABELS, PETS, counted, planned, rows, tree, write

NAMED = rows("file_name,label", "{i}.png,{label}")
IDS = rows("id,label", "{i},{label}")
ONE_HOT = rows("filename, cat, dog", "{i}.png, {not_k}, {k}")
JSON_LINES = rows("", '{{"file_name": "{i}.png", "label": "{label}"}}')
BOTH = {"train": PETS, "test": PETS}
TWICE = {"cat": 2, "dog": 4}


@pytest.mark.parametrize(
    "folders",
    [
        ("seg_train/*", "seg_test/*"),
        ("seg_train/seg_train/*", "seg_test/seg_test/*", "seg_pred/seg_pred"),
        ("Final_Training/Images/*", "Final_Test/Images/*"),
        ("trainset/*", "testset/*"),
        ("Train Data/*", "TestImages/*"),
        ("train2017/*", "eval/*"),
        ("fruit-train/*", "my_test/*"),
        ("archive/pets/train/*", "archive/pets/test/*"),
        ("train/pets/*", "test/pets/*"),
        ("train/*", "test/*", "train_old/*", "test_v2/*", "more/*", "docs"),
        ("train/*", "test/*", "val/unknown"),
    ],
)
def test_split_folders_under_any_spelling(folders):
    assert counted(tree(*folders)) == BOTH


@pytest.mark.parametrize(
    ("folders", "tables"),
    [
        (("train", "test"), {"train/metadata.csv": NAMED, "test/metadata.csv": NAMED}),
        (("train", "test"), {"train/metadata.jsonl": JSON_LINES, "test/METADATA.JSONL": JSON_LINES}),
        (("train", "test"), {"train/_classes.csv": ONE_HOT, "test/_classes.csv": ONE_HOT}),
        (("train", "test", "other"), {"train/metadata.csv": NAMED, "test/metadata.csv": NAMED}),
        (("train_images", "test_images"), {"trainLabels.csv": IDS, "Testing_set.csv": IDS}),
        (("train/images", "test/images"), {"train/labels.csv": IDS, "annotations/test.csv": IDS}),
        (("train/part1", "test/part1"), {"train/metadata.csv": NAMED, "test/metadata.csv": NAMED}),
        (("images/train", "images/test"), {"train.csv": IDS, "test.csv": IDS}),
        (("train/*", "test/images"), {"test/test_annotations.txt": rows("", "{i}.png\t{label}\t0\t0\t9\t9")}),
        (
            ("pets/a{}.png", "pets/b{}.png"),
            {"train.txt": rows("", "a{i}.png {label}"), "test.txt": rows("", "pets/b{i}.png {label}")},
        ),
        (
            ("train", "test"),
            {"all.csv": rows("id,label,Usage", "{i},{label},Training\n{i},{label},PublicTest")},
        ),
    ],
)
def test_splits_that_tables_label(folders, tables):
    assert counted(tree(*folders, tables=tables)) == BOTH


@pytest.mark.parametrize("data", ["root", "root/train.csv", "root/train"])
@pytest.mark.parametrize("test_table", ["id\n0\n1\n2\n", "id,label\n0,\n1,\n2,\n", "id,sex\n0,cat\n1,cat\n2,dog\n"])
def test_a_contests_test_folder_has_no_labels(data, test_table):
    tables = {"train.csv": IDS, "test.csv": test_table, "sample_submission.csv": IDS, "notes.txt": b"caf\xe9"}
    tree("train", "test", tables=tables)
    assert counted(data) == {"train": PETS}
    assert all("root/train/" in entry.content for entry in planned(data).listing.entries())


@pytest.mark.parametrize("data", ["root", "root/audio", "root/metadata/sounds.csv"])
def test_the_last_fold_is_the_test_split(data):
    table = rows(
        "slice_file_name,fold,classID,class", "\n".join(f"{n}-{{i}}.wav,{n},{{k}},{{label}}" for n in (1, 2, 10))
    )
    tree(*(f"audio/fold{n}/{n}-{{}}.wav" for n in (1, 2, 10)), tables={"metadata/sounds.csv": table})
    plan = planned(data)
    assert counted(data) == {"train": {"cat": 3, "dog": 6}}
    assert [entry.path.rpartition("/")[2] for entry in plan.test] == ["10-0.wav", "10-1.wav", "10-2.wav"]


def test_folds_of_class_folders_are_pooled():
    assert counted(tree("Fold_1/*", "Fold_2/*")) == {"train": TWICE}
    assert counted(tree("test/*")) == {"train": TWICE, "test": PETS}


def test_shards_are_not_classes_when_a_table_labels_them():
    table = rows("lesion_id,image_id,dx,age", "L{i},a{i},{label},30\nL{i},b{i},{label},40")
    tree("skin_images_part_1/a{}.jpg", "skin_images_part_2/b{}.jpg", tables={"metadata.csv": table})
    assert counted() == {"train": TWICE}


def test_a_tables_class_numbers_meet_padded_folder_names():
    tree("Training/00000", "Training/00001", "Test", tables={"GT-test.csv": rows("Filename;ClassId", "{i}.png;{k}")})
    assert [entry.label for entry in planned().test] == ["00000", "00001", "00001"]


@pytest.mark.parametrize(
    "folders",
    [
        ("valid/batch0", "invalid/batch0"),
        ("train", "bus"),
        ("train/2024-05-01", "bus/2024-05-01"),
        ("train", "test", "go", "stop"),
        ("freight_train", "test_tube", "bus"),
        ("test/batch1", "control/batch1"),
        ("day1", "day2"),
        ("photo", "picture"),
        ("label", "no_label"),
        ("unknown", "trash", "recycle", "#"),
        ("00000", "00001"),
    ],
)
def test_classes_may_have_the_names_of_other_things(folders):
    assert counted(tree(*folders)) == {"train": {folder.partition("/")[0]: 3 for folder in folders}}


@pytest.mark.parametrize(("name", "column"), [("t.csv", "category"), ("train.csv", "by")])
def test_a_column_that_may_hold_anything_leaves_the_classes_to_the_folders(name, column):
    tree("ant", "bee", tables={name: rows(f"file,{column}", "ant/{i}.png,{k}\nbee/{i}.png,{k}")})
    assert counted() == {"train": {"ant": 3, "bee": 3}}
    assert f"Took no labels or splits from {name!r}" in planned().notes[0]


def test_a_table_in_the_class_valid_does_not_make_it_a_split():
    tree("valid", "invalid", tables={"valid/metadata.csv": rows("file,target", "{i}.png,{k}")})
    assert counted() == {"train": {"valid": 3, "invalid": 3}}


@pytest.mark.parametrize("stray", ["no_label", "_unlabeled", "Not Labelled", "unsorted", "Deleted Items"])
def test_files_without_a_class_are_left_out_with_a_note(stray):
    assert counted(tree("*", stray, "#recycle/cat", "@Recycle", "cat/#snapshot")) == {"train": PETS}
    assert f"3 samples of {Path('root').absolute()} without a label, such as '{stray}/0.png'" in planned().notes[0]
    assert counted(layout="classes") == {"train": PETS | {stray: 3}}


@pytest.mark.parametrize("shards", [("00000", "00001"), ("0", "1"), ("shard-1", "shard-2"), ("pets-00", "pets-01")])
@pytest.mark.parametrize(("kind", "content"), [("cls", "{}\n"), ("json", '{{"label": {}}}')])
def test_labels_beside_each_file_outrank_numbered_folders(shards, kind, content):
    tree(*shards, tables={f"{shard}/{i}.{kind}": content.format(min(i, 1)) for shard in shards for i in range(3)})
    assert counted() == {"train": {"0": 2, "1": 4}}


@pytest.mark.parametrize("name", ["{}.{}a.png", "{}_{}.png", "{} ({}).png", "{}{}.png"])
def test_file_names_give_the_labels_on_request(name):
    tree("test/img_{}.png", tables={f"train/{name.format(k, i)}": "" for k in ("ant", "sea_lion") for i in (1, 2)})
    with pytest.raises(PgrlError, match="--set layout=names"):
        planned()
    assert counted(layout="names") == {"train": {"ant": 2, "sea_lion": 2}}


@pytest.mark.parametrize(
    "lists",
    [
        {"meta/train.txt": rows("", "{label}/a{i}"), "meta/test.txt": rows("", "{label}/b{i}")},
        {"TrainImages.txt": rows("", "a{i}.png"), "TestImages.txt": rows("", "b{i}.png")},
        {"lists/trainval.txt": rows("", "a{i}"), "lists/pets_test.txt": rows("", "images/{label}/b{i}.png {k}")},
    ],
)
@pytest.mark.parametrize("by_table", [False, True])
def test_lists_divide_what_is_labelled_elsewhere(lists, by_table):
    files = {f"images/{label}/{side}{i}.png": "" for side in "ab" for i, label in enumerate(LABELS)}
    labels = {"labels.csv": rows("id,label", "a{i},{label}\nb{i},{label}")} if by_table else {}
    assert counted(tree(tables=files | lists | labels)) == BOTH
    assert all("/b" in entry.path for entry in planned().test)


@pytest.mark.parametrize(
    "lists",
    [
        {"train1.txt": "cat/0.png\ndog/1.png", "test2.txt": "dog/1.png\ndog/2.png"},
        {"meta.csv": "file,split\ncat/0.png,train\ndog/1.png,test"},
    ],
)
def test_lists_that_cannot_be_followed_are_named(lists):
    assert counted(tree("*", tables=lists)) == {"train": PETS}
    assert all(name in planned().notes[0] for name in lists)


@pytest.mark.parametrize(
    ("names", "expected", "note"),
    [
        (("train", "rejected"), PETS, "no labels or splits from 'rejected.csv'"),
        (("train", "train_old"), PETS, "no labels or splits from 'train_old.csv'"),
        (("train", "train-2"), TWICE, "There is no test split"),
        (("north", "south"), TWICE, "There is no test split"),
    ],
)
def test_only_the_training_tables_are_trained_on(names, expected, note):
    tables = {f"{name}.csv": rows("id,label", side + "{i},{label}") for name, side in zip(names, "ab", strict=True)}
    assert counted(tree("images/a{}.png", "images/b{}.png", tables=tables)) == {"train": expected}
    assert note in planned().notes[0]


def test_a_split_column_divides_class_folders():
    table = rows("file,split", "{label}/a{i}.png,train\n{label}/b{i}.png,test")
    tree(tables={f"{label}/{side}{i}.png": "" for side in "ab" for i, label in enumerate(LABELS)} | {"t.csv": table})
    assert counted() == BOTH
    assert counted(reader_version=2) == {"train": TWICE}


@pytest.mark.parametrize(
    "folders", [("fold1", "fold2"), ("valid/ann", "not_valid/ann"), ("freight_train", "test_tube")]
)
def test_an_earlier_releases_run_keeps_the_classes_that_it_was_not_asked_about(folders):
    assert counted(tree(*folders), reader_version=2) == {"train": {name.partition("/")[0]: 3 for name in folders}}


def test_a_lone_class_is_no_wrapper():
    tree("train/photo", "train/sketch", "test/photo")
    assert counted()["test"] == {"photo": 3}
    assert {entry.label for entry in open_source("root/test").entries()} == {"photo"}


@pytest.mark.parametrize(
    "table",
    [
        rows("path,label,split", "{label}/{i}.png,{label},test"),
        rows("file,class", "{label}/{i}.png,{k}"),
        rows("file,breed", "{i}.png,breed {i}"),
        rows("file,author", "{i}.png,{k}"),
        rows("file,label", "{label}/{i}.png,é").encode("cp1252"),
    ],
)
def test_a_table_beside_class_folders_changes_nothing(table):
    assert counted(tree("*", tables={"notes.csv": table})) == {"train": PETS}


@pytest.mark.parametrize(
    ("folders", "tables", "readings"),
    [
        (("train", "test"), {}, {"classes": {"train": 3, "test": 3}}),
        (("fold1", "fold2"), {}, {"classes": {"fold1": 3, "fold2": 3}}),
        (("freight_train", "test_tube"), {}, {"classes": {"freight_train": 3, "test_tube": 3}}),
        (("shard-0", "shard-1"), {}, {"classes": {"shard-0": 3, "shard-1": 3}}),
        (("0000", "0001"), {"0000/0.txt": "a caption"}, {"classes": {"0000": 3, "0001": 3}}),
        (
            ("actor_1", "actor_2"),
            {"all.csv": rows("file,emotion", "actor_1/{i}.png,{label}\nactor_2/{i}.png,{label}")},
            {"classes": {"actor_1": 3, "actor_2": 3}, "table": TWICE},
        ),
        (
            ("0", "1"),
            {"all.csv": rows("file,label", "0/{i}.png,{k}\n1/{i}.png,{k}")},
            {"classes": {"0": 3, "1": 3}, "table": {"0": 2, "1": 4}},
        ),
        (("valid/*", "not_valid/*"), {}, {"classes": {"valid": 3, "not_valid": 3}}),
        (("train/*", "bus/*"), {}, {"classes": {"train": 3, "bus": 3}, "splits": PETS}),
        (("learn/*", "test/*"), {}, {"classes": {"learn": 3, "test": 3}, "splits": PETS}),
        (
            ("ann", "bob"),
            {"labels.csv": rows("file,label", "ann/{i}.png,{label}\nbob/{i}.png,{label}")},
            {"classes": {"ann": 3, "bob": 3}, "table": TWICE},
        ),
    ],
)
def test_an_ambiguous_folder_stops_until_the_layout_is_named(folders, tables, readings):
    with pytest.raises(PgrlError, match="two ways") as caught:
        planned(tree(*folders, tables=tables))
    for layout, expected in readings.items():
        assert f"--set layout={layout}" in str(caught.value)
        assert counted(layout=layout)["train"] == expected


@pytest.mark.parametrize(
    ("folders", "tables", "message"),
    [
        (("cat/{}.dcm", "dog/{}.dcm"), {}, r"6 of other kinds: '.dcm'.*convert.*JPEG"),
        (("fold1/train/*", "fold1/test/*", "fold2/train/*"), {}, "Each fold .* has splits of its own"),
        (("train", "test"), {"train.csv": rows("id,a,b", "{i},x,y")}, "could be 'a', 'b'.*label_column"),
        (("part1", "part2"), {"t.csv": rows("path,a,b", "part1/{i}.png,x,y")}, "label_column"),
        (("train", "test"), {"train.csv": rows("id,label", "{i},é").encode("cp1252")}, "encoding=cp1252"),
        (("images",), {"a.csv": IDS, "b.csv": rows("id,label", "{i},{k}")}, "pass just the right table"),
        (("images",), {}, "Put each class in a folder"),
    ],
)
def test_what_cannot_be_read_is_explained(folders, tables, message):
    with pytest.raises(PgrlError, match=message):
        planned(tree(*folders, tables=tables))


def test_a_column_or_layout_that_does_not_apply_is_refused():
    tree("*")
    with pytest.raises(PgrlError, match="No table names"):
        planned(label_column="breed")
    with pytest.raises(PgrlError, match=r"cannot be 'class'.*'classes'"):
        Settings.parse({"layout": "class"})


def test_the_plain_layout_infers_nothing():
    tree("train/*", "test", tables={"test.csv": IDS})
    write("root/train/cat/9.avif", "")
    assert counted(layout="plain") == {"train": PETS}
    assert counted() == {"train": {"cat": 2, "dog": 2}, "test": PETS}


def test_a_plan_says_what_was_understood():
    assert planned(tree("train/*", "test/*", "val/*")).describe().splitlines()[1:] == [
        "Layout: split folders 'train', 'test', 'val', with class folders",
        "Splits: train 3, test 3, val 3 (in the data, but not trained on)",
        "Classes (2) in train: 'cat' 1, 'dog' 2",
    ]
