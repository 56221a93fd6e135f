"""Sums, extrema, norms and the like, over a whole array or along axes."""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg, special

from branchinfo.encoding import running as chains
from branchinfo.encoding.lifting import LONG_SUM
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.tracing.array import Traced, cast, column_of, operand, typed, varies
from branchinfo.frontends.tracing.entrywise import nan_of
from branchinfo.frontends.tracing.handlers import HANDLERS, handles
from branchinfo.frontends.tracing.spectra import singular_values
from branchinfo.frontends.tracing.tape import BOOLEAN, DEFINED, NONNEGATIVE, Column

_CHAINS = {np.add: Kind.LINK, np.maximum: Kind.MAX, np.minimum: Kind.MIN}


def reduce_rows(rule: Callable[[Traced], Any], a: Any, axis: Any, keepdims: bool) -> Any:
    """Apply a rule that reduces each row of a table."""
    a = operand(a)
    is_whole = axis is None or a.ndim == 0
    axes = range(a.ndim) if is_whole else [range(a.ndim)[k] for k in np.atleast_1d(axis)]
    kept = [k for k in range(a.ndim) if k not in axes]
    table = a.transpose([*kept, *axes]).reshape(math.prod(a.shape[k] for k in kept), -1)
    shape = [1 if k in axes else a.shape[k] for k in range(a.ndim) if keepdims or k in kept]
    return rule(table).reshape(shape)


def _row_sums(entries: ca.MX, rows: int) -> ca.MX:
    return ca.sum1(entries) if rows == 1 else ca.sum1(ca.reshape(entries, -1, rows)).T


def _selected(a: Any, where: Any, neutral: Any) -> Any:
    """The array with a value that has no effect in place of the entries that `where` leaves out."""
    return operand(a) if where is True else np.where(typed(where), operand(a), operand(neutral))


def _count(a: Any, axis: Any, keepdims: bool, where: Any) -> Any:
    """How many entries each result of a reduction is made of."""
    if where is True:
        return math.prod(
            a.shape if axis is None else np.take(a.shape, np.atleast_1d(axis)).tolist()
        )
    return np.broadcast_to(operand(where), a.shape).sum(axis, keepdims=keepdims)


@handles(np.sum)
def _sum(
    a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None, where: Any = True
) -> Any:
    def rule(table: Any) -> Any:
        if not varies(table):
            return table.sum(1)
        (entries, facts), rows = column_of(table), len(table)
        return Traced.of(table.tape, _row_sums(entries, rows), facts & ~BOOLEAN, (rows,))

    total = reduce_rows(rule, _selected(a, where, 0), axis, keepdims)
    return total if initial is None else total + operand(initial)


def _extremum(
    pair: np.ufunc,
    a: Any,
    axis: Any = None,
    *,
    keepdims: bool = False,
    initial: Any = None,
    where: Any = True,
) -> Any:
    def rule(table: Traced) -> Any:
        rows, width = table.shape
        if width <= rows or not varies(table):
            return reduce(pair, table.T.copy()).copy()
        entries, facts = column_of(table)
        whole = ca.mmax if pair in (np.maximum, np.fmax) else ca.mmin
        result = ca.vertcat(*map(whole, ca.vertsplit(entries, width)))
        if pair in (np.maximum, np.minimum) and not facts & DEFINED:
            result += _row_sums(nan_of(Column(entries, facts)), rows)
        return Traced.of(table.tape, result, facts, (rows,))

    if initial is None:
        return reduce_rows(rule, a, axis, keepdims)
    initial = operand(initial)
    return pair(reduce_rows(rule, _selected(a, where, initial), axis, keepdims), initial)


handles(np.max, np.amax)(partial(_extremum, np.maximum))
handles(np.min, np.amin)(partial(_extremum, np.minimum))
handles(np.nanmax)(partial(_extremum, np.fmax))
handles(np.nanmin)(partial(_extremum, np.fmin))


@handles(np.prod)
def _prod(
    a: Any, axis: Any = None, *, keepdims: bool = False, initial: Any = None, where: Any = True
) -> Any:
    def rule(table: Any) -> Any:
        while (width := table.shape[1]) > 1:
            half = width // 2
            table = np.hstack([table[:, :half] * table[:, -half:], table[:, half:-half]])
        return table

    product = reduce_rows(rule, _selected(a, where, 1), axis, keepdims)
    return product if initial is None else product * operand(initial)


