"""Writing flags.npz, and reading it back for the run's model."""

from pathlib import Path
from typing import Any

import numpy as np

from ..array_files import read_arrays, write_arrays
from ..errors import PgrlError
from ..networks.flags import Familiarity, Flagger, Flags


def write_flags(path: Path, flagger: Flagger) -> None:
    """Write the arrays of both kinds of flag side by side."""
    write_arrays(path, {name: array for part in flagger if part for name, array in part._asdict().items()})


def flags_unfamiliar(path: Path) -> bool:
    """Return whether the file exists, and holds the measure for `unfamiliar`."""
    return path.exists() and set(Familiarity._fields) <= read_arrays(path).keys()


def read_flags(path: Path, model: Any) -> Flagger:
    """Return the flags in the file, after checking that they fit the model."""
    from ..networks.network import FEATURE_LAYER

    arrays = read_arrays(path)
    kinds = [kind for kind in (Flags, Familiarity) if arrays.keys() & kind._fields]
    names = [name for kind in kinds for name in kind._fields]
    if fault := _fault_in(arrays, names, model.get_layer(FEATURE_LAYER).output_shape[-1], model.output_shape[-1]):
        raise PgrlError(
            f"{path} is damaged, or belongs to another run: {fault}. Restore it, or delete it to go without flags."
        )
    heads = Flags(*map(arrays.__getitem__, Flags._fields)) if Flags in kinds else None
    return Flagger(heads, Familiarity(*map(arrays.__getitem__, Familiarity._fields)) if Familiarity in kinds else None)


def _fault_in(arrays: dict[str, np.ndarray], names: list[str], width: int, classes: int) -> str | None:
    if missing := [name for name in names if name not in arrays]:
        return f"it has no {missing[0]}"
    count = np.size(arrays.get("groups", ()))
    axes, top = (np.shape(arrays.get(name, ())) for name in ("axes", "anchors"))
    shapes = {"groups": (count,), "labels": (count,), "kernels": (count, width, classes), "biases": (count, classes)}
    shapes |= {"mean": (width,), "scale": (width,), "bars": (2,)}
    shapes |= {"axes": (width, *axes[-1:]), "anchors": (min([width, *top[:1]]), *top[-1:])}
    for name in names:
        array, whole = arrays[name], name in ("groups", "labels")
        if array.shape != shapes[name]:
            return f"its {name} have the shape {array.shape}, but the model needs {shapes[name]}"
        if array.size and (array.dtype.kind not in ("iu" if whole else "f") or not np.isfinite(array).all()):
            return f"its {name} are not all {'whole' if whole else 'finite'} numbers"
    if count and (arrays["groups"].min() < 1 or not np.isin(arrays["labels"], range(classes)).all()):
        return "it names a group or a class that does not exist"
    return None
