"""Read a linear table's knots and values from its serialised form. No other file parses that.

CasADi has no call that gives them: `info()` is empty, and values at chosen points do not reveal
the knots. It labels every field when it is asked to debug. `tests/encoding/test_serialised.py`
fails if the labels or the layout change.
"""

import struct

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array


def table_of(function: ca.Function) -> tuple[list[Array], Array] | None:
    """Return an `interpolant`'s knots by axis and its flat values, or None if they are missing."""
    fields = _bytes_of(function)
    knots = _vector_in(fields, b"Interpolant::grid", "<f8")
    ends = _vector_in(fields, b"Interpolant::offset", "<i8")
    values = _vector_in(fields, b"Interpolant::values", "<f8")
    if knots is None or ends is None or values is None:
        return None
    return np.split(knots, ends[1:-1]), values


def _bytes_of(function: ca.Function) -> bytes:
    """Return the serialised bytes. CasADi writes each as two letters, the lower four bits first."""
    halves = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    return (halves[::2] + 16 * halves[1::2]).astype(np.uint8).tobytes()


def _vector_in(fields: bytes, label: bytes, dtype: str) -> np.ndarray | None:
    """Return a vector of 8-byte numbers, each of which follows a letter that tells its type."""
    _, found, rest = fields.partition(label + b"VJ")
    if not found:
        return None
    (count,) = struct.unpack_from("<q", rest)
    return np.frombuffer(rest, [("letter", "u1"), ("value", dtype)], count, 8)["value"].copy()
