"""The stand-ins that `library` hands out. On plain values, each acts as its original."""

import builtins
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from branchinfo.encoding.lifting import LONG_SUM
from branchinfo.frontends.tracing.array import (
    Traced,
    Wrapper,
    as_python,
    cast,
    column_of,
    is_python,
    numbers_of,
    operand,
    plain,
    tape_of,
    traced_in,
    typed,
    varies,
)
from branchinfo.frontends.tracing.entrywise import nan_of
from branchinfo.frontends.tracing.products import as_matrix, from_matrix
from branchinfo.frontends.tracing.python_functions import float_type, math_functions
from branchinfo.frontends.tracing.refusals import refusal
from branchinfo.frontends.tracing.tape import DEFINED


class Joiner:
    """Stands in for np.r_ or np.c_."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getitem__(self, key: Any) -> Any:
        if not varies(key):
            return self._original[plain(key)]
        tape = tape_of(key)
        parts = key if isinstance(key, tuple) else (key,)
        parts = tuple(np.r_[part] if isinstance(part, slice) else part for part in parts)
        numbers = (part if isinstance(part, str) else numbers_of(part, tape) for part in parts)
        dtype = np.result_type(*(typed(part).dtype for part in parts if not isinstance(part, str)))
        return Traced(tape, self._original[tuple(numbers)], dtype)


def _to_float(value: Any) -> Any:
    return as_python(typed(value).astype(float)) if varies(value) else float(plain(value))


def _to_float64(value: Any) -> Any:
    return typed(value).astype(float)[()] if varies(value) else np.float64(plain(value))


def _is_float(value: Any) -> bool:
    return isinstance(value, Traced) and value.is_scalar and value.dtype == float


#: `np.float64`, which lets a traced value through.
FLOAT64 = float_type(_to_float64, _is_float)


class _Data(np.ndarray):
    """An array whose `dot` hands a traced array over, as `@` does."""

    def dot(self, other: Any, out: Any = None) -> Any:
        other = typed(other) if varies(other) else other
        return np.dot(self.view(np.ndarray), other, out=out)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(_Data) if array.ndim else array.view(np.ndarray)[()]


def as_data(value: Any) -> Any:
    """Return a matrix as one whose `dot` can be traced in one step, and anything else as it is."""
    return value.view(_Data) if type(value) is np.ndarray and value.ndim else value


def call_casadi(function: Any, *arguments: Any, **keywords: Any) -> Any:
    """Call a CasADi function or operation. Its columns come back as 1-D arrays."""
    traced = next(traced_in((arguments, tuple(keywords.values()))), None)
    if traced is None:
        return function(*arguments, **keywords)

    def to_casadi(value: Any) -> Any:
        has_traced = next(traced_in(value), None) is not None
        return ca.MX(as_matrix(operand(value)).expression) if has_traced else value

    def to_array(value: Any) -> Any:
        if isinstance(value, dict):
            return {name: to_array(part) for name, part in value.items()}
        if isinstance(value, list | tuple):
            return type(value)(map(to_array, value))
        shape = value.shape[: 1 if value.is_column() else 2]
        return from_matrix(traced.tape, ca.MX(value), DEFINED, shape)

    named = {name: to_casadi(value) for name, value in keywords.items()}
    return to_array(function(*map(to_casadi, arguments), **named))


_MATH = math_functions(
    vars(special) | vars(np) | {"norm": np.linalg.norm, "as_integer": partial(cast, dtype=int)}
)


def call_math(function: Any, *arguments: Any, **keywords: Any) -> Any:
    """Call a function of `math` on values that depend on x."""
    name = function.__name__
    if name not in _MATH:
        raise refusal(f"math.{name}")
    result = _MATH[name](*map(operand, arguments), **keywords)
    if isinstance(result, tuple):
        return tuple(map(as_python, result))
    return as_python(cast(result, int) if name in ("floor", "ceil", "trunc") else result)


def _extremum(original: Any, ignoring_nan: Any, *arguments: Any, **keywords: Any) -> Any:
    """Python keeps the first item unless a later one beats it, so only a first NaN is passed on."""
    if keywords.get("key") or not arguments:
        return original(*arguments, **keywords)
    items = arguments[0] if len(arguments) == 1 else arguments
    if isinstance(items, Wrapper):
        return getattr(items, original.__name__)()
    items = items if isinstance(items, Traced) else list(items)
    if not varies(items):
        return original(items, **keywords)
    result = ignoring_nan(*items) if len(items) == 2 else ignoring_nan.reduce(typed(items))
    first = column_of(operand(items[0]))
    if not first.facts & DEFINED:
        result = result + Traced.of(result.tape, nan_of(first), 0, np.shape(items[0]))
    return as_python(result) if isinstance(items, list) and all(map(is_python, items)) else result


def _sum(items: Any, /, start: Any = 0) -> Any:
    if isinstance(items, Wrapper) and items.ndim == 1:
        return start + np.sum(items)
    items = items if isinstance(items, Traced) else list(items)
    if not varies(items) or type(start) not in (int, float):
        return sum(items, start)
    if isinstance(items, list) and len({typed(item).shape for item in items}) > 1:
        return sum(items, start)
    values = typed(items)
    if values.dtype.kind != "f" and values.dtype not in (bool, int):
        return sum(items, start)  # np.sum would widen these integers, and Python does not.
    return start + values.sum(0)


def _sorted(items: Any, /, *, key: Any = None, reverse: bool = False) -> Any:
    """A long list takes too many comparisons to record, so it is sorted as an array."""
    items = items if isinstance(items, Traced) else list(items)
    if key or len(items) <= LONG_SUM or not varies(items) or np.ndim(items[0]):
        return sorted(items, key=key, reverse=reverse)
    return list(np.sort(typed(items))[:: -1 if reverse else 1])


def _isinstance(value: Any, kinds: Any) -> bool:
    is_array = isinstance(value, Traced) and not value.is_scalar
    return isinstance(value, kinds) or (is_array and isinstance(np.empty(0), kinds))


BUILTINS = {
    "isinstance": _isinstance,
    "max": partial(_extremum, builtins.max, np.fmax),
    "min": partial(_extremum, builtins.min, np.fmin),
    "sum": _sum,
    "sorted": _sorted,
    "float": float_type(_to_float, _is_float),
    "len": lambda items: items.shape[0] if isinstance(items, Wrapper) else len(items),
}
