"""Sorting, order statistics, and the indices that would sort an array."""

import math
import operator
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.frontends.tracing.array import Traced, Wrapper, column_of, operand, plain, varies
from branchinfo.frontends.tracing.handlers import Role, handles
from branchinfo.frontends.tracing.reductions import reduce_rows
from branchinfo.frontends.tracing.refusals import INDEXING, UntraceableError

#: Each row that is sorted is an operator of its own.
MOST_ROWS = 200


def ascending(row: Traced) -> Traced:
    """The entries of a 1-D array in order."""
    if row.size < 2 or not varies(row):
        return row.like(row.numbers[np.argsort(plain(row))]) if row.size > 1 else row
    return Traced.of(row.tape, *row.tape.sorted(column_of(row)), row.shape)


def _rows_ascending(table: Traced) -> Traced:
    if len(table) > MOST_ROWS:
        raise UntraceableError(f"A graph can sort up to {MOST_ROWS} rows. Use np.max or np.min.")
    return table.like(np.array([ascending(row).numbers for row in table]))


@handles(np.sort)
def _sort(a: Any, axis: int | None = -1, *method: Any, **stability: Any) -> Traced:
    a, axis = (operand(a).ravel(), 0) if axis is None else (operand(a), axis)
    rows = np.moveaxis(a, axis, -1)
    table = _rows_ascending(rows.reshape(-1, rows.shape[-1]))
    return np.moveaxis(table.reshape(rows.shape), -1, axis)


@handles(np.partition)
def _partition(a: Any, kth: Any, axis: int | None = -1, *method: Any, **keywords: Any) -> Traced:
    """A sorted array is partitioned at every entry."""
    return _sort(a, axis)


def _in_place(function: Any, a: Traced, *arguments: Any, **keywords: Any) -> None:
    a[...] = function(a, *arguments, **keywords)


handles(np.ndarray.sort, role=Role.MEMORY)(partial(_in_place, np.sort))
handles(np.ndarray.partition, role=Role.MEMORY)(partial(_in_place, np.partition))


@handles(np.quantile)
def _quantile(
    a: Any,
    q: Any,
    axis: Any = None,
    *,
    method: str = "linear",
    keepdims: bool = False,
    overwrite_input: bool = False,
) -> Any:
    if varies(q):
        raise UntraceableError("In a graph, the level of a quantile cannot depend on x.")
    if np.ndim(q):
        each = partial(_quantile, a, axis=axis, method=method, keepdims=keepdims)
        return np.stack([each(level) for level in plain(q)])

    def rule(table: Traced) -> Any:
        """Every method interpolates between two neighbours, so that of the ranks tells where."""
        place = float(np.quantile(np.arange(table.shape[1]), plain(q), method=method))  # type: ignore[call-overload]
        rows, below = _rows_ascending(table), math.floor(place)
        result = rows[:, below]
        if share := place - below:
            result = (1 - share) * result + share * rows[:, below + 1]
        if len(table) == 1 and varies(result):
            noted = column_of(table).expression, column_of(result).expression, place
            table.tape.quantiles.append(noted)
        return result

    return reduce_rows(rule, a, axis, keepdims)


@handles(np.percentile)
def _percentile(a: Any, q: Any, *arguments: Any, **keywords: Any) -> Any:
    return _quantile(a, np.true_divide(q, 100), *arguments, **keywords)


@handles(np.median)
def _median(a: Any, *arguments: Any, **keywords: Any) -> Any:
    return _quantile(a, 0.5, *arguments, **keywords)


class Positions(Wrapper):
    """The indices of the entries of a `source` that have these `ranks`. They index only that."""

    def __init__(self, source: Traced, ranks: Any) -> None:
        self._source, self._ranks = source, ranks
        self.shape, self.ndim = np.shape(ranks), np.ndim(ranks)

    def __getitem__(self, key: Any) -> "Positions":
        return Positions(self._source, self._ranks[plain(key)])

    def __index__(self) -> int:
        raise UntraceableError(INDEXING)

    __int__ = __index__

    def call(self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        array = arguments[0]
        if (
            function in (operator.getitem, np.take)
            and isinstance(array, Traced)
            and array.ndim == 1
        ):
            own, source = (column_of(side).expression for side in (array, self._source))
            if ca.is_equal(own, source, 2):
                return ascending(array)[self._ranks]
            if ca.is_equal(-own, source, 2):
                return ascending(array)[::-1][self._ranks]
        return super().call(function, arguments, keywords)


def _positions(ranks: Any, a: Any, *arguments: Any, **keywords: Any) -> Positions:
    if (a := operand(a)).ndim != 1:
        raise UntraceableError(INDEXING)
    return Positions(a, np.arange(a.size)[ranks])


handles(np.argsort, np.argpartition, role=Role.RESULT)(partial(_positions, slice(None)))
handles(np.argmin, role=Role.RESULT)(partial(_positions, 0))
handles(np.argmax, role=Role.RESULT)(partial(_positions, -1))
