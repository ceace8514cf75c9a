"""The format that torch wrote before 1.6. Recent releases refuse it under `weights_only`. This runs no code either."""

import io
import pickle
from collections import OrderedDict
from typing import Any

import torch
from torch import Tensor

MAGIC = pickle.dumps(torch.serialization.MAGIC_NUMBER, protocol=2)
_HEADERS = 3  # the magic number, a version, and the writer's system


def read_old_checkpoint(content: bytes) -> Any:
    """Pickles, of which the last lists the storages, and then each storage's length and values."""
    stream, storages = io.BytesIO(content), dict[str, Tensor]()
    *_, saved, keys = (_TensorsOnly(stream, storages, len(content)).load() for _ in range(_HEADERS + 2))
    for storage in (storages.pop(key) for key in keys):
        if int.from_bytes(stream.read(8), "little") != len(storage):
            raise pickle.UnpicklingError("A storage has the wrong length.")
        if stream.readinto(storage.view(torch.uint8).numpy().data) != storage.nbytes:
            raise pickle.UnpicklingError("The file ends early.")
    if storages:
        raise pickle.UnpicklingError("A storage is missing.")
    return saved


def _tensor(storage: Tensor, offset: int, shape: tuple[int, ...], strides: tuple[int, ...], *_: Any) -> Tensor:
    return torch.as_strided(storage, shape, strides, offset)


_ALLOWED = {
    "collections.OrderedDict": OrderedDict,
    "torch._utils._rebuild_tensor_v2": _tensor,
    "torch._utils._rebuild_parameter": lambda tensor, *_: tensor,
    "torch.HalfStorage": torch.float16,
    "torch.FloatStorage": torch.float32,
    "torch.DoubleStorage": torch.float64,
    "torch.LongStorage": torch.int64,
}


class _TensorsOnly(pickle.Unpickler):
    def __init__(self, stream: io.BytesIO, storages: dict[str, Tensor], file_size: int) -> None:
        super().__init__(stream)
        self._storages, self._file_size = storages, file_size

    def find_class(self, module: str, name: str) -> Any:
        if f"{module}.{name}" not in _ALLOWED:
            raise pickle.UnpicklingError(f"{module}.{name} is no part of a tensor.")
        return _ALLOWED[f"{module}.{name}"]

    def persistent_load(self, identity: Any) -> Tensor:
        _, dtype, key, _, length, view = identity
        if view is not None or length > self._file_size:
            raise pickle.UnpicklingError("A storage does not lie in the file.")
        return self._storages.setdefault(key, torch.empty(length, dtype=dtype))
