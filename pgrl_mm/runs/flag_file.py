"""Reading flags.npz, and checking it against the run's model."""

from pathlib import Path
from typing import Any

import numpy as np

from ..array_files import read_arrays
from ..errors import PgrlError
from ..networks.flags import Flags
from ..networks.network import FEATURE_LAYER


def read_flags(path: Path, model: Any) -> Flags:
    arrays = read_arrays(path)
    width, classes = model.get_layer(FEATURE_LAYER).output_shape[-1], model.output_shape[-1]
    if fault := _fault_in(arrays, width, classes):
        raise PgrlError(
            f"{path} is damaged, or belongs to another run: {fault}. Restore it, or delete it to go without flags."
        )
    return Flags(*(arrays[name] for name in Flags._fields))


def _fault_in(arrays: dict[str, np.ndarray], width: int, classes: int) -> str | None:
    if missing := [name for name in Flags._fields if name not in arrays]:
        return f"it has no {missing[0]}"
    count = arrays["groups"].size
    shapes = {"groups": (count,), "labels": (count,), "kernels": (count, width, classes), "biases": (count, classes)}
    for name, shape in shapes.items():
        array, whole = arrays[name], len(shape) == 1
        if array.shape != shape:
            return f"its {name} have the shape {array.shape}, but the model needs {shape}"
        if count and (array.dtype.kind not in ("iu" if whole else "f") or not np.isfinite(array).all()):
            return f"its {name} are not all {'whole' if whole else 'finite'} numbers"
    if count and (arrays["groups"].min() < 1 or not np.isin(arrays["labels"], range(classes)).all()):
        return "it names a group or a class that does not exist"
    return None
