"""The tape gives every traced entry a number.

A traced array is then only an integer array, so NumPy itself does all slicing, reshaping,
broadcasting and assignment, views included. An operation gathers its operands' numbers into MX
columns and records one new column.
"""

from bisect import bisect_right
from typing import NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse

from branchinfo.arrays import Array, Indices
from branchinfo.encoding.columns import take

#: Facts that may hold for every entry of a column. `DEFINED`: never NaN, wherever x is.
NONNEGATIVE, DEFINED, BOOLEAN = 1, 2, 4


class Column(NamedTuple):
    """A dense MX column, and the sum of the facts that are known to hold for it."""

    expression: ca.MX
    facts: int


class Tape:
    """Recorded entries count up from 0, and constants down from -1."""

    def __init__(self) -> None:
        self._columns: list[Column] = []
        self._starts = [0]
        self._constants = np.zeros(64)
        self._n_constants = 0
        # The same entries give the same node, which is how the encoder knows u * u for a square.
        self._gathered: dict[bytes, Column] = {}

    def record(self, expression: ca.MX, facts: int) -> Indices:
        """Number the entries of a new dense column."""
        start = self._starts[-1]
        self._columns.append(Column(expression, facts))
        self._starts.append(start + expression.numel())
        return np.arange(start, self._starts[-1])

    def record_constants(self, values: Array) -> Indices:
        """Number constants, in their own shape."""
        start, end = self._n_constants, self._n_constants + values.size
        if end > self._constants.size:
            self._constants = np.resize(self._constants, 2 * end)
        self._constants[start:end], self._n_constants = values.ravel(), end
        return (-1 - np.arange(start, end)).reshape(values.shape)

    def constants(self, numbers: Indices) -> Array:
        """The values of entries that are constants."""
        return np.asarray(self._constants[-1 - numbers])

    def gather(self, numbers: Indices) -> Column:
        """The column of these entries, in row-major order."""
        key = numbers.tobytes()
        if key not in self._gathered:
            self._gathered[key] = self._gather(numbers.ravel())
        return self._gathered[key]

    def _gather(self, numbers: Indices) -> Column:
        if numbers.size == 1 and (number := numbers.item()) >= 0:
            source = bisect_right(self._starts, number) - 1
            (expression, facts), start = self._columns[source], self._starts[source]
            is_whole = self._starts[source + 1] == start + 1
            return Column(expression if is_whole else expression[number - start], facts)
        if numbers.max(initial=-1) < 0:
            return constant_column(self.constants(numbers))
        first, last = (bisect_right(self._starts, n) - 1 for n in (numbers.min(), numbers.max()))
        if first == last:
            expression, facts = self._columns[first]
            return Column(take(expression, numbers - self._starts[first]), facts)
        sources = np.searchsorted(self._starts[max(first, 0) : last + 1], numbers, side="right")
        order = np.argsort(sources, kind="stable")
        groups = np.split(numbers[order], np.flatnonzero(np.diff(sources[order])) + 1)
        parts = list(map(self._gather, groups))
        whole = ca.vertcat(*(part.expression for part in parts))
        return Column(take(whole, np.argsort(order)), shared_facts(parts))


def shared_facts(columns: list[Column]) -> int:
    """The facts that hold for all of the columns."""
    facts = NONNEGATIVE | DEFINED | BOOLEAN
    for column in columns:
        facts &= column.facts
    return facts


def constant_column(values: Array) -> Column:
    """Numbers as a column, in row-major order."""
    if values.size == 1:
        least = values.item()
        expression = ca.MX(float(least))
    else:
        least = values.min(initial=0)
        expression = ca.MX(ca.DM(values.astype(float).ravel().tolist()))
    return Column(expression, DEFINED | NONNEGATIVE * bool(least >= 0) | BOOLEAN * _is_bool(values))


def constant_matrix(matrix: Array | sparse.spmatrix) -> ca.DM:
    """A matrix as a DM, which is sparse if the matrix is mostly zeros."""
    if not sparse.issparse(matrix) and np.count_nonzero(matrix) > matrix.size / 2:
        return ca.reshape(ca.DM(np.asarray(matrix, float).ravel("F").tolist()), *matrix.shape)
    columns = sparse.csc_matrix(matrix, dtype=float, copy=True)
    columns.sum_duplicates()
    pattern = ca.Sparsity(*columns.shape, columns.indptr.tolist(), columns.indices.tolist())
    return ca.DM(pattern, ca.DM(columns.data.tolist()))


def _is_bool(values: Array) -> bool:
    return values.dtype.kind == "b"
