"""What cannot be traced, and what to write instead."""

from typing import Any

import numpy as np

BRANCHING = (
    "Python cannot branch on a value that depends on x, as only one arm would be traced. "
    "Write np.where(condition, a, b) for `if`, np.maximum(a, b) or np.minimum(a, b) for max or "
    "min, & and | for `and` and `or`, and np.stack([a, b]) for np.array([a, b])."
)
CONVERSION = (
    "A value that depends on x cannot become a Python number or go into an array of floats. "
    "Use np.exp for math.exp and so on; make an array that is to be filled with "
    "np.zeros_like(x, shape=...), or collect a list and np.stack it."
)
INDEXING = "An index cannot depend on x. For y[mask], write np.where(mask, y, 0)."
_ORDERING = "Write it with np.max, np.min, np.maximum, np.minimum or np.where."
_ADVICE = dict.fromkeys(
    ("sort", "argsort", "argmax", "argmin", "median", "partition", "percentile", "quantile"),
    _ORDERING,
)


class UntraceableError(TypeError):
    """Something has no place in a graph. The message says what to write instead."""


def refusal(name: str) -> UntraceableError:
    """The error for a function that cannot be traced."""
    advice = _ADVICE.get(name, "Write it with the functions that docs/numpy.md lists.")
    return UntraceableError(f"{name} cannot be traced. {advice}")


def require_real(dtype: Any) -> None:
    """Refuse a complex type."""
    if dtype is not None and np.dtype(dtype).kind == "c":
        raise UntraceableError(
            "Complex values are not supported. Work with the real and imaginary parts, "
            "and write np.hypot(real, imaginary) for a modulus."
        )
