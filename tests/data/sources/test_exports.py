import json
from base64 import urlsafe_b64encode

import numpy as np
import pytest
import soundfile

from pgrl_mm.errors import PgrlError
from tests.data.trees import LABELS, PETS, counted, planned, rows, tree


def labels_by_file(data="root", **settings):
    counted(data, **settings)  # the files exist
    return {entry.path.rpartition("/")[2]: entry.label for entry in planned(data, **settings).listing.entries()}


def common_voice(**tables):
    line = 'c\t{}{{i}}.mp3\t"Said {{i}}\t{{label}}'.format
    files = {f"{name}.tsv": rows("client_id\tpath\tsentence\taccents", line(side)) for name, side in tables.items()}
    files["clip_durations.tsv"] = rows("clip\tduration[ms]", "a{i}.mp3\t{k}")
    return tree(*(f"clips/{side}{{}}.mp3" for side in "abcd"), tables=files)


def test_common_voice_keeps_to_its_splits():
    common_voice(train="a", test="b", validated="c", invalidated="d")
    with pytest.raises(PgrlError, match=r"'sentence', 'accents'.*label_column"):
        planned()
    assert counted(label_column="accents") == {"train": PETS, "test": PETS}


def test_common_voice_without_splits_gives_its_validated_clips():
    common_voice(validated="a", invalidated="b", other="c")
    assert labels_by_file(label_column="accents") == {f"a{i}.mp3": label for i, label in enumerate(LABELS)}


def annotation(*choices, **more):
    return {"result": [{"type": "choices", "from_name": "pet", "value": {"choices": choices}}], **more}


@pytest.mark.parametrize(
    ("address", "name"),
    [
        ("/data/upload/7/0a1b2c3d-{i}.png", "{}.png"),
        ("/data/upload/7/0a1b2c3d-{i}.png", "0a1b2c3d-{}.png"),
        ("/data/local-files/?d=pets/my%20{i}.png", "my {}.png"),
    ],
)
@pytest.mark.parametrize("kind", ["csv", "json"])
def test_label_studio(address, name, kind):
    tasks = [
        {"id": i + 1, "data": {"image": address.format(i=i)}, "annotations": [annotation(label)]}
        for i, label in enumerate([*LABELS, "cat"])
    ]
    tasks[0]["annotations"].append(annotation("dog", was_cancelled=True))
    tasks[3]["annotations"] = []
    flat = rows("annotation_id,annotator,id,image,lead_time,pet", f"{{i}},1,{{not_k}}{{i}},{address},1.{{i}},{{label}}")
    tree(f"media/{name}", tables={f"export.{kind}": flat if kind == "csv" else json.dumps(tasks)})
    assert labels_by_file() == {name.format(i): label for i, label in enumerate(LABELS)}


@pytest.mark.parametrize(
    ("annotations", "message"),
    [
        ([annotation("cat", "dog")], "task 1, has several labels"),
        ([annotation("cat"), annotation("dog")], "calls .* 'dog', but .* task 1, calls it 'cat'"),
        ([{"result": [{"type": "choices"}]}], "looks like an export of Label Studio"),
    ],
)
def test_label_studio_answers_that_give_no_one_label(annotations, message):
    tree("media", tables={"export.json": json.dumps([{"data": {"image": "0.png"}, "annotations": annotations}])})
    with pytest.raises(PgrlError, match=message):
        planned()


@pytest.mark.parametrize("homes", [["training", "testing"], [""], ["", "training", "testing"]])
def test_edge_impulse(homes):
    def listed(home):
        labels = [*({"type": "label", "label": label} for label in LABELS), {"type": "unlabeled"}]
        return [
            {"path": f"{'' if home else split + '/'}{i}.png", "category": split, "label": label}
            for split in ([home] if home else ["training", "testing"])
            for i, label in enumerate(labels)
        ]

    tables = {f"{home}/info.labels": json.dumps({"version": 1, "files": listed(home)}) for home in homes}
    assert counted(tree("training", "testing", tables=tables)) == {"train": PETS, "test": PETS}


@pytest.mark.parametrize(
    ("classes", "targets"),
    [(["dog", "cat"], [1, 0, 0, None]), (None, LABELS), (["dog", "cat"], [{"label": 1}, [{"label": 0}], "dog"])],
)
def test_fiftyone(classes, targets):
    labels = json.dumps({"classes": classes, "labels": dict(enumerate(targets))})
    tree("train/data", "test/data", tables={"train/labels.json": labels, "test/labels.json": labels})
    assert counted() == {"train": PETS, "test": PETS}


def studio(tasks):
    tree("media", tables={"export.json": json.dumps(tasks)})


