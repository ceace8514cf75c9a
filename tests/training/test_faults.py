import errno
import json
import os
import shutil
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import pytest

import pgrl_mm
from pgrl_mm import PgrlError
from pgrl_mm.runs import folder
from pgrl_mm.training.checkpoint import Checkpoint
from pgrl_mm.training.trainer import Trainer
from tests.helpers import COMMAND, cli, same_weights


def finished_epochs(run):
    return len(Checkpoint.read(Path(run, "checkpoint.npz")).history)


def wait_for(condition, process):
    deadline = time.monotonic() + 200
    while not condition():
        assert process.poll() is None, process.communicate()[1]
        assert time.monotonic() < deadline
        time.sleep(0.01)


def stop_in_epoch_two(monkeypatch, fault):
    step = Trainer.step
    monkeypatch.setattr(
        Trainer,
        "step",
        lambda self, optimizer, loss, progress: step(self, optimizer, fault(loss) if self.history else loss, progress),
    )


def test_real_kills_lose_nothing(folders):
    arguments = [
        "train",
        "--data",
        folders["image"],
        "--attack",
        "blend",
        "--poison-rate",
        "0.2",
        "--epochs",
        "40",
    ]
    for stop, status in ((signal.SIGINT, 130), (signal.SIGTERM, 143), (signal.SIGKILL, -9)):
        goal = finished_epochs("killed") + 3
        process = subprocess.Popen(
            [*COMMAND, *arguments, "--out", "killed", "--resume"],
            stderr=subprocess.PIPE,
            text=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),  # a background shell ignores it
        )
        wait_for(lambda goal=goal: finished_epochs("killed") >= goal, process)
        process.send_signal(stop)
        errors = process.communicate(timeout=60)[1]
        assert process.returncode == status
        assert "Traceback" not in errors
        assert stop == signal.SIGKILL or "--resume --out killed" in errors
    cli("train", "--resume", "--out", "killed")
    cli(*arguments, "--out", "whole")
    killed, whole = pgrl_mm.load("killed"), pgrl_mm.load("whole")
    assert same_weights(killed.model, whole.model)
    assert killed.suspects == whole.suspects


def test_a_non_finite_loss_keeps_the_good_checkpoint_and_resume_refuses_changes(folders, monkeypatch):
    data = shutil.copytree(folders["image"], "data")
    with monkeypatch.context() as patch, pytest.raises(PgrlError, match=r"diverged.*learning_rate="):
        stop_in_epoch_two(patch, lambda loss: loss * np.nan)
        pgrl_mm.train(data, epochs=3, defense="none", out="run")
    assert finished_epochs("run") == 1
    with pytest.raises(PgrlError, match="has not finished"):
        pgrl_mm.load("run")
    with pytest.raises(PgrlError, match="epochs was 3 and is now 4"):
        pgrl_mm.train(data, epochs=4, defense="none", out="run", resume=True)
    os.rename("data/train/ant/000.png", "aside.png")
    with pytest.raises(PgrlError, match="data has changed"):
        pgrl_mm.train(out="run", resume=True)
    os.rename("aside.png", "data/train/ant/000.png")
    assert pgrl_mm.train(out="run", resume=True).metrics["acc_n"] == 18


def test_a_full_disk_leaves_the_previous_checkpoint_usable(folders, monkeypatch):
    save = np.savez

    def fill_up(stream, **arrays):
        if Path("run/checkpoint.npz").exists():
            stream.write(b"half")
            raise OSError(errno.ENOSPC, "No space left on device")
        save(stream, **arrays)

    with monkeypatch.context() as patch, pytest.raises(PgrlError, match=r"checkpoint\.npz: No space left"):
        patch.setattr(np, "savez", fill_up)
        pgrl_mm.train(folders["image"], epochs=3, out="run")
    assert finished_epochs("run") == 1
    assert not list(Path("run").glob(".partial*"))
    assert pgrl_mm.train(out="run", resume=True).metrics["acc_n"] == 18


def test_a_folder_is_checked_before_training_and_never_overwritten(folders, runs, monkeypatch):
    monkeypatch.setattr(Trainer, "__init__", None)
    Path("file").write_text("mine")
    for out, message in (
        ("file/run", "Cannot write"),
        (".", "not empty"),
        (runs["image"].path, "already holds a run"),
    ):
        with pytest.raises(PgrlError, match=message):
            pgrl_mm.train(folders["image"], out=out)
    with folder.claim(Path("busy"), resume=False), pytest.raises(PgrlError, match="Another run is using"):
        pgrl_mm.train(folders["image"], out="busy", resume=True)


def test_default_folders_are_numbered():
    assert [folder.new_folder("a").name for _ in range(3)] == ["a", "a-2", "a-3"]


def test_a_newer_format_asks_for_an_upgrade():
    Path("run.json").write_text(json.dumps({"format_version": folder.FORMAT_VERSION + 1}))
    with pytest.raises(PgrlError, match=rf"format {folder.FORMAT_VERSION + 1}.*Upgrade"):
        pgrl_mm.load(".")