@handles(np.any)
def _any(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    return _sum(cast(a, bool), axis, keepdims=keepdims, where=where) > 0.5


@handles(np.count_nonzero)
def _count_nonzero(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    return _sum(cast(a, bool), axis, keepdims=keepdims)


@handles(np.all)
def _all(a: Any, axis: Any = None, **keywords: Any) -> Any:
    return ~_any(~cast(a, bool), axis, **keywords)


@handles(np.mean)
def _mean(a: Any, axis: Any = None, *, keepdims: bool = False, where: Any = True) -> Any:
    a = operand(a)
    return _sum(a, axis, keepdims=keepdims, where=where) / _count(a, axis, keepdims, where)


@handles(np.average)
def _average(a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(a, axis)
    a, weights = operand(a), operand(weights)
    if weights.shape != a.shape:
        a = np.moveaxis(a, axis, -1)
        axis = -1
    return _sum(a * weights, axis) / weights.sum(axis)


@handles(np.var)
def _var(
    a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False, where: Any = True
) -> Any:
    a = operand(a)
    deviations = _selected(a - _mean(a, axis, keepdims=True, where=where), where, 0)
    total = _sum(deviations**2, axis, keepdims=keepdims)
    return total * (1 / np.maximum(_count(a, axis, keepdims, where) - ddof, 0))


@handles(np.std)
def _std(*arguments: Any, **keywords: Any) -> Any:
    return np.sqrt(_var(*arguments, **keywords))


@handles(np.ptp)
def _ptp(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    a = operand(a)
    return a.max(axis, keepdims=keepdims) - a.min(axis, keepdims=keepdims)


@handles(special.logsumexp)
def _logsumexp(a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    """By CasADi's own operation, as the usual stable form has kinks that only cancel."""

    def rule(table: Traced) -> Traced:
        entries, facts = column_of(table)
        rows, width = table.shape
        row = ca.MX.sym("row", width)
        each = ca.Function("logsumexp", [row], [ca.logsumexp(row)]).map(rows)
        return Traced.of(
            table.tape, each(ca.reshape(entries, width, rows)).T, facts & DEFINED, (rows,)
        )

    return reduce_rows(rule, a, axis, keepdims)


@handles(np.linalg.norm, linalg.norm)
def _norm(x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False) -> Any:
    x = operand(x)
    axes = tuple(range(x.ndim) if axis is None else np.atleast_1d(axis))
    if ord in (None, "fro") or (ord == 2 and len(axes) == 1):
        return reduce_rows(_lengths, x, axis, keepdims)
    extremum = np.max if ord in (1, np.inf) else np.min
    if len(axes) == 2:
        if ord in (2, -2, "nuc"):
            values = singular_values(x)
            value = values.sum() if ord == "nuc" else values[0 if ord == 2 else -1]
            return value.reshape(1, 1) if keepdims else value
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
    """Running results: as a chain if they are long, and else in log2(length) vector steps."""
    a, axis = (operand(a).ravel(), 0) if axis is None else (np.atleast_1d(operand(a)), axis)
    running = np.moveaxis(a, axis, 0).copy()
    step = 1
    if pair in _CHAINS and len(running) > LONG_SUM and varies(running):
        entries, facts = column_of(running)
        if pair is np.add or facts & DEFINED == DEFINED:  # A chain's maximum would drop a NaN.
            chain = chains.running(_CHAINS[pair], entries, running.size // len(running))
            running = Traced.of(a.tape, chain, facts & ~BOOLEAN, running.shape)
            step = len(running)
    while step < len(running):
        running[step:] = pair(running[step:], running[:-step])
        step *= 2
    return np.moveaxis(running, 0, axis)


@handles(np.cumsum)
def _cumsum(a: Any, axis: int | None = None) -> Any:
    return _accumulate(np.add, a, axis)


@handles(np.cumprod)
def _cumprod(a: Any, axis: int | None = None) -> Any:
    return _accumulate(np.multiply, a, axis)


@handles(np.diff)
def _diff(a: Any, n: int = 1, axis: int = -1, prepend: Any = None, append: Any = None) -> Any:
    a = typed(a)
    edge = list(a.shape)
    edge[axis] = 1
    parts = [typed(part) for part in (prepend, a, append) if part is not None]
    a = np.concatenate([p if p.ndim else np.broadcast_to(p, edge) for p in parts], axis)
    before = (slice(None),) * range(a.ndim)[axis]
    difference = np.not_equal if a.dtype == bool else np.subtract
    for _ in range(n):
        a = difference(a[*before, 1:], a[*before, :-1])
    return a


@handles(getattr(np, "trapezoid", None) or vars(np)["trapz"])
def _trapezoid(y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(operand(y), axis, -1)
    if x is not None:
        x = operand(x)
        dx = np.diff(np.moveaxis(x, axis, -1) if x.ndim > 1 else x)
    return _sum(dx * (y[..., 1:] + y[..., :-1]) / 2, -1)


def _ufunc_reduce(function: Any, a: Any, axis: Any = 0, **keywords: Any) -> Any:
    return HANDLERS[function].run(a, axis, **keywords)


def _ufunc_outer(pair: np.ufunc, a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    return pair(a.reshape(a.shape + (1,) * b.ndim), b)


_WHOLE = {np.add: np.sum, np.multiply: np.prod, np.maximum: np.max, np.minimum: np.min}
_OTHERS = {np.fmax: np.nanmax, np.fmin: np.nanmin, np.logical_or: np.any, np.logical_and: np.all}
for _pair, _whole in (_WHOLE | _OTHERS).items():
    handles(_pair.reduce)(partial(_ufunc_reduce, _whole))
for _pair in _WHOLE:
    handles(_pair.accumulate)(partial(_accumulate, _pair))
for _pair in (*_WHOLE, np.subtract, np.divide):
    handles(_pair.outer)(partial(_ufunc_outer, _pair))
