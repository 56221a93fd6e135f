"""Matrix products and solves. A product with a constant matrix stays one node."""

from collections import Counter
from typing import Any

import casadi as ca
import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import linalg, sparse

from branchinfo.encoding.columns import dense_column, reshaped
from branchinfo.encoding.data_products import portable_graphs
from branchinfo.encoding.lifting import LONG_SUM, is_worth_a_link
from branchinfo.frontends.tracing.array import Traced, column_of, operand, tape_of, varies
from branchinfo.frontends.tracing.handlers import Role, handles
from branchinfo.frontends.tracing.refusals import UntraceableError, require_real
from branchinfo.frontends.tracing.tape import (
    DEFINED,
    NONNEGATIVE,
    Column,
    Tape,
    constant_facts,
    constant_matrix,
    shared_facts,
)


def as_matrix(value: Any) -> Column:
    """An operand as a CasADi matrix; a 1-D one is a column."""
    shape = (*value.shape, 1, 1)[:2]
    if not isinstance(value, Traced):
        entries = value.tocsr().data if sparse.issparse(value) else value
        return Column(constant_matrix(value.reshape(shape)), constant_facts(entries) & DEFINED)
    entries, facts = column_of(value.T)
    return Column(reshaped(entries, (shape[0], shape[1])), facts)


def from_matrix(tape: Tape, matrix: ca.MX, facts: int, shape: tuple[int, ...]) -> Traced:
    """A CasADi matrix, which is stored by columns, as an array."""
    return Traced.of(tape, dense_column(matrix), facts, shape[::-1]).T.copy()


def _factor(value: Any) -> Any:
    if not sparse.issparse(value):
        return operand(value)
    require_real(value.dtype)
    return value if value.ndim == 2 else operand(value)


def _is_dense_data(matrix: Any) -> bool:
    return (
        isinstance(matrix, np.ndarray)
        and not portable_graphs.get()
        and is_worth_a_link(matrix.shape, matrix.size, False)
        and int(np.count_nonzero(matrix != 0)) > max(matrix.size / 2, LONG_SUM**2)
    )


@handles(np.matmul)
def _matmul(a: Any, b: Any) -> Any:
    a, b = _factor(a), _factor(b)
    if min(a.ndim, b.ndim) == 0 or a.shape[-1] != b.shape[-min(b.ndim, 2)]:
        raise ValueError(f"The shapes {a.shape} and {b.shape} do not fit in a matrix product.")
    if b.ndim > 2:
        rows = a[..., None] * b[..., None, :, :] if a.ndim > 1 else a[:, None] * b
        return rows.sum(-2)
    if a.ndim > 2:
        return (a.reshape(-1, a.shape[-1]) @ b).reshape(a.shape[:-1] + b.shape[1:])
    if a.ndim == b.ndim == 1:
        left, right = column_of(a), column_of(b)
        facts = shared_facts([left, right]) & (DEFINED | NONNEGATIVE) | NONNEGATIVE * (
            left is right
        )
        return Traced.of(tape_of(a, b), ca.dot(left.expression, right.expression), facts, ())
    if a.ndim == 1:
        a, b = b.T, a
    if b.ndim == 1 and _is_dense_data(a):
        expression, facts = b.tape.product(a, column_of(b))
        return Traced.of(b.tape, expression, facts, a.shape[:1])
    left, right = as_matrix(a), as_matrix(b)
    product, facts = (
        ca.mtimes(left.expression, right.expression),
        shared_facts([left, right]) & DEFINED,
    )
    return from_matrix(tape_of(a, b), product, facts, a.shape[:1] + b.shape[1:])


@handles(np.dot)
def _dot(a: Any, b: Any) -> Any:
    a, b = _factor(a), _factor(b)
    if min(a.ndim, b.ndim) == 0:
        return a * b
    return _matmul(a, b) if b.ndim <= 2 else _tensordot(a, b, (-1, -2))


@handles(np.inner)
def _inner(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    return _tensordot(a, b, (-1, -1)) if min(a.ndim, b.ndim) else a * b


@handles(np.vdot)
def _vdot(a: Any, b: Any) -> Any:
    return _matmul(operand(a).ravel(), operand(b).ravel())


@handles(np.outer)
def _outer(a: Any, b: Any) -> Any:
    return operand(a).reshape(-1, 1) * operand(b).ravel()


@handles(np.tensordot)
def _tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = operand(a), operand(b)
    pairs = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    ours, theirs = (np.atleast_1d(side).tolist() for side in pairs)
    count = len(ours)
    a, b = np.moveaxis(a, ours, range(-count, 0)), np.moveaxis(b, theirs, range(count))
    size = int(np.prod(b.shape[:count]))
    product = _matmul(a.reshape(-1, size), b.reshape(size, -1))
    return product.reshape(a.shape[: a.ndim - count] + b.shape[count:])


@handles(np.einsum)
def _einsum(subscripts: str, *values: Any, optimize: Any = False) -> Any:
    if not isinstance(subscripts, str) or "." in subscripts:
        raise UntraceableError("Give einsum its subscripts as a string with no ellipsis.")
    inputs, arrow, output = subscripts.replace(" ", "").partition("->")
    counts = Counter(inputs.replace(",", ""))
    if not arrow:
        output = "".join(sorted(letter for letter in counts if counts[letter] == 1))
    letters = [*output, *(letter for letter in counts if letter not in output)]
    product: Any = 1.0
    for term, value in zip(inputs.split(","), map(operand, values), strict=True):
        arranged = f"{term}->{''.join(letter for letter in letters if letter in term)}"
        entries = np.einsum(arranged, value.numbers if varies(value) else value)
        entries = np.asarray(entries)[tuple(slice(None) if k in term else None for k in letters)]
        product = product * (Traced(value.tape, entries) if varies(value) else entries)
    return product.sum(tuple(range(len(output), len(letters))))


@handles(np.trace)
def _trace(a: Any, *arguments: Any, **keywords: Any) -> Any:
    return np.diagonal(operand(a), *arguments, **keywords).sum(-1)


@handles(np.convolve)
def _convolve(a: Any, v: Any, mode: str = "full") -> Any:
    long, short = sorted((np.atleast_1d(operand(u)) for u in (a, v)), key=len, reverse=True)
    reach = len(short) - 1
    margins = {"full": (reach, reach), "same": (len(short) // 2, reach // 2), "valid": (0, 0)}
    windows = tape_of(a, v).call(sliding_window_view, np.pad(long, margins[mode]), len(short))
    return windows @ short[::-1]


@handles(np.linalg.solve, linalg.solve, role=Role.RESULT)
def _solve(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    if max(a.ndim, b.ndim) > 2:
        raise UntraceableError("A stack of linear systems cannot be traced. Solve one at a time.")
    if not varies(a):
        # Solved for by rows, the inverse has the small left residual that this product needs.
        return np.linalg.inv(a.T).T @ b
    matrix, right = as_matrix(a), as_matrix(b)
    solution = ca.solve(matrix.expression, ca.densify(right.expression), "qr")
    return from_matrix(a.tape, solution, shared_facts([matrix, right]) & DEFINED, b.shape)


@handles(np.linalg.inv, linalg.inv, role=Role.RESULT)
def _inv(a: Any) -> Any:
    return _solve(a, np.eye(len(a)))
