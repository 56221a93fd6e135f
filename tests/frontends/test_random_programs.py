"""Random NumPy programs with views, aliases, writes and casts trace to NumPy's own values.

A program grows by one statement at a time, and a statement that NumPy rejects is left out. All
numbers are small binary fractions, so the arithmetic is exact even in float32, and the trace must
be too. No refusal passes. The environment variable BRANCHINFO_CASES sets the number of programs.
"""

import os
import re
import warnings

import numpy as np
from hypothesis import HealthCheck, given, note, seed, settings
from hypothesis import strategies as st

from models import graph_of

CASES = int(os.environ.get("BRANCHINFO_CASES", 150))
START, *POINTS = np.random.default_rng(0).integers(-12, 13, (4, 6)) / 4

ALLOCATED = """
np.zeros(6); np.ones((2, 3)); np.full((3, 2), 1.5, order="F"); np.zeros(6, int); np.ones(6, bool)
np.eye(3); np.array([1.0, -2, 3]); np.zeros(()); np.zeros_like(A); np.ones_like(A, dtype=TYPE)
np.full_like(A, 2.5); np.full_like(A, B.max())
"""
VIEWS = """
A; A.ravel(); np.ravel(A, "K"); A.reshape(2, 3); np.reshape(A, (3, 2), order="F"); A.reshape(-1)
A.T; np.transpose(A); A[::-1]; A[1:]; A[::2]; A[..., :3]; A[..., 0]; A[None]; A.real; np.real(A)
A.view(); np.asarray(A); np.asarray(A, TYPE); np.ascontiguousarray(A); np.split(A, 2)[1]
np.flip(A); A.squeeze(); np.atleast_2d(A); A.swapaxes(0, -1); A.diagonal()
A.astype(TYPE); A.astype(TYPE, copy=False); A.copy(); np.copy(A); A.flatten(); np.array(A, TYPE)
A[[0, 0, 1]]; A.flat[1:4]; A.conj()
"""
COMPUTED = """
np.arange(6.0); DATA.copy(); 2 * DATA; np.einsum("ii->i", A); np.einsum("ij->ji", A)
A + B; A - B; A * B; A + 1; A * 0.5; A / 2; A // 2; A % 2; A**2; -A; abs(A); A @ B; A + B.sum()
A > B; A <= 0.5; A == B; ~A; (A > 0) & (B < 1); (A > 0) ^ (B > 0); (A > 0) + (B > 0)
(A > 0).astype(TYPE) | (B > 0); (A > 0).astype(TYPE) + (B > -1).astype(TYPE)
np.maximum(A, B); np.where(A > 0, A, B); np.where(MASK, A, B); np.clip(A, -1, 2); np.sign(A)
np.add(A, B, dtype=TYPE, casting="unsafe"); A.sum(0); A.sum(-1, TYPE); A.max(0); A.any(0)
A.sum(where=B > 0); np.sum(A, -1, where=MASK, initial=1.5); A.max(where=B > 0, initial=-1)
A.prod(-1, where=MASK); A.all(where=MASK); A.cumsum(); np.cumsum(A, 0, TYPE); np.diff(A)
np.concatenate([A, B])[::2]; np.stack([A, B]).T; np.insert(A, 1, B.min()); np.pad(A, 1)[1:]
np.array([A.max(), 1, B.min()]); np.triu(A); np.diag(A)
sum(A); max(A.ravel()); np.outer(A, B)[:2, :3]
"""
#: These hand their target to NumPy, so that it may be any array.
WRITES = """
A += B; A -= B; A *= B; A += 1; A *= 2; A /= 2; A += B.sum()
np.add(A, B, out=A); np.multiply(B, 2, A); np.subtract(B, C, out=A, casting="unsafe")
np.add(B, C, out=A, where=MASK); np.negative(B, out=A, where=C > 0); np.greater(B, C, out=A)
np.maximum(A, B.min(), out=(A,), where=A < 1); np.clip(B, -1, 1, out=A); np.clip(A, 0, 1, A)
np.sum(B, 0, A.dtype, out=A); np.max(B.astype(A.dtype), -1, A)
np.cumsum(B, None, A.dtype, A.reshape(B.size)); np.matmul(B, C, out=A)
np.logical_or(A, B > 0, out=A)
np.take(B.astype(A.dtype), [2, 0, 1], out=A); np.copyto(A, B, "unsafe"); np.put(A[:], [0, -1], B)
np.copyto(A, B.max(), where=C > 0); np.copyto(A, -B, where=MASK); np.putmask(A, C > 0, B)
np.place(A, MASK, B); np.place(A, B > 0, 2); np.fill_diagonal(A, B.max())
np.add.at(np.positive(A, A), [0, 1, 0], B.max()); np.maximum.at(np.abs(A, A), [1, 1], B.ravel()[:2])
np.subtract.at(np.negative(A, A), [0, 0, 1], B.ravel()[:3])
"""
#: A real array cannot take these, so the target is one that docs/numpy.md says can be filled.
ASSIGNMENTS = """
A[0] = B.ravel()[-1]; A[...] = B; A[::-1] = A; A[1:] = A[:-1]; A[MASK] = B.min(); A[0] = 2.5
A[B > 0] = C.max(); A[[0, 0, 1]] += B.max(); A[1:] *= 2; A.ravel()[0] = 0; A.T[-1] = B.sum()
A.flat[1] = B.max(); A.flat = B; A.fill(B.min()); A.put([1], B); A.clip(0, out=A)
A.real = -B; A.reshape(-1)[::2] = B.max(); np.asarray(A)[-1] = 1
"""
KINDS = {
    kind: kind.replace("\n", "; ").strip("; ").split("; ")
    for kind in (ALLOCATED, VIEWS, COMPUTED, WRITES, ASSIGNMENTS)
}
TYPES = ["float", "int", "bool", "np.float32", "np.int8"]
#: Two views of one buffer that outlives the call. It is set first, as a function has no memory.
BUFFERS = ["BUFFER[:] = 1", "v1 = BUFFER", "v2 = STORE['rows']"]


