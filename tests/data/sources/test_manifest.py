import io
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pgrl_mm.data.sources.lookup import open_source
from pgrl_mm.errors import PgrlError
from pgrl_mm.settings import Settings
from pgrl_mm.text import read_table, write_rows, write_table

PLAIN = "path,label,split\na/1.png,01,train\na/2 é.png,NA,train\nb/3.png,1,test\n"
EXPECTED = {"train": [("a/1.png", "01"), ("a/2 é.png", "NA")], "test": [("b/3.png", "1")]}


def read(content, encoding=None):
    Path("m.csv").write_bytes(content if isinstance(content, bytes) else content.encode())
    source = open_source("m.csv", Settings(encoding=encoding))
    return {split: [entry[:2] for entry in entries] for split, entries in source.splits.items()}


@pytest.mark.parametrize(
    "content",
    [
        PLAIN,
        *(PLAIN.encode(encoding) for encoding in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        *(PLAIN.replace(",", separator) for separator in (";", "\t", ", ")),
        *(PLAIN.replace("\n", ending) for ending in ("\r\n", "\r", "\n\n,,\n", ",,\n")),
        "sep=;\n" + PLAIN.replace(",", ";"),
        "My data, as of May\n\n" + PLAIN,
        PLAIN.replace("/", "\\"),
        PLAIN.replace("path,label,split", " File Name ,LABEL,Split"),
        "split,note,label,path\nTrain,x,01,a/1.png\n,y,NA,./a/2 é.png\nTEST,,1,b/3.png",
        PLAIN.replace("NA", "NA\0"),
        PLAIN + "a/1.png,01,train\n",
    ],
)
def test_spreadsheet_forms_read_the_same(content):
    assert read(content) == EXPECTED


def test_a_code_page_is_never_guessed():
    with pytest.raises(PgrlError, match=r"line 3.*encoding=cp1252"):
        read(PLAIN.encode("cp1252"))
    assert read(PLAIN.encode("cp1252"), "cp1252") == EXPECTED


def test_a_named_encoding_is_never_overruled():
    content = "path,label\nÿþ.png,cat\n"
    assert read(("ÿþ\n" + content).encode("cp1252"), "cp1252") == {"train": [("ÿþ.png", "cat")]}


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a.png,cat\n", "header row"),
        ("path,label\na.png,\x1b[32mcat\n", "control character"),
        ("path,label\n", "no samples"),
        ("path,label\na.png,\n", "none of its samples a label"),
        ("path,label\na.png,\nb.png,cat\n", "line 2, has no label"),
        ("path,label\na,b.png,cat\n", "line 2, has more cells"),
        ("path,label\na.png,cat\na.png,dog\n", "line 3, calls 'a.png' 'dog'"),
        ("path,label,split\na.png,cat,tets\n", "Did you mean 'test'"),
        ('path,label\na.png,"cat\nb.png,dog\n', "quote left open"),
        ("path,label,Label\na.png,cat,dog\n", "more than one 'label'"),
    ],
)
def test_faults_name_their_line_and_cause(content, message):
    with pytest.raises(PgrlError, match=message):
        read(content)


@pytest.mark.parametrize(
    ("name", "line"),
    [("=1+1", "'=1+1"), ("@a", "'@a"), ("-1", "'-1"), ("+1", "'+1"), ("a;=1", '"a;\'=1"'), (-1.5, "-1.5")],
)
def test_text_cannot_become_a_formula(name, line):
    stream = io.StringIO()
    write_rows(stream, ["path"], [{"path": name}])
    assert stream.getvalue() == f"path\n{line}\n"


@given(names=st.lists(st.text("ab=+-@',;\"\n\té ", min_size=1).filter(lambda name: name[0] != " "), max_size=5))
def test_any_name_survives_a_round_trip(tmp_path_factory, names):
    path = tmp_path_factory.mktemp("table") / "t.csv"
    write_table(path, ("path", "label"), [{"path": name, "label": "x"} for name in names])
    assert [row["path"] for _, row in read_table(path, ("path", "label"))] == names
