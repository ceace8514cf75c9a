import json
from pathlib import Path

import pytest

from pgrl_mm.errors import PgrlError
from tests.data.trees import LABELS, planned, rows, tree

EXPECTED = [(f"a{i}.png", label) for i, label in enumerate(LABELS)]
TABLES = [
    rows("id,breed", "a{i},{label}"),
    rows("Image ID,Species", "A{i}.PNG,{label}"),
    rows("Datei,Tier", "a{i},{label}"),
    rows(",fname,target,category", "{i},a{i}.jpg,{k},{label}"),
    rows("image,width,cat,dog", "a{i},16,{not_k}.0,{k}.0"),
    rows("image,cat,dog", "a{i},{not_k}E+00,{k}.000"),
    rows("where,label", "C:\\their\\images\\a{i}.png,{label}"),
    rows("", "a{i}.png,{label},0,0"),
    rows("", "{label},images/a{i}.png"),
]
RECORDS = [{"File Name": f"a{i}.png", "LABEL": label} for i, label in enumerate(LABELS)]
JSON_LINES = "".join(json.dumps(record) + "\n" for record in RECORDS)


def read(name, content, **settings):
    tree("images/a{}.png", tables={name: content})
    named, found = (planned(data, **settings).listing.entries() for data in (f"root/{name}", "root"))
    assert [(Path(e.content).resolve(), e.label) for e in named] == [(Path(e.content), e.label) for e in found]
    return [(Path(entry.content).name, entry.label) for entry in found]


@pytest.mark.parametrize("table", TABLES)
@pytest.mark.parametrize(
    "saved",
    [
        lambda text: text,
        lambda text: text.replace(",", ";").encode("utf-16"),
        lambda text: text.replace(",", "\t").replace("\n", "\r\n\r\n").encode("utf-8-sig"),
        lambda text: "Pets, file and label list\n,\n" + text if text.count(",") > 4 else "Pets,\n\n" + text,
    ],
)
def test_tables_of_any_shape_as_people_save_them(table, saved):
    assert read("meta/pets.csv", saved(table)) == EXPECTED


@pytest.mark.parametrize(
    ("name", "content"),
    [
        ("t.jsonl", JSON_LINES),
        ("t.jsonl", ("My pets\n" + JSON_LINES.replace("\n", "\r\n\r\n{}\n")).encode("utf-16")),
        ("t.json", JSON_LINES),
        ("t.jsonl", json.dumps(RECORDS)),
        ("t.json", json.dumps({"data": RECORDS}, indent=2)),
        ("t.json", json.dumps(dict(EXPECTED))),
        ("t.jsonl", rows("", '{{"image": {{"path": "a{i}.png"}}, "labels": ["{label}"]}}')),
        ("t.txt", "The file and label list\n" + rows("", "a{i}.png {label}")),
        ("t.txt", rows("id  label", "a{i}  {label}")),
    ],
)
def test_other_kinds_of_table(name, content):
    assert read(name, content) == EXPECTED


def test_one_hot_lists_give_class_numbers():
    table = rows("", '{{"id": "a{i}", "label": [{not_k}, 0, {k}]}}')
    assert read("t.jsonl", table) == [("a0.png", "0"), ("a1.png", "2"), ("a2.png", "2")]


def test_settings_name_the_columns():
    table = rows("file,Photo,label,Fine Kind", "a0.png,a{i},x,{label}")
    assert read("t.csv", table, path_column="photo", label_column="fine_kind") == EXPECTED
    with pytest.raises(PgrlError, match="no column 'fine'"):
        planned(label_column="fine", path_column="photo")


@pytest.mark.parametrize("fold", ["{i}", "{i}.0", "{i}E+00", "fold{i}"])
def test_a_fold_may_be_spelled_in_any_way(fold):
    tree("images/a{}.png", tables={"t.csv": rows("id,label,fold", "a{i},{label}," + fold)})
    assert planned().listing.folds == {f"a{i}.png": i for i in range(3)}


def test_a_table_of_exact_paths_has_folds_unless_an_earlier_release_read_it():
    tree("images", tables={"t.csv": rows("path,label,fold", "images/{i}.png,{label},{i}")})
    assert planned("root/t.csv").listing.folds == {f"images/{i}.png": i for i in range(3)}
    assert planned("root/t.csv", reader_version=2).listing.folds == {}


def test_minus_one_means_no_label_unless_an_earlier_release_read_it():
    table = "id,label\na0,0\na1,2\na2,-1\n"
    assert read("t.csv", table) == [("a0.png", "0"), ("a1.png", "2")]
    assert "1 sample of" in planned().notes[0]
    assert read("t.csv", table, reader_version=2)[2] == ("a2.png", "-1")


def test_ids_that_lost_their_zeros_are_found():
    tree("images/00{}.png", tables={"t.csv": rows("id,label", "{i},{label}")})
    assert [entry.path for entry in planned("root/t.csv").listing.entries()] == [f"images/00{i}.png" for i in range(3)]


