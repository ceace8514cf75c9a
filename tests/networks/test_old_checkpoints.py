import os
import pickle

import pytest
import torch

from pgrl_mm import PgrlError
from pgrl_mm.networks.image.efficientnet import imagenet_weights
from pgrl_mm.networks.image.state_dicts import read_state_dict


@pytest.fixture
def old_file(tmp_path, monkeypatch):
    """As under torch 2.16, which refuses the old format."""

    def refuse(*_, **__):
        raise pickle.UnpicklingError

    def save(content):
        torch.save(content, tmp_path / "old.pth", _use_new_zipfile_serialization=False)
        return tmp_path / "old.pth"

    monkeypatch.setattr(torch, "load", refuse)
    return save


def test_tensors_come_back_as_they_were_saved(old_file):
    shared = torch.arange(24.0).view(4, 6)
    state = {"turned": shared.T, "part": shared[1:, ::2], "count": torch.tensor(7), "half": shared.half()}
    state["trained"] = torch.nn.Parameter(shared + 1)
    torch.testing.assert_close(read_state_dict(old_file({"epoch": 3, "state_dict": state})), state)


@pytest.mark.usefixtures("old_file")
def test_the_pretrained_weights_are_read():
    assert imagenet_weights()["_conv_stem.weight"].shape == (32, 3, 3, 3)


def test_code_in_the_file_is_not_run(old_file, tmp_path):
    class Trap:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(PgrlError, match="could run code"):
        read_state_dict(old_file({"weight": Trap()}))
    assert not (tmp_path / "ran").exists()


@pytest.mark.parametrize("lost", [1, 400, 410])
def test_a_file_that_ends_early_is_refused(old_file, lost):
    path = old_file({"weight": torch.ones(100)})
    path.write_bytes(path.read_bytes()[:-lost])
    with pytest.raises(PgrlError, match="damaged"):
        read_state_dict(path)
