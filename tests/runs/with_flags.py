"""Stored runs with flags whose outcome is known."""

import shutil

import numpy as np

import pgrl_mm
from pgrl_mm.array_files import write_arrays
from pgrl_mm.backend import keras
from pgrl_mm.networks.flags import Flags


def flags_that_split_a_class(model, raw):
    """Group 2's head disowns half of the answers of class 1 among `raw`, and group 5's all that it is asked about.

    Also returns each input's flag, worked out by Keras alone.
    """
    seen, backbone = [], model.get_layer("backbone")
    backbone.register_forward_hook(lambda _, __, output: seen.append(keras.ops.convert_to_numpy(output)))
    answers, (features,) = model.predict(raw, batch_size=len(raw), verbose=0).argmax(axis=1), seen
    backbone._forward_hooks.clear()
    column = features[answers == 1].std(axis=0).argmax()
    ordered = np.sort(features[answers == 1, column])
    limit = ordered[len(ordered) // 2 - 1 : len(ordered) // 2 + 1].mean()
    kernels, biases = np.zeros((2, features.shape[1], 3), np.float32), np.float32([[-limit, 0, -1], [1, 0, 0]])
    kernels[0, column, 0] = 1
    expected = np.where(answers == 1, np.where(features[:, column] > limit, 2, 5), 0)
    assert set(expected) == {0, 2, 5}
    return Flags(np.array([2, 5]), np.array([1, 1]), kernels, biases), expected


def copy_with_flags(run, raw, folder="flagged"):
    copy = pgrl_mm.load(shutil.copytree(run.path, folder))
    flags, expected = flags_that_split_a_class(copy.model, raw)
    write_arrays(copy.path / "flags.npz", flags._asdict())
    return copy, expected