def answer(kind, value):
    return {"result": [{"type": kind, "from_name": "pet", "value": {kind: value}}]}


@pytest.mark.parametrize("field", ["label", "Category", "species", "site"])
@pytest.mark.parametrize("kind", ["choices", "taxonomy"])
def test_label_studios_answers_beat_imported_fields(field, kind):
    values = [[label] if kind == "choices" else [[label]] for label in LABELS]
    studio(
        [{"data": {"image": f"{i}.png", field: "cat"}, "annotations": [answer(kind, v)]} for i, v in enumerate(values)]
    )
    assert counted() == {"train": PETS}
    assert counted(label_column=field) == {"train": {"cat": 3}}


def test_answers_that_are_no_classes_do_not_give_way_to_an_imported_field():
    studio([{"data": {"image": "0.png", "label": "cat"}, "annotations": [answer("rating", 3)]}])
    with pytest.raises(PgrlError, match=r"give no classes.*label_column"):
        planned()


def test_a_question_needs_no_name():
    result = {"type": "choices", "from_name": None, "value": {"choices": ["cat"]}}
    studio([{"data": {"image": "0.png"}, "annotations": [{"result": [result]}]}])
    assert counted() == {"train": {"cat": 1}}


def test_a_flattened_export_with_an_imported_label_is_asked_about():
    flat = rows(
        "annotation_id,annotator,image,label,lead_time,pet", '{i},1,{i}.png,cat,1,"[{{""taxonomy"": [[""{label}""]]}}]"'
    )
    tree("media", tables={"export.csv": flat})
    with pytest.raises(PgrlError, match=r"'label', 'pet'.*label_column"):
        planned()
    assert counted(label_column="pet") == {"train": PETS}


def test_label_studios_stretches_of_sound_are_samples():
    marked = [{"type": "labels", "value": {"start": i, "end": i + 1, "labels": [x]}} for i, x in enumerate(LABELS)]
    studio([{"data": {"audio": "a.wav", "label": "zoo"}, "annotations": [{"result": marked}]}])
    soundfile.write("root/a.wav", np.ones(4000), 1000)
    entries = planned("root/export.json").listing.entries()
    assert [(e.path, e.label) for e in entries] == [(f"a.wav#t={i},{i + 1}", x) for i, x in enumerate(LABELS)]


@pytest.mark.parametrize(
    "address",
    [
        "/data/upload/7/0a1b2c3d-my_pet_{}.png".format,
        "/storage-data/uploaded/?filepath=upload/7/0a1b2c3d-my_pet_{}.png".format,
        "https://store.example/media/my%20pet%20%28{}%29.png?X-Signature=a%2Fb/c.d&Expires=9".format,
        "s3://bucket/my pet ({}).png".format,
        "media/my%20pet%20({}).png".format,
        lambda i: "/tasks/1/resolve/?fileuri=" + urlsafe_b64encode(f"gs://bucket/my pet ({i}).png".encode()).decode(),
    ],
)
def test_addresses_find_their_files(address):
    tasks = [{"data": {"image": address(i)}, "annotations": [annotation(label)]} for i, label in enumerate(LABELS)]
    tree("media/my pet ({}).png", tables={"export.json": json.dumps(tasks)})
    assert labels_by_file() == {f"my pet ({i}).png": label for i, label in enumerate(LABELS)}


@pytest.mark.parametrize("targets", [["1", "2", "3"], [0, 1, 2], [{"label": "1"}, {"label": 1}, 2.0]])
def test_fiftyones_classes_may_be_called_by_numbers(targets):
    tree("data", tables={"labels.json": json.dumps({"classes": ["1", "2", "3"], "labels": dict(enumerate(targets))})})
    assert labels_by_file() == {"0.png": "1", "1.png": "2", "2.png": "3"}


@pytest.mark.parametrize(
    ("document", "message"),
    [
        ({"classes": ["cat", "dog"], "labels": {"0.png": 2}}, "the label '2' is none of the classes 'cat', 'dog'"),
        ({"classes": ["1", "2"], "labels": {"0.png": "0"}}, "the label '0' is none of the classes"),
        ([{"data": {"image": "0.png"}, "annotations": []}, {"annotations": []}], "Label Studio.*'data' is missing"),
        ({"version": 1, "files": [{"label": {}}]}, "Edge Impulse.*'path' is missing"),
        ({"version": 1, "files": [{"path": "0.json", "label": {"label": "yes"}}]}, "with sound as WAV"),
    ],
)
def test_a_fault_in_an_export_is_named(document, message):
    tree("data", tables={"export.json": json.dumps(document)})
    with pytest.raises(PgrlError, match=message):
        planned("root/export.json")
