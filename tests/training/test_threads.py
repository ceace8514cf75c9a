import pytest
import torch

from pgrl_mm.training import threads


@pytest.mark.parametrize(
    ("most", "cores", "others", "expected"),
    [(2, 2, 0.0, 2), (2, 2, 0.3, 2), (2, 2, 0.7, 1), (2, 2, 2.0, 1), (8, 16, 3.0, 8), (8, 8, 3.0, 5)],
)
def test_only_free_cores_get_a_thread(most, cores, others, expected):
    assert threads.threads_for(most, cores, others) == expected


@pytest.fixture
def machine(monkeypatch):
    """Four cores, whose load the test sets. Returns a function that lets one second pass."""
    state = {"clock": 0.0, "busy": 0.0, "threads": 4}
    monkeypatch.setattr(threads, "_sample", lambda: (state["clock"], state["busy"], 0.0))
    monkeypatch.setattr(threads, "_WINDOW", -1e12)
    monkeypatch.setattr(threads, "_allowed_cores", lambda: {0, 1, 2, 3})
    monkeypatch.setattr(threads, "cpu_count", lambda: 4)
    monkeypatch.setattr(torch, "get_num_threads", lambda: state["threads"])
    monkeypatch.setattr(torch, "set_num_threads", lambda count: state.update(threads=count))

    def second(governor, load):
        state.update(clock=state["clock"] + 1, busy=state["busy"] + load)
        governor.adjust()
        return state["threads"]

    return second


def test_a_lasting_load_changes_the_threads_and_a_blip_does_not(machine, monkeypatch):
    monkeypatch.delenv("OMP_NUM_THREADS", raising=False)
    governor = threads.Threads()
    assert [machine(governor, load) for load in (0, 3, 0, 2, 2, 0, 0, 3, 3)] == [4, 4, 4, 4, 2, 2, 4, 4, 1]
    governor.restore()
    assert torch.get_num_threads() == 4


def test_the_users_own_count_is_kept(machine, monkeypatch):
    monkeypatch.setenv("OMP_NUM_THREADS", "4")
    governor = threads.Threads()
    assert [machine(governor, 4) for _ in range(3)] == [4] * 3
