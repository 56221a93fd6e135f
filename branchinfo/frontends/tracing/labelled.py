"""A Series or DataFrame whose entries depend on x.

It holds a real table of the tape's numbers, with NaN for a missing entry. So pandas itself does
all alignment, indexing and shifting, as NumPy does for a `Traced` array.
"""

import operator
from collections.abc import Callable
from functools import partial, partialmethod
from typing import Any

import numpy as np

from branchinfo.frontends.tracing.array import FLOAT, Traced, Wrapper, numbers_of, plain, typed
from branchinfo.frontends.tracing.namespace import is_table
from branchinfo.frontends.tracing.refusals import refusal
from branchinfo.frontends.tracing.selections import selected
from branchinfo.frontends.tracing.tape import Tape

#: These only move entries, or tell of the labels.
_MOVES = """T loc iloc at iat head tail shift dropna reindex transpose copy squeeze sort_index ffill
bfill to_frame drop rename set_axis index columns name size empty isna notna isnull notnull count"""
_OF_THE_LABELS = frozenset(_MOVES.split()[-10:])
_REDUCTIONS = (np.sum, np.mean, np.prod, np.std, np.var, np.max, np.min, np.any, np.all)
_COMPARISONS = (np.less, np.less_equal, np.greater, np.greater_equal, np.equal, np.not_equal)
#: pandas' methods that take an `axis` for a binary operation.
FLEXIBLE: dict[str, Any] = {"add": np.add, "pow": np.power}
FLEXIBLE |= dict.fromkeys(["sub", "subtract"], np.subtract)
FLEXIBLE |= dict.fromkeys(["mul", "multiply"], np.multiply)
FLEXIBLE |= dict.fromkeys(["div", "divide", "truediv"], np.divide)


