"""inspect, and what other commands say about the data that they read."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import soundfile
from PIL import Image

from pgrl_mm.data.dataset import load_dataset, plan_dataset
from pgrl_mm.settings import Settings
from pgrl_mm.workflows import inspect
from tests.helpers import FORMS, cli, python, write_classes, write_dataset


def test_inspect_reports_the_classes_the_choices_and_the_faults(tmp_path):
    root = write_dataset(tmp_path / "data", "image")
    (root / "train/ant/000.png").write_bytes(b"")
    Image.open(root / "train/ant/001.png").save(root / "test/ant/leak.bmp")
    shutil.copy(root / "train/ant/002.png", root / "train/bee/twin.png")
    shutil.copy(root / "train/ant/003.png", root / "trusted/ant/checked.png")
    lines = [" ".join(line.split()) for line in cli("inspect", "--data", root).stdout.splitlines()]
    assert lines[2:5] == ["Splits: train 61, test 19, trusted 13", "Input: 16×16 colour images", "Backbone: small-cnn"]
    assert lines[7:10] == ["ant 20 7 5", "bee 21 6 4", "cat 20 6 4"]
    assert lines[12].startswith("train/ant/000.png (train): it is empty")
    assert lines[13:17] == [
        "Duplicates across splits: 1",
        "train/ant/001.png (train, ant) = test/ant/leak.bmp (test, ant)",
        "Duplicates across labels: 1",
        "train/ant/002.png (train, ant) = train/bee/twin.png (train, bee)",
    ]


def test_inspect_needs_no_torch_even_to_resample(tmp_path):
    root = write_classes(tmp_path / "data", "audio", 3)
    soundfile.write(root / "ant/fast.wav", np.sin(np.arange(4000)), 16_000)
    script = (
        "import sys; from pgrl_mm_cli import main; main(['inspect', '--data', 'data'], standalone_mode=False); "
        "assert 'torch' not in sys.modules"
    )
    assert "1 resampled" in python("-c", script)


def test_the_readers_reason_is_given_when_every_file_fails(tmp_path):
    for file in write_classes(tmp_path / "data", "image", 2).glob("*/*"):
        file.write_text("<html>")
    assert "not a JPEG" in cli("inspect", "--data", "data", status=2).stderr


def test_blank_inputs_are_noticed_and_no_trusted_set_is_needed(tmp_path):
    for file in write_classes(tmp_path / "data", "image", 3).glob("*/*"):
        Image.new("RGB", (16, 16), (2, 0, 9)).save(file)
    settings = Settings(data="data")
    dataset = load_dataset(plan_dataset(settings), FORMS["image"], settings)
    assert (dataset.blank_share, dataset.trusted.x.shape) == (1, (0, 16, 16, 3))
    assert "100% of the samples are blank" in dataset.notes[-1]


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("DefaultCPUAllocator: can't allocate memory")])
def test_lack_of_memory_is_one_message(folders, monkeypatch, error):
    def fail(*_):
        raise error

    monkeypatch.setattr(inspect, "infer_format", fail)
    assert "not enough memory" in cli("inspect", "--data", folders["image"], status=2).stderr


def test_predict_says_what_it_left_out_and_what_it_cut(runs, folders, caplog):
    Path("new").mkdir()
    clip = soundfile.read(folders["audio"] / "test/cat/012.wav")[0]
    soundfile.write("new/late.wav", np.concatenate([np.zeros(7200), clip]), 8000)
    Path("new/memo.wma").touch()
    assert [row["label"] for row in runs["audio"].predict("new")] == ["cat"]
    assert "Left out 1 files" in caplog.text
    assert "'.wma'" in caplog.text
    assert "lost 0.9 s of 1.2 s (75%)" in caplog.text
    Path("test.csv").write_text("id\nlate\n")
    assert [(row["path"], row["label"]) for row in runs["audio"].predict("test.csv")] == [("new/late.wav", "cat")]
