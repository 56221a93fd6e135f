"""Real arrays that the function writes to, although they cannot hold a traced value.

There are two remedies. After `total += x`, the name `total` is bound to whatever we return, and
that is exact if nothing else refers to the array's memory (`Rebindings`). Otherwise the function
is traced again, with a traced copy in place of every array that it can see (`Adoption`).
"""

import sys
import weakref
from types import FrameType
from typing import Any

import numpy as np

from branchinfo.base.arrays import Indices
from branchinfo.frontends.calls.places import Places
from branchinfo.frontends.tracing.array import Traced
from branchinfo.frontends.tracing.refusals import RealArrayError
from branchinfo.frontends.tracing.tape import Tape


def owner_of(array: np.ndarray) -> np.ndarray:
    """The array whose memory this one is a view of."""
    base: Any = array
    while (base := getattr(base, "base", None)) is not None:
        if isinstance(base, np.ndarray):
            array = base
    return array


def traced_copy(array: np.ndarray, tape: Tape) -> Traced:
    """A real array's values, dtype and layout, in an array that can take traced values."""
    numbers = np.empty_like(array, np.intp, subok=False)
    numbers[...] = tape.record_constants(array)
    return Traced(tape, numbers, array.dtype)


class Rebindings:
    """Watches that each real array which was to take a traced result is freed on that line."""

    def __init__(self, places: Places) -> None:
        self._places = places
        self._alive: dict[object, tuple[weakref.ref[np.ndarray], str]] = {}

    def expect_freed(self, array: np.ndarray) -> None:
        """Note that the line which is running now writes to this array."""
        if not array.flags.writeable:
            raise RealArrayError
        frame: FrameType = sys._getframe(1)
        while frame.f_back and frame.f_globals.get("__package__") == __package__:
            frame = frame.f_back
        key, line = object(), (id(frame), frame.f_lineno)

        def freed(reference: object) -> None:
            now = sys._getframe().f_back
            if now is not None and (id(now), now.f_lineno) == line:
                del self._alive[key]

        self._alive[key] = weakref.ref(owner_of(array), freed), self._places.here()

    def check(self) -> None:
        """Raise an error if another name or view could have read one of the arrays."""
        for _, place in self._alive.values():
            raise RealArrayError(place)


class Adoption:
    """Traced copies of real arrays, which share memory wherever the originals do."""

    def __init__(self, tape: Tape) -> None:
        self._tape = tape
        # By the owner's id, so each entry holds the owner too.
        self._memory: dict[int, tuple[np.ndarray, Indices]] = {}

    def adopt(self, array: np.ndarray) -> Any:
        """The copy of an array that outlives the call."""
        if array.dtype.kind not in "biuf":
            return array.copy() if array.dtype == object else array
        owner = owner_of(array)
        width = array.itemsize
        if owner.dtype != array.dtype or not owner.flags.forc or not array.size:
            copy = traced_copy(array, self._tape)
            copy.numbers.flags.writeable = False  # Its aliases, if any, would not see a write.
            return copy
        if id(owner) not in self._memory:
            self._memory[id(owner)] = owner, self._tape.record_constants(owner.ravel("K"))
        memory = self._memory[id(owner)][1]
        offset, *strides = (
            distance // width * memory.itemsize
            for distance in (array.ctypes.data - owner.ctypes.data, *array.strides)
        )
        numbers = np.ndarray(array.shape, np.intp, memory, offset, strides)
        numbers.flags.writeable = array.flags.writeable
        return Traced(self._tape, numbers, array.dtype)

    def adopt_result(self, result: Any, arguments: tuple[Any, ...]) -> Any:
        """The copy of what a NumPy function returned, unless that is a view of a real argument."""
        if type(result) in (list, tuple):
            return type(result)(self.adopt_result(part, arguments) for part in result)
        is_new = type(result) is np.ndarray and not any(
            isinstance(a, np.ndarray) and np.may_share_memory(a, result) for a in arguments
        )
        return self.adopt(result) if is_new and result.dtype.kind in "biuf" else result
