"""The array types used throughout, and the checks of vectors that come from outside."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from branchinfo.base.errors import ModelError
from branchinfo.base.scipy_internals import with_entries as with_entries

Array = NDArray[np.float64]
Indices = NDArray[np.intp]
Mask = NDArray[np.bool_]

EPSILON = float(np.finfo(float).eps)
#: Numbers beyond these are taken for zero and for infinity, so that their products stay finite.
TINY, HUGE = 1e-100, 1e100
#: The greatest number whose square is safely finite.
SQUARABLE = 1e150
#: The least relative change that rounding does not hide.
RESOLVED = 2e-16


def in_size(matrix: Any) -> Any:
    """Return a compressed sparse matrix with the sizes of its entries."""
    return with_entries(matrix, np.abs(matrix.data))


def as_vector(values: Any, name: str, size: int | None = None, *, finite: bool = True) -> Array:
    """Copy a number, list, array or CasADi DM into a 1-D float array, or say what is wrong."""
    vector = flat(values, name)
    if size is not None and vector.size != size:
        raise ModelError(f"{name} has size {vector.size}, but the model needs size {size}.")
    is_good = np.isfinite(vector) if finite else vector == vector
    if np.count_nonzero(is_good) < vector.size:
        bad = is_good.argmin()
        raise ModelError(f"{name} is not finite: {name}[{bad}] is {vector[bad]}.")
    return vector


def flat(values: Any, name: str) -> Array:
    """Return a 1-D float copy as `as_vector` does, whatever its size and its entries."""
    if type(values) is np.ndarray and values.dtype == float:
        return values.flatten("F")
    if type(values).__name__ == "DM" and values.is_dense():
        return np.fromiter(values.nonzeros(), float)
    try:
        array = np.asarray(values.full() if hasattr(values, "full") else values)
        if not np.iscomplexobj(array):
            return np.array(array, dtype=float).ravel(order="F")
    except (TypeError, ValueError) as error:
        raise ModelError(f"{name} must be an array of numbers: {error}") from error
    raise ModelError(f"{name} is complex; only real values are supported.")


def spread(values: Any, name: str, size: int) -> Array:
    """Return a vector of this size, where one number holds for every entry."""
    vector = as_vector(values, name, finite=False)
    if vector.size == size:
        return vector
    return (
        np.full(size, vector[0])
        if vector.size == 1
        else as_vector(vector, name, size, finite=False)
    )


def is_usable(gradient: Array) -> bool:
    """Return whether a gradient is finite, and its square too."""
    return bool(np.abs(gradient).max() < SQUARABLE)


def usual_units(x: Array) -> Array:
    """Return each entry's size, or 1 if that is more. Relative distances are in these units."""
    return np.maximum(np.abs(x), 1.0)
