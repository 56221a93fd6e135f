"""Read what CasADi has no call for from a function's serialised form.

CasADi labels every field when it is asked to debug.
"""

import struct

import casadi as ca
import numpy as np


def fields_of(function: ca.Function) -> bytes:
    """CasADi writes each byte as two letters from "a", the lower four bits first."""
    halves = np.frombuffer(function.serialize({"debug": True}).encode(), np.uint8) - ord("a")
    return (halves[::2] + 16 * halves[1::2]).astype(np.uint8).tobytes()


def vector_in(fields: bytes, label: bytes, dtype: str) -> np.ndarray | None:
    """A vector of 8-byte numbers, each of which follows a letter that tells its type."""
    _, found, rest = fields.partition(label + b"VJ")
    if not found:
        return None
    (count,) = struct.unpack_from("<q", rest)
    return np.frombuffer(rest, [("letter", "u1"), ("value", dtype)], count, 8)["value"].copy()
