import pytest

from pgrl_mm.data.sources.lookup import open_source
from pgrl_mm.errors import PgrlError
from tests.data.trees import PETS, counted, planned, rows, tree, write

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
    assert all("root/train/" in entry.content for entry in planned(data).source.entries())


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
        ("valid/alice", "not_valid/alice"),
        ("train", "bus"),
        ("train/2024-05-01", "bus/2024-05-01"),
        ("train", "test", "go", "stop"),
        ("freight_train", "test_tube"),
        ("test/batch1", "control/batch1"),
        ("day1", "day2"),
        ("photo", "picture"),
    ],
)
def test_classes_may_have_the_names_of_other_things(folders):
    assert counted(tree(*folders)) == {"train": {folder.partition("/")[0]: 3 for folder in folders}}


def test_a_lone_class_is_no_wrapper():
    tree("train/photo", "train/sketch", "test/photo")
    assert counted()["test"] == {"photo": 3}
    assert {entry.label for entry in open_source("root/test", None).entries()} == {"photo"}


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
        (("images",), {"a.csv": IDS, "b.csv": rows("id,label", "{i},{k}")}, "Pass the right table"),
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
    with pytest.raises(PgrlError, match="Did you mean 'classes'"):
        planned(layout="class")


def test_the_plain_layout_infers_nothing():
    tree("train/*", "test", tables={"test.csv": IDS})
    write("root/train/cat/9.avif", "")
    assert counted(layout="plain") == {"train": PETS}
    assert counted() == {"train": {"cat": 2, "dog": 2}, "test": PETS}


def test_a_plan_says_what_was_understood():
    assert planned(tree("train/*", "test/*", "val/*")).describe().splitlines()[1:] == [
        "Layout: split folders 'train', 'test', 'val', with class folders",
        "Splits: train 3, test 3, val 3 (in the data, but not used)",
        "Classes (2) in train: 'cat' 1, 'dog' 2",
    ]
