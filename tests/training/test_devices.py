import pytest
import torch

from pgrl_mm import PgrlError
from pgrl_mm.training import devices


@pytest.mark.parametrize(("kind", "reason"), [("cuda", "CUDA devices for only 1"), ("mps", "on MPS")])
def test_processes_that_cannot_share_the_accelerator_use_the_cpu_or_say_why(kind, reason, monkeypatch, caplog):
    monkeypatch.setattr(torch.cuda, "is_available", lambda: kind == "cuda")
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 1)
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: kind == "mps")
    for name in ("WORLD_SIZE", "LOCAL_WORLD_SIZE"):
        monkeypatch.setenv(name, "2")
    assert devices.choose_device("auto").type == "cpu"
    assert reason in caplog.text
    with pytest.raises(PgrlError, match=f"{reason}.*--device cpu"):
        devices.choose_device(kind)


@pytest.mark.parametrize(
    ("asked", "native", "chosen"),
    [("auto", True, "bfloat16"), ("auto", False, "float32"), ("float32", True, "float32")],
)
def test_bfloat16_is_chosen_only_where_it_is_native(asked, native, chosen, monkeypatch):
    monkeypatch.setattr(devices, "_processor_has_bfloat16", lambda: native)
    assert devices.choose_precision(asked, torch.device("cpu")) == chosen