class Labelled(Wrapper):
    """`numbers` is a Series or a DataFrame of floats."""

    def __init__(self, tape: Tape, numbers: Any, dtype: np.dtype = FLOAT) -> None:
        self.tape, self.numbers, self.dtype = tape, numbers, dtype
        self.shape, self.ndim = numbers.shape, numbers.ndim

    @classmethod
    def of(cls, tape: Tape, table: Any, values: Any, is_there: Any = True) -> "Labelled":
        """Values with the labels of a table."""
        numbers = np.where(is_there, numbers_of(values, tape), np.nan)
        return cls(tape, _relabelled(table, numbers), typed(values).dtype)

    @property
    def values(self) -> Traced:
        """The entries as an array."""
        return self._filled(np.nan)

    def to_numpy(self, dtype: Any = None, copy: bool = False) -> Any:
        return self.values if dtype is None else self.values.astype(dtype)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return self.values.__array__(dtype, copy)

    def __len__(self) -> int:
        return len(self.numbers)

    def __iter__(self) -> Any:
        return iter(self.values if self.ndim == 1 else self.numbers)

    def __getitem__(self, key: Any) -> Any:
        if not isinstance(key, Labelled | Traced) or (isinstance(key, Traced) and key.is_constant):
            return self._wrapped(self.numbers[plain(key)])
        entries, mask = _aligned(self.tape, self.dropna(), key)
        kept = entries.numbers.notna().to_numpy()
        return selected(entries.values[kept], mask.values[kept], ddof=1)

    def __getattr__(self, name: str) -> Any:
        if name in _OF_THE_LABELS:
            return getattr(self.numbers, name)
        if name in FLEXIBLE:
            return partial(flexible, self.tape, FLEXIBLE[name], self)
        if name in _MOVES.split() or (self.ndim == 2 and name in self.numbers.columns):
            member = getattr(self.numbers, name)
            return self._wrapped(member) if is_table(member) else _Mover(member, self._wrapped)
        raise AttributeError(f"{name} cannot be traced for a Series or a DataFrame.")

    def call(self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        if isinstance(function, np.ufunc):
            return call_labelled(self.tape, function, arguments, keywords)
        if function in (*_REDUCTIONS, np.amax, np.amin) and len(arguments) == 1:
            axis = keywords.pop("axis", None)
            return self._reduced(function, axis, **keywords)
        if function in (np.clip, np.cumsum, np.cumprod) and arguments[0] is self:
            return getattr(self, function.__name__)(*arguments[1:], **keywords)
        named = {name: unlabelled(value) for name, value in keywords.items()}
        return self.tape.call(function, *unlabelled(arguments), **named)

    def abs(self) -> Any:
        return abs(self)

    def astype(self, dtype: Any) -> "Labelled":
        return self._like(self.values.astype(dtype))

    def dot(self, other: Any) -> Any:
        return self @ other

    def clip(self, lower: Any = None, upper: Any = None) -> Any:
        clipped = self if lower is None else np.maximum(self, lower)
        return clipped if upper is None else np.minimum(clipped, upper)

    def where(self, cond: Any, other: Any) -> Any:
        chosen = [_aligned(self.tape, self, part)[1].values for part in (cond, other)]
        return Labelled.of(self.tape, self.numbers, np.where(chosen[0], self.values, chosen[1]))

    def mask(self, cond: Any, other: Any) -> Any:
        return self.where(~cond, other)

    def fillna(self, value: float) -> "Labelled":
        return Labelled.of(self.tape, self.numbers, self._filled(value))

    def diff(self, periods: int = 1) -> Any:
        return self - self.shift(periods)

    def pct_change(self, periods: int = 1) -> Any:
        return self / self.shift(periods) - 1

    def quantile(self, q: float = 0.5, interpolation: str = "linear") -> Any:
        if self.ndim > 1 or np.ndim(q):
            raise refusal("DataFrame.quantile")
        return np.quantile(self.dropna().values, q, method=interpolation)  # type: ignore[call-overload]

    def nlargest(self, n: int = 5) -> Any:
        return np.sort(self.dropna().values)[::-1][:n]

    def nsmallest(self, n: int = 5) -> Any:
        return np.sort(self.dropna().values)[:n]

    def _reduced(self, function: Any, axis: Any = 0, **keywords: Any) -> Any:
        """Missing entries are skipped."""
        is_there = self.numbers.notna().to_numpy()
        if self.ndim == 1 or axis is None:
            return function(self.values[is_there], **keywords)
        axis = {"index": 0, "columns": 1}.get(axis, axis)
        if not is_there.all():
            extreme = {np.max: -np.inf, np.min: np.inf}.get(function)
            keywords |= {"where": is_there} | ({"initial": extreme} if extreme else {})
        values = function(self._filled(0.0), axis, **keywords)
        return Labelled.of(self.tape, self.numbers.count(axis=axis), values)

    def _running(self, ufunc: np.ufunc, neutral: float, axis: int = 0) -> "Labelled":
        return self._like(ufunc.accumulate(self._filled(neutral), axis))

    sum, mean, prod = (
        partialmethod(f, g) for f, g in zip([_reduced] * 3, _REDUCTIONS, strict=False)
    )
    std, var = partialmethod(_reduced, np.std, ddof=1), partialmethod(_reduced, np.var, ddof=1)
    max, min = partialmethod(_reduced, np.max), partialmethod(_reduced, np.min)
    any, all = partialmethod(_reduced, np.any), partialmethod(_reduced, np.all)
    median = partialmethod(quantile, 0.5)
    cumsum, cumprod = (
        partialmethod(_running, np.add, 0.0),
        partialmethod(_running, np.multiply, 1.0),
    )
    cummax = partialmethod(_running, np.maximum, -np.inf)
    cummin = partialmethod(_running, np.minimum, np.inf)

    def _filled(self, value: float) -> Traced:
        numbers = self.numbers.to_numpy()
        if (is_missing := np.isnan(numbers)).any():
            numbers = np.where(is_missing, numbers_of(value, self.tape), numbers)
        return Traced(self.tape, numbers.astype(np.intp), FLOAT if is_missing.any() else self.dtype)

    def _like(self, values: Any) -> "Labelled":
        return Labelled.of(self.tape, self.numbers, values, self.numbers.notna().to_numpy())

    def _wrapped(self, numbers: Any) -> Any:
        if is_table(numbers):
            return Labelled(self.tape, numbers, self.dtype)
        return numbers if np.isnan(numbers) else Traced(self.tape, np.intp(numbers), self.dtype)


class _Mover:
    """A method or an indexer of the table of numbers. It is given no value to fill in."""

    def __init__(self, member: Any, wrap: Callable[[Any], Any]) -> None:
        self._member, self._wrap = member, wrap

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        if (fill := keywords.pop("fill_value", None)) is not None:
            return self(*arguments, **keywords).fillna(fill)
        return self._wrap(self._member(*arguments, **keywords))

    def __getitem__(self, key: Any) -> Any:
        return self._wrap(self._member[plain(key)])


def unlabelled(value: Any) -> Any:
    """A value with arrays in place of its `Labelled` tables."""
    if type(value) in (list, tuple):
        return type(value)(map(unlabelled, value))
    return value.values if isinstance(value, Labelled) else value


def call_labelled(
    tape: Tape, ufunc: np.ufunc, arguments: tuple[Any, ...], keywords: dict[str, Any]
) -> Any:
    """Call a ufunc on operands of which one is a table."""
    if keywords:  # It writes to an array, which has no labels.
        arrays = (typed(unlabelled(a)) if is_table(a) else unlabelled(a) for a in arguments)
        return tape.call(ufunc, *arrays, **keywords)
    if ufunc is np.matmul:
        return _product(tape, *arguments)
    return flexible(tape, ufunc, *arguments)


def flexible(tape: Tape, ufunc: np.ufunc, *operands: Any, axis: Any = None) -> Labelled:
    """An entrywise operation, on the entries that no operand lacks."""
    tables = _aligned(tape, *operands, axis=axis) if len(operands) == 2 else operands
    is_there = np.logical_and.reduce([table.numbers.notna().to_numpy() for table in tables])
    entries = [table.numbers.to_numpy()[is_there].astype(np.intp) for table in tables]
    if is_there.any() and len(entries) == 2 and np.ptp(entries[0]) + np.ptp(entries[1]):
        entries = [numbers if np.ptp(numbers) else numbers[0] for numbers in entries]  # a scalar
    kept = tape.call(
        ufunc, *(Traced(tape, n, t.dtype) for n, t in zip(entries, tables, strict=True))
    )
    is_compared = ufunc in _COMPARISONS
    missing = numbers_of(ufunc is np.not_equal, tape) if is_compared else np.nan
    numbers = np.full(is_there.shape, missing, float)
    numbers[is_there] = numbers_of(kept, tape)
    return Labelled(tape, _relabelled(tables[0].numbers, numbers), typed(kept).dtype)


def _aligned(tape: Tape, left: Any, right: Any, axis: Any = None) -> tuple[Labelled, Labelled]:
    """Both operands with the labels that pandas would give their sum."""
    (a, of_a), (b, of_b) = _numbered(tape, left), _numbered(tape, right)
    add = operator.add if axis is None else lambda table, other: table.add(other, axis=axis)
    blank_a, blank_b = (0 * (side.fillna(0) if is_table(side) else side) for side in (a, b))
    return Labelled(tape, add(a, blank_b), of_a), Labelled(tape, add(blank_a, b), of_b)


def _numbered(tape: Tape, value: Any) -> tuple[Any, np.dtype]:
    """An operand's numbers, as a table if it is one, and its dtype."""
    if is_table(value):
        value = Labelled.of(tape, value, typed(value.to_numpy()), value.notna().to_numpy())
    if isinstance(value, Labelled):
        return value.numbers, value.dtype
    return np.asarray(numbers_of(value, tape), float)[()], typed(value).dtype


def _product(tape: Tape, left: Any, right: Any) -> Any:
    """A matrix product, whose inner labels are aligned."""
    a, b = (side.numbers if isinstance(side, Labelled) else side for side in (left, right))
    if is_table(a) and is_table(b):
        right = right.loc[a.axes[-1]]
    value = tape.call(np.matmul, *(typed(unlabelled(side)) for side in (left, right)))
    if np.ndim(value) == 0 or (is_table(a) and a.ndim == 1 and not is_table(b)):
        return value
    import pandas as pd

    rows = [a.index if is_table(a) else None] * (a.ndim == 2)
    columns = [b.columns if is_table(b) else None] * (np.ndim(b) == 2)
    labels = (pd.Series if value.ndim == 1 else pd.DataFrame)(
        np.zeros(value.shape), *rows, *columns
    )
    return Labelled.of(tape, labels, value)


def _relabelled(table: Any, numbers: Any) -> Any:
    import pandas as pd

    return (pd.Series if table.ndim == 1 else pd.DataFrame)(numbers, *table.axes)
