import pytest
import torch

from pgrl_mm import PgrlError
from pgrl_mm.files import write_json
from pgrl_mm.settings import Settings
from pgrl_mm.training import devices
from pgrl_mm.workflows.configure import settings_for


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


@pytest.mark.parametrize(
    ("native", "asked", "chosen", "notice"),
    [
        (True, None, "bfloat16", ""),
        (False, None, "float32", "goes on in float32"),
        (False, "bfloat16", "bfloat16", "emulates"),
    ],
)
def test_a_bfloat16_run_is_resumed_as_the_hardware_allows(native, asked, chosen, notice, tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(devices, "_processor_has_bfloat16", lambda: native)
    settings = Settings(precision="bfloat16", device="cpu").model_dump()
    write_json(tmp_path / "run.json", {"format_version": 3, "settings": settings, "classes": [], "input": {}})
    resumed = settings_for(tmp_path, None, True, {"precision": asked})
    assert devices.choose_precision(resumed.precision, torch.device("cpu")) == chosen
    assert notice in caplog.text if notice else not caplog.text
