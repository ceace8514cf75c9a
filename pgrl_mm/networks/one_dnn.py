"""oneDNN's kernels for inference on a processor. They do several steps in one pass over memory, without gradients."""

import math
from collections.abc import Callable, Iterable
from functools import cache
from typing import Any, Generic, TypeVar

import torch
import torch.nn.functional as F
from torch import Tensor

_OPS = torch.ops.mkldnn
T = TypeVar("T")


def computing_type() -> torch.dtype:
    return torch.get_autocast_dtype("cpu") if torch.is_autocast_enabled("cpu") else torch.float32


def suits(x: Tensor) -> bool:
    return x.is_cpu and not x.requires_grad and _is_available(computing_type())


@cache
def _is_available(dtype: torch.dtype) -> bool:
    """Only on x86, where it was measured and compared."""
    needed = ("_convolution_pointwise", "_linear_pointwise", "_reorder_linear_weight")
    if not (torch.backends.cpu.get_cpu_capability().startswith("AVX") and all(hasattr(_OPS, op) for op in needed)):
        return False
    return dtype == torch.float32 or (dtype == torch.bfloat16 and _OPS._is_mkldnn_bf16_supported())  # noqa: SLF001


def convolve(relu: Any, maps: Tensor, weight: Tensor, bias: Tensor, strides: Any, padding: Any, groups: int) -> Tensor:
    after = ("hardtanh", [0.0, math.inf if relu.max_value is None else float(relu.max_value)]) if relu else ("none", [])
    operands = (tensor.to(computing_type()) for tensor in (maps, weight, bias))
    return _OPS._convolution_pointwise(*operands, padding, strides, (1, 1), groups, *after, "")  # noqa: SLF001


def has_avx512() -> bool:
    """Without it, torch's own product and fused attention are the faster ones, and oneDNN's GELU is far slower."""
    return torch.backends.cpu.get_cpu_capability() == "AVX512"


def packed(kernel: Tensor, bias: Tensor | None) -> tuple[Tensor, Tensor | None]:
    """A Keras kernel in the layout that `linear` reads fastest, and both in the computing type."""
    weight = kernel.T.to(computing_type()).contiguous()
    weight = _OPS._reorder_linear_weight(weight) if has_avx512() else weight  # noqa: SLF001
    return weight, None if bias is None else bias.to(computing_type())


def linear(x: Tensor, weights: tuple[Tensor, Tensor | None], gelu: bool = False) -> Tensor:
    x = x.to(computing_type())
    if not weights[0].is_mkldnn:
        product = F.linear(x, *weights)
        return torch.ops.aten.gelu_(product) if gelu else product
    after, approximation = ("gelu", "none") if gelu else ("none", "")
    return _OPS._linear_pointwise(x, *weights, after, [], approximation)  # noqa: SLF001


def versions(tensors: Iterable[Tensor]) -> list[int]:
    """These change when a tensor is written to, as by `set_weights`."""
    return [0 if tensor.is_inference() else tensor._version for tensor in tensors]  # noqa: SLF001


class Derived(Generic[T]):
    """What `compute` makes of some variables. It is made again when they change, or the computing type does."""

    def __init__(self, variables: Iterable[Any], compute: Callable[[], T]) -> None:
        self._sources, self._compute = [variable.value for variable in variables], compute
        self._key: tuple[list[int], torch.dtype] | None = None

    def __call__(self) -> T:
        if self._key != (key := (versions(self._sources), computing_type())):
            with torch.inference_mode(False), torch.no_grad():
                self._value, self._key = self._compute(), key
        return self._value
