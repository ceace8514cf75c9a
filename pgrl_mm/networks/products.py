"""Large matrix products at inference. On AMD's processors, NumPy's library is much faster than torch's MKL."""

import platform
from functools import cache
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

_FEWEST_ROWS = 256


def linear(x: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    """As torch's function of that name."""
    if not _suits_numpy(x, weight):
        return F.linear(x, weight, bias)
    product = torch.from_numpy(x.detach().reshape(-1, x.shape[-1]).numpy() @ weight.detach().numpy().T)
    return (product if bias is None else product.add_(bias)).view(*x.shape[:-1], -1)


def numpy_is_faster_for(x: Tensor) -> bool:
    if torch.is_grad_enabled() or torch.compiler.is_exporting() or torch.jit.is_tracing():
        return False
    return x.is_cpu and x.dtype == torch.float32 and not torch.is_autocast_enabled("cpu") and _mkl_on_amd()


def _suits_numpy(x: Tensor, weight: Tensor) -> bool:
    # With several threads, the two libraries' pools would wait for each other's cores.
    alone = numpy_is_faster_for(x) and torch.get_num_threads() == 1
    return alone and weight.dtype == x.dtype and x.numel() >= _FEWEST_ROWS * x.shape[-1]


@cache
def _mkl_on_amd() -> bool:
    listing = Path("/proc/cpuinfo")
    name = listing.read_text("utf-8", "ignore")[:200] if listing.exists() else platform.processor()
    return torch.backends.mkl.is_available() and "AuthenticAMD" in name
