"""What cannot be traced, and what to write instead."""

import linecache
from collections.abc import Iterable
from types import FrameType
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
MASKING = (
    "With masked entries, only entrywise operations, indexing and reductions such as sum and max "
    "can be traced, and none in place. Take .compressed() or .filled(value) first."
)
_LIBRARIES = ("branchinfo", "numpy", "scipy", "casadi")
_ORDERING = "Write it with np.max, np.min, np.maximum, np.minimum or np.where."
_ADVICE = dict.fromkeys(
    ("sort", "argsort", "argmax", "argmin", "median", "partition", "percentile", "quantile"),
    _ORDERING,
)


class UntraceableError(TypeError):
    """Something has no place in a graph. The message says what to write instead."""


class RealArrayError(UntraceableError):
    """A value that depends on x is written to a real array. `place` is the line, if it is past."""

    def __init__(self, place: str = "") -> None:
        super().__init__(
            "A value that depends on x is written in place to an array that the trace cannot "
            "follow. Write `a = a + b` for `a += b`, or make the array with np.zeros_like(x)."
        )
        self.place = place


def place_of(frames: Iterable[tuple[FrameType, int]]) -> str:
    """The user's last line among these frames and line numbers, as the end of a sentence."""
    for frame, number in reversed(list(frames)):
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES:
            path = frame.f_code.co_filename
            text = linecache.getline(path, number, frame.f_globals).strip()
            return f', in "{path}", line {number}' + (f":\n    {text}" if text else "")
    return ""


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
