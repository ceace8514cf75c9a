import os
from argparse import Namespace
from pathlib import Path

import numpy as np
import pytest
import torch
from safetensors.torch import save, save_file

from pgrl_mm import PgrlError
from pgrl_mm.networks.image.efficientnet import imagenet_weights
from pgrl_mm.networks.state_dicts import read_state_dict

STATE = {"conv.weight": torch.arange(6.0).view(2, 3), "module_count": torch.tensor(3), "half": torch.ones(2).bfloat16()}
OTHER = {"weight": torch.zeros(1)}


def saved(content):
    torch.save(content, "weights.pt")
    return Path("weights.pt")


FORMATS = [(save_file, "model.safetensors"), (torch.save, "model.pth"), (torch.save, "model")]


@pytest.mark.parametrize(("write", "name"), FORMATS)
def test_both_formats_are_read(write, name):
    write(STATE, name)
    torch.testing.assert_close(read_state_dict(Path(name)), STATE)


@pytest.mark.parametrize("prefix", ["module.", "_orig_mod.", "module._orig_mod."])
@pytest.mark.parametrize(("write", "file"), FORMATS)
def test_the_prefixes_of_wrappers_are_dropped(write, file, prefix):
    write({prefix + name: value for name, value in STATE.items()}, file)
    torch.testing.assert_close(read_state_dict(Path(file)), STATE)


def test_the_packaged_weights_are_read_from_torchs_old_format():
    assert imagenet_weights()["_conv_stem.weight"].shape == (32, 3, 3, 3)


@pytest.mark.parametrize(
    "checkpoint",
    [
        {"model_state_dict": STATE, "ema": OTHER, "loss": torch.tensor(0.1)},
        {"model": {"depth": 18}, "state_dict": STATE},
        {"model": {"state_dict": STATE, "name": "mine"}},
        {"net": STATE, "optimizer": {"state": {0: OTHER}, "param_groups": [{"lr": 0.1}]}},
    ],
)
def test_checkpoints_are_read_as_training_scripts_write_them(checkpoint):
    torch.testing.assert_close(read_state_dict(saved(checkpoint)), STATE)


@pytest.mark.parametrize("hide", [lambda trap: trap, lambda trap: Namespace(x=trap), lambda trap: np.array([trap])])
@pytest.mark.parametrize(("digest", "message"), [(None, "could run code"), ("0" * 64, "SHA-256 differs")])
def test_code_beside_the_weights_is_not_run(hide, digest, message):
    class Trap:
        def __reduce__(self):
            return os.mkdir, ("ran",)

    with pytest.raises(PgrlError, match=message):
        read_state_dict(saved({"model": STATE, "args": hide(Trap())}), digest)
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ({"teacher": STATE, "student": OTHER}, "holds no state dict"),
        ({"model": {"weight": [1, 2]}}, "holds no state dict"),
        ({"optimizer": {"state": {0: OTHER}}}, "holds no state dict"),
    ],
)
def test_a_checkpoint_without_one_clear_state_dict_is_refused(content, message):
    with pytest.raises(PgrlError, match=message):
        read_state_dict(saved(content))


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (None, r"Cannot read the weights model.safetensors.*No such file.*The cure\."),
        (b"", r"is damaged.*The cure\."),
        (b"<!doctype html><title>Sign in</title>", "is damaged"),
        (save(STATE)[:-1], "is damaged"),
        (save(STATE)[:20], "is damaged"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
    ],
    ids=["missing", "empty", "a page", "short", "half a header", "a pointer"],
)
def test_a_missing_or_damaged_file_is_explained(content, message):
    if content is not None:
        Path("model.safetensors").write_bytes(content)
    with pytest.raises(PgrlError, match=message):
        read_state_dict(Path("model.safetensors"), cure="The cure.")
