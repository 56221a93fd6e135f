"""Sums, extrema, norms and the like, over a whole array or along axes."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg, special

from branchinfo.frontends.tracing.array import (
    HANDLERS,
    Traced,
    call,
    column_of,
    handles,
    operand,
)
from branchinfo.frontends.tracing.entrywise import nan_of
from branchinfo.frontends.tracing.refusals import UntraceableError
from branchinfo.frontends.tracing.tape import BOOLEAN, DEFINED, NONNEGATIVE, Column


def _reduce(rule: Callable[[Traced], Any], a: Any, axis: Any, keepdims: bool) -> Any:
    """Apply a rule that reduces each row of a table."""
    a = operand(a)
    axes = range(a.ndim) if axis is None else [range(a.ndim)[k] for k in np.atleast_1d(axis)]
    kept = [k for k in range(a.ndim) if k not in axes]
    table = a.transpose([*kept, *axes]).reshape(math.prod(a.shape[k] for k in kept), -1)
    shape = [1 if k in axes else a.shape[k] for k in range(a.ndim) if keepdims or k in kept]
    return rule(table).reshape(shape)


def _row_sums(entries: ca.MX, rows: int) -> ca.MX:
    return ca.sum1(entries) if rows == 1 else ca.sum1(ca.reshape(entries, -1, rows)).T


@handles(np.sum)
def _sum(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    def rule(table: Traced) -> Traced:
        (entries, facts), rows = column_of(table), len(table)
        return Traced.of(table.tape, _row_sums(entries, rows), facts & ~BOOLEAN, (rows,))

    return _reduce(rule, a, axis, keepdims)


def _extremum(
    pair: np.ufunc, a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None
) -> Any:
    def rule(table: Traced) -> Any:
        rows, width = table.shape
        if width <= rows:
            return reduce(pair, table.T.copy()).copy()
        entries, facts = column_of(table)
        whole = ca.mmax if pair in (np.maximum, np.fmax) else ca.mmin
        result = ca.vertcat(*map(whole, ca.vertsplit(entries, width)))
        if pair in (np.maximum, np.minimum) and not facts & DEFINED:
            result += _row_sums(nan_of(Column(entries, facts)), rows)
        return Traced.of(table.tape, result, facts, (rows,))

    result = _reduce(rule, a, axis, keepdims)
    return result if initial is None else pair(result, initial)


HANDLERS[np.max] = HANDLERS[np.amax] = partial(_extremum, np.maximum)
HANDLERS[np.min] = HANDLERS[np.amin] = partial(_extremum, np.minimum)
HANDLERS[np.nanmax] = partial(_extremum, np.fmax)
HANDLERS[np.nanmin] = partial(_extremum, np.fmin)


@handles(np.prod)
def _prod(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    def rule(table: Any) -> Any:
        while (width := table.shape[1]) > 1:
            half = width // 2
            table = np.hstack([table[:, :half] * table[:, -half:], table[:, half:-half]])
        return table.copy()

    return _reduce(rule, a, axis, keepdims)


@handles(np.any)
def _any(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _sum(_truth(a), axis, keepdims=keepdims) > 0.5


@handles(np.all)
def _all(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return ~_any(~_truth(a), axis, keepdims=keepdims)


def _truth(a: Any) -> Any:
    return operand(a).astype(bool)


@handles(np.mean)
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = _sum(a := operand(a), axis, keepdims=keepdims)
    return total / (a.size // total.size)


@handles(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = operand(a), operand(weights)
    if weights.shape != a.shape:
        a, axis = np.moveaxis(a, axis, -1), -1
    return _sum(a * weights, axis) / weights.sum(axis)


@handles(np.var)
def _var(a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False) -> Any:
    a = operand(a)
    total = _sum((a - _mean(a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims)
    return total * (1 / (a.size // total.size - ddof))


@handles(np.std)
def _std(*arguments: Any, **keywords: Any) -> Any:
    return np.sqrt(_var(*arguments, **keywords))


@handles(np.ptp)
def _ptp(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return call(np.max, a, axis, keepdims=keepdims) - call(np.min, a, axis, keepdims=keepdims)


@handles(special.logsumexp)
def _logsumexp(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    """By CasADi's own operation, as the usual stable form has kinks that only cancel."""

    def rule(table: Traced) -> Traced:
        (entries, facts), (rows, width) = column_of(table), table.shape
        row = ca.MX.sym("row", width)
        each = ca.Function("logsumexp", [row], [ca.logsumexp(row)]).map(rows)
        return Traced.of(
            table.tape, each(ca.reshape(entries, width, rows)).T, facts & DEFINED, (rows,)
        )

    return _reduce(rule, a, axis, keepdims)


