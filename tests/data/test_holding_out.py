from collections import Counter
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from pgrl_mm.data.dataset import load_dataset
from pgrl_mm.data.holding_out import hold_out
from pgrl_mm.data.listing import Entry, Listing
from pgrl_mm.data.subjects import Subjects
from pgrl_mm.errors import PgrlError
from pgrl_mm.settings import Settings
from tests.data.trees import planned, write
from tests.helpers import FORMS, write_classes


def held(paths, **settings):
    entries = [Entry(path, path.split("/")[0], path) for path in paths]
    return {paths[row] for row in hold_out(Listing("", {"train": entries}), None, Settings(**settings)).rows}


def numbered(count, classes="ab"):
    return [f"{label}/{label}_{i}.png" for label in classes for i in range(count)]


@given(st.lists(st.tuples(st.sampled_from("abc"), st.text("xy_019", max_size=5)), max_size=60), st.integers(0, 9))
def test_adding_files_moves_none(added, seed):
    before = numbered(20, "abc")
    after = sorted({*before, *(f"{label}/{name}.png" for label, name in added)})
    assert held(after, seed=seed) & set(before) == held(before, seed=seed)


@pytest.mark.parametrize("share", [0.1, 0.15, 0.5, 0.8])
@pytest.mark.parametrize("name", ["{}".format, lambda i: f"{i * 1000}", lambda i: f"{hash((i, 7)):x}"])
def test_the_share_is_met_however_files_are_named(share, name):
    paths = [f"{'ab'[i % 2]}/{name(i)}.png" for i in range(4000)]
    assert len(held(paths, test_share=share)) / 4000 == pytest.approx(share, abs=0.02)


def test_numbered_files_give_each_class_its_share_and_the_seed_chooses_them():
    assert Counter(path[0] for path in held(numbered(30))) == {"a": 3, "b": 3}
    assert held(numbered(30)) != held(numbered(30), seed=1)


@pytest.mark.parametrize("seed", range(8))
def test_tiny_data_has_a_test_set_and_keeps_every_class_in_training(seed):
    paths = [*numbered(2), "c/alone.png"]
    assert sorted(path[0] for path in held(paths, seed=seed)) == ["a", "b"]


def test_a_second_batch_moves_none_of_the_first():
    def held_after(batch):
        for path in numbered(20):
            write(f"root/{batch}/{path}", "")
        return {entry.file for entry in planned(layout="subfolders").test}

    assert held_after("monday") == {file for file in held_after("tuesday") if "monday" in file}


def test_a_stored_run_keeps_its_draw():
    assert held(numbered(20), reader_version=1) == {"b/b_2.png", "b/b_12.png", "a/a_9.png", "a/a_14.png"}


def patients(column="patient_id", value=lambda i: f"P{i // 5}", folder="audio", labelled=True):
    lines = [f"file,{column}{',label' * labelled}"]
    for i in range(100):
        label = ("healthy", "ill")[i // 5 % 2]
        write(f"root/{(path := f'{folder.format(label)}/{i}.wav')}", "")
        lines.append(f"{path},{value(i)}{f',{label}' * labelled}")
    write("root/about.csv", "\n".join(lines))


def sides(plan):
    return [{int(Path(entry.path).stem) // 5 for entry in entries} for entries in (plan.train, plan.test)]


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("table", "settings"),
    [
        ({}, {}),
        ({"column": "SpeakerID"}, {"data": "root/about.csv"}),
        ({"column": "Subject #", "value": lambda i: ("{}", "{}.0", "00{}")[i % 3].format(i // 5)}, {}),
        ({"column": "session"}, {}),
        ({"column": "Who is it"}, {"group_column": "who_is_it"}),
        ({"folder": "{}", "labelled": False}, {}),
        ({"folder": "{}"}, {"layout": "classes"}),
    ],
)
def test_no_subject_is_on_both_sides(table, settings, seed):
    patients(**table)
    plan = planned(**settings, seed=seed)
    train, test = sides(plan)
    assert not train & test
    assert {entry.label for entry in plan.test} == {"healthy", "ill"}
    assert repr(table.get("column", "patient_id")) in " ".join(plan.notes)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.parametrize(
    "value", [lambda i: "main" if i % 6 < 5 else f"u{i // 12}", lambda i: f"P{i // 2}"], ids=["one has most", "many"]
)
def test_a_draw_by_subject_stays_near_its_share(value, seed):
    patients(value=value)
    assert 6 <= len(planned(seed=seed).test) <= 19


def test_a_stored_run_keeps_its_draw_by_subject():
    patients(value=lambda i: "main" if i % 6 < 5 else f"u{i // 12}")
    assert max(len(planned(seed=seed, reader_version=2).test) for seed in range(12)) > 80


@pytest.mark.parametrize("settings", [{"group_column": "none"}, {"reader_version": 1}])
def test_subjects_can_be_ignored(settings):
    patients()
    train, test = sides(planned(**settings))
    assert test <= train


@pytest.mark.parametrize(
    ("column", "size", "mentioned"),
    [("hospital", 5, True), ("cow_id", 5, True), ("speaker", 50, True), ("age", 5, False)],
)
def test_a_column_that_may_group_samples_is_mentioned(column, size, mentioned):
    patients(column, lambda i: i // size)
    assert (f"--set group_column={column}" in planned().notes[-1]) == mentioned


def test_the_only_subject_of_a_class_is_not_left_out_whole():
    entries = [Entry("", label, "", {"who": who}) for label, who in ("ax", "ax", "ay", "bz", "bz")]
    assert Subjects("who").numbers(entries).tolist() == [0, 0, 1, 2, 3]


def test_a_given_test_set_that_shares_subjects_is_mentioned():
    patients("patient_id,split", lambda i: f"P{i // 5},{'test' if i % 5 == 0 else 'train'}")
    assert "20 of 20 test samples share their value of 'patient_id'" in planned().notes[-1]


def test_folds_that_divide_subjects_are_not_held_out():
    patients("patient_id,fold", lambda i: f"P{i // 5},{i % 5}")
    train, test = sides(planned())
    assert not train & test


@pytest.mark.parametrize(
    ("asked", "message"), [("patient", "Did you mean 'patient_id'"), ("patient_id", "can be held out.*--test")]
)
def test_a_group_column_that_cannot_serve_is_refused(asked, message):
    patients(value=lambda i: i // 5 % 2)
    with pytest.raises(PgrlError, match=message):
        planned(group_column=asked)


def test_each_training_sample_has_its_subject_and_its_other_cells():
    files = sorted(write_classes(Path("root"), "image").glob("*/*"))
    files[0].write_bytes(b"")
    lines = [f"{file.relative_to('root')},{file.parent.name},{i // 4 or ''},x" for i, file in enumerate(files)]
    write("root/labels.csv", "\n".join(["path,label,patient,site", *lines]))
    plan = planned("root/labels.csv")
    assert plan.listing.entries()[4].details == {"patient": "1", "site": "x"}
    dataset = load_dataset(plan, FORMS["image"], Settings())
    numbers = [int(Path(path).stem) for path in dataset.train.paths]
    truth = [number // 4 or -number for number in numbers]  # the first four have no patient
    assert len(set(zip(truth, dataset.subjects, strict=True))) == len(set(truth)) == len(set(dataset.subjects))