@pytest.mark.parametrize("table", [rows("id,label", "{i},{label}"), rows("path,label", "train/{i}.png,{label}")])
def test_a_missing_file_is_not_taken_from_another_folder(table):
    tree("train", "test", tables={"train.csv": table})
    Path("root/train/1.png").unlink()
    files = [Path(entry.content) for entry in planned("root/train.csv").listing.entries()]
    assert [file.parent.name for file in files if file.exists()] == ["train", "train"]


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("t.csv", rows("id,cat,dog", "a{i},1,{k}"), "line 3, has several labels: 'cat', 'dog'"),
        ("t.csv", rows("id,cat,dog", "a{i},{not_k},{k}") + "a0,1,n/a", "line 5, has 'n/a' in the one-hot column"),
        ("t.csv", rows("id,genre,emotion", "a{i},{label},{i}"), "'genre', 'emotion'.*label_column"),
        ("t.csv", rows("id,label", "b{i},{label}"), "No column .* names audio or image files"),
        ("t.jsonl", rows("", '{{"id": "a{i}", "label": ["x", "y"]}}'), "line 1, has several labels"),
        ("t.jsonl", JSON_LINES + '{"File', "line 4, is not a JSON object"),
        ("t.csv", rows("id,label", "x{i}.png,{label}"), "t.csv names files such as 'x0.png', which are not in"),
        ("t.csv", 'id,by,label\na0,"Al,cat\na1,Bo,dog\na2,Cy",dog\n', "line 2, has a quote left open"),
        ("t.csv", 'label;by;id\ncat;Al;a0\ndog;"Bo;a1\ndog;Cy;a2\n', "line 3, has a quote left open"),
        ("t.csv", rows("id,weight", "a{i},{k}.5"), "could be 'weight'"),
        ("durations.csv", rows("", "a{i}.png,4{k}0"), "could be '2'"),
        ("t.csv", rows("id,len", "a{i},4{k}0"), "could be 'len'"),
        ("t.csv", rows("id,duration (s)", "a{i},{k}"), "could be 'duration"),
        ("t.csv", "id,label\na0,cat\na1,cat|dog\na2,dog|cat", "several labels in a cell"),
        ("t.jsonl", '{"id": "a0", "label": [0, 1]}\n{"id": "a1", "label": [0, 1]}', "line 1, has several labels"),
        ("t.json", '{\n "a0": "cat",\n}', "not valid JSON.*line [23]"),
        ("t.json", "// exported\n" + json.dumps({"version": 1, "files": RECORDS}), "not valid JSON.*line 1"),
        ("t.parquet", "version https://git-lfs", "as Parquet.*Git LFS"),
    ],
)
def test_unclear_tables_are_refused(name, content, message):
    with pytest.raises(PgrlError, match=message):
        read(name, content)


@pytest.mark.parametrize("separator", "\t|")
@pytest.mark.parametrize("texts", [('"Open', "b", 'shut"'), ("a", "b", '"Open'), ('"Hi" she said', "b", '"c"')])
def test_quotes_in_a_table_that_quotes_nothing_are_text(separator, texts):
    lines = ["id,text,label", *(f"a{i},{text},{LABELS[i]}" for i, text in enumerate(texts))]
    assert read("t.tsv", "\n".join(lines).replace(",", separator)) == EXPECTED


@pytest.mark.parametrize("separator", ",\t")
def test_a_quoted_cell_may_hold_lines_and_separators(separator):
    table = rows("id,label,text", '"a{i}",{label},"One, two\nthree, four, five"')
    assert read("t.csv", table.replace(",", separator)) == EXPECTED


def test_labels_that_may_be_lists_get_a_warning():
    read("t.csv", "id,label\na0,cat\na1,dog\na2,cat dog")
    assert "'cat dog'" in planned().notes[0] and "may be several labels" in planned().notes[0]


def test_rows_without_a_label_are_left_out_once_the_column_is_named():
    table = "id,label\na0,cat\na1,dog\na2,\n"
    with pytest.raises(PgrlError, match=r"line 4, has no label.*--set label_column=label"):
        read("t.csv", table)
    assert read("t.csv", table, label_column="label") == EXPECTED[:2]


@pytest.mark.parametrize(
    "table",
    [
        "id,url,label\n0,c.png,dog\n1,a.png,cat\n2,b.png,dog",
        "id,link,label\n0,c.png?v=1,dog\n1,a.png?v=1,cat\n2,b.png?v=1,dog",
        "id,photo,label\n" + "".join(f"{i},{(i + 1) % 30},{LABELS[i % 3]}\n" for i in range(30)),
        "id,label\n1,cat\n2,dog\n3,dog",
    ],
)
def test_a_row_counter_is_not_taken_for_numbered_files(table):
    with pytest.raises(PgrlError, match="--set path_column=NAME"):
        planned(tree("images", tables={"t.csv": table}))
    assert planned(path_column="id").listing.entries()


@pytest.mark.parametrize("column", ["image", "photo"])
def test_a_column_of_pictures_outranks_a_counter_though_a_file_is_missing(column):
    tree("images", tables={"t.csv": f"id,{column},label\n0,2.png,dog\n1,0.png,cat\n2,9.png,dog"})
    assert [entry[:2] for entry in planned().listing.entries()][:2] == [("2.png", "dog"), ("0.png", "cat")]


def test_a_side_table_does_not_answer_for_the_training_table():
    tables = {"train.csv": rows("id,kind,by", "a{i},{label},x"), "cameras.csv": rows("id,make", "a{i},m{k}")}
    with pytest.raises(PgrlError, match="could be 'kind', 'by'"):
        planned(tree("images/a{}.png", tables=tables))


def test_a_name_that_fits_two_files_is_refused():
    tree("left", "right", tables={"t.csv": rows("id,label", "{i},{label}")})
    with pytest.raises(PgrlError, match=r"line 2, names '0', which could be 'left/0.png' or 'right/0.png'"):
        planned("root/t.csv")
