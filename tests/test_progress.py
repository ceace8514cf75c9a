from itertools import count

import pytest

from pgrl_mm import progress


@pytest.mark.parametrize(("steps", "expected"), [(100, []), (603, ["It will take about 10 more minutes. Hurry."])])
def test_a_long_pass_is_announced_once(steps, expected, monkeypatch):
    clock, said = count(), []
    monkeypatch.setattr(progress.time, "perf_counter", lambda: next(clock))
    monkeypatch.setattr(progress.log, "warning", said.append)
    forecast = progress.Forecast("It", "Hurry.")
    for done in range(1, steps + 1):
        with forecast.step(steps - done):
            pass
    assert said == expected