@handles(np.linalg.norm, linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = operand(x)
    axes = tuple(range(x.ndim) if axis is None else np.atleast_1d(axis))
    if ord in (None, "fro") or (ord == 2 and len(axes) == 1):
        return _reduce(_lengths, x, axis, keepdims)
    extremum = np.max if ord in (1, np.inf) else np.min
    if len(axes) == 2:
        if ord not in (1, -1, np.inf, -np.inf):
            raise UntraceableError("Of the matrix norms, 1, inf and 'fro' can be traced.")
        sums = _sum(abs(x), axes[0] if abs(ord) == 1 else axes[1], keepdims=True)
        return extremum(sums, axes, keepdims=keepdims)
    if abs(ord) == np.inf:
        return extremum(abs(x), axis, keepdims=keepdims)
    if ord == 0:
        return _sum(x != 0, axis, keepdims=keepdims)
    return _sum(abs(x) ** ord, axis, keepdims=keepdims) ** (1 / ord)


def _lengths(table: Traced) -> Traced:
    (entries, facts), rows = column_of(table), len(table)
    lengths = ca.norm_2(entries) if rows == 1 else ca.sqrt(_row_sums(entries**2, rows))
    return Traced.of(table.tape, lengths, facts & DEFINED | NONNEGATIVE, (rows,))


def _accumulate(pair: np.ufunc, a: Any, axis: int | None = 0) -> Any:
    """Running results, in log2(length) vector steps."""
    a, axis = (operand(a).ravel(), 0) if axis is None else (operand(a), axis)
    running, step = np.moveaxis(a, axis, 0).copy(), 1
    while step < len(running):
        running[step:] = pair(running[step:], running[:-step])
        step *= 2
    return np.moveaxis(running, 0, axis)


@handles(np.cumsum)
def _cumsum(a: Any, axis: int | None = None) -> Any:
    return _accumulate(np.add, operand(a) + 0.0, axis)


@handles(np.cumprod)
def _cumprod(a: Any, axis: int | None = None) -> Any:
    return _accumulate(np.multiply, a, axis)


@handles(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = operand(a)
    edge = list(a.shape)
    edge[axis] = 1
    parts = [operand(part) for part in (prepend, a, append) if part is not None]
    a = np.concatenate([p if p.ndim else np.broadcast_to(p, edge) for p in parts], axis)
    before = (slice(None),) * range(a.ndim)[axis]
    for _ in range(n):
        a = a[*before, 1:] - a[*before, :-1]
    return a


@handles(getattr(np, "trapezoid", None) or vars(np)["trapz"])
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(operand(y), axis, -1)
    if x is not None:
        x = operand(x)
        dx = np.diff(np.moveaxis(x, axis, -1) if x.ndim > 1 else x)
    return _sum(dx * (y[..., 1:] + y[..., :-1]) / 2, -1)


def _ufunc_reduce(function: Any, a: Any, axis: Any = 0, **keywords: Any) -> Any:
    return call(function, a, axis, **keywords)


def _ufunc_outer(pair: np.ufunc, a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    return pair(a.reshape(a.shape + (1,) * b.ndim), b)


_WHOLE = {np.add: np.sum, np.multiply: np.prod, np.maximum: np.max, np.minimum: np.min}
HANDLERS.update({pair.reduce: partial(_ufunc_reduce, whole) for pair, whole in _WHOLE.items()})
HANDLERS.update({pair.accumulate: partial(_accumulate, pair) for pair in _WHOLE})
HANDLERS.update({p.outer: partial(_ufunc_outer, p) for p in (*_WHOLE, np.subtract, np.divide)})