def compiled(lines, names):
    buffer = np.zeros(6)
    space = {
        "np": np,
        "DATA": np.arange(6.0).reshape(2, 3),
        "MASK": np.array([True, False, True]),
        "BUFFER": buffer,
        "STORE": {"rows": buffer.reshape(2, 3)},
    }
    exec("\n    ".join(["def f(v0):", *lines, f"return [{', '.join(names)}]"]), space)
    return space["f"]


def exact_values(lines, names):
    """The variables at each point, or None if NumPy objects or the numbers grow too long."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("error")
            runs = [
                [np.array(value, float) for value in compiled(lines, names)(point.copy())]
                for point in (START, *POINTS)
            ]
    except (ValueError, TypeError, IndexError, AttributeError, OverflowError, Warning):
        return None
    arrays = [array for run in runs for array in run]
    is_short = all(
        0 < a.size <= 12 and abs(a).max() <= 64 and not (a * 64 % 1).any() for a in arrays
    )
    return runs if is_short else None


def program(choices, with_buffers):
    lines, names = (list(BUFFERS), ["v0", "v1", "v2"]) if with_buffers else ([], ["v0"])
    fillable = list(names)
    for choice in choices:
        rng = np.random.default_rng(choice)
        for _ in range(5):  # attempts
            kind = list(KINDS)[rng.choice(5, p=[0.1, 0.25, 0.25, 0.25, 0.15])]
            line, a = (
                rng.choice(KINDS[kind]),
                rng.choice(fillable if kind is ASSIGNMENTS else names),
            )
            words = {
                "A": a,
                "B": rng.choice(names),
                "C": rng.choice(names),
                "TYPE": rng.choice(TYPES),
            }
            line = re.sub(r"\b(A|B|C|TYPE)\b", lambda match, words=words: words[match[0]], line)
            new = [] if kind in (WRITES, ASSIGNMENTS) else [f"v{len(names)}"]
            line = " = ".join([*new, line])
            runs = exact_values([*lines, line], names + new)
            if runs:
                lines, names = [*lines, line], names + new
                varies = any((run[-1] != runs[0][-1]).any() for run in runs)
                is_traced = (kind is ALLOCATED and "like" not in line) or (
                    kind is VIEWS and a in fillable
                )
                is_traced |= with_buffers and runs[0][names.index(a)].ndim > 0
                if runs[0][-1].ndim and (is_traced or varies):
                    fillable += new
                break
    return lines, names


@seed(0)
@settings(max_examples=CASES, deadline=None, database=None, suppress_health_check=list(HealthCheck))
@given(st.lists(st.integers(0, 2**32), min_size=4, max_size=14, unique=True), st.booleans())
def test_a_random_program_traces_to_its_own_values(choices, with_buffers):
    lines, names = program(choices, with_buffers)
    note("\n".join(lines))
    variables = compiled(lines, names)

    def function(x):
        return np.concatenate([np.ravel(value) for value in variables(x)])

    graph = graph_of(function, START)
    for point in POINTS:
        np.testing.assert_array_equal(graph(point), function(point.copy()))
