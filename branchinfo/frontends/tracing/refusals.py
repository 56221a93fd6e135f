"""What cannot be traced, and what to write instead."""

from typing import Any

import numpy as np

from branchinfo.encoding.sizes import MOST_ENTRIES, MOST_VECTORS
from branchinfo.frontends.calls.exits import Abandoned
from branchinfo.frontends.calls.places import Places

BRANCHING = (
    "A graph is faster. Write np.where(condition, a, b) for `if`, np.maximum(a, b) or "
    "np.minimum(a, b) for the greater or the lesser, np.sort for sorted, and & and | for `and` "
    "and `or`, on whole arrays."
)
CONVERSION = (
    "A value that depends on x cannot become a Python number or go into an array of floats. "
    "Make an array that is to be filled with np.zeros_like(x, shape=...), and use np.interp for "
    "a table."
)
INDEXING = (
    "In a graph, an index can depend on x only as a mask, or as in y[np.argmax(y)]. "
    "Write np.where(condition, a, b), or np.interp for a table."
)
MASKING = (
    "With masked entries, only entrywise operations, indexing and reductions such as sum and max "
    "can be traced, and none in place. Take .compressed() or .filled(value) first."
)
_LISTED = "the functions that docs/numpy.md lists"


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


class BranchingError(UntraceableError):
    """The function has too many paths for a trace of each."""

    def __init__(self) -> None:
        super().__init__(BRANCHING)


class ScalarLoop(Abandoned):
    """Ends a trace that works number by number."""


class TooLargeError(UntraceableError):
    """The function does more work than a graph may hold."""

    def __init__(self) -> None:
        super().__init__(
            f"A graph has at most {MOST_VECTORS:,} operations and {MOST_ENTRIES:,} entries. "
            'Work on whole arrays, or pass encoding="black box" to save the reading.'
        )


def refusal(name: str) -> UntraceableError:
    """The error for a function that cannot be traced."""
    return UntraceableError(f"{name} cannot be traced. If it can be written with {_LISTED}, do so.")


def explanation(error: BaseException, places: Places) -> str:
    """The user's line at which a trace failed and what to write there, as the end of a sentence."""
    cause: BaseException | None = error
    while cause is not None and not isinstance(cause, UntraceableError):  # NumPy may wrap ours.
        cause = cause.__cause__ or cause.__context__
    if (library := places.library_in(error)) and not isinstance(cause, BranchingError):
        advice = (
            f"This use of {library} cannot be traced. Its formula in {_LISTED} would be faster."
        )
    elif cause is None:
        advice = f"{type(error).__name__}: {error}\nIt would be faster if written in {_LISTED}."
    else:
        advice = str(cause)
    return f"{places.of_error(error) or '.'}\n{advice}"


def require_real(dtype: Any) -> None:
    """Refuse a complex type."""
    if dtype is not None and np.dtype(dtype).kind == "c":
        raise UntraceableError(
            "An array of complex dtype cannot be filled with values that depend on x. Make it by "
            "arithmetic on whole arrays, as in a + 1j * b."
        )
