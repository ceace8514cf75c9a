import random

import numpy as np
import pytest
import torch

from pgrl_mm.backend import keras
from pgrl_mm.training import process


def draws():
    return random.random(), np.random.rand(), torch.rand(1).item()


def test_generators_go_on_from_where_they_were_even_after_a_failure():
    keras.utils.set_random_seed(5)
    expected = draws()
    keras.utils.set_random_seed(5)
    with pytest.raises(KeyboardInterrupt), process.generators_kept():
        keras.utils.set_random_seed(6)
        raise KeyboardInterrupt
    assert draws() == expected


@pytest.mark.parametrize(("quota", "used"), [(2, 2), (8, 4)])
def test_threads_keep_to_a_quota_and_are_put_back(quota, used, monkeypatch):
    counts = [4]
    monkeypatch.setattr(process, "cpu_count", lambda: quota)
    monkeypatch.setattr(torch, "get_num_threads", lambda: counts[-1])
    monkeypatch.setattr(torch, "set_num_threads", counts.append)
    with process.threads_within_quota():
        assert torch.get_num_threads() == used
    assert torch.get_num_threads() == 4
