"""The stand-ins that `namespace` hands out. On plain values, each acts as its original."""

import builtins
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.frontends.tracing.array import (
    Traced,
    call,
    numbers_of,
    operand,
    tape_of,
    traced_in,
    varies,
)
from branchinfo.frontends.tracing.products import as_matrix, from_matrix
from branchinfo.frontends.tracing.tape import DEFINED


class Proxy:
    """A module or a function, whose attributes are stand-ins too."""

    def __init__(self, original: Any, stand_in: Callable[[Any], Any], on_call: Any = None) -> None:
        self.__parts = original, stand_in, on_call

    def __getattr__(self, name: str) -> Any:
        original, stand_in, _ = self.__parts
        return stand_in(getattr(original, name))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__parts[2](*arguments, **keywords)


class Joiner:
    """np.r_ or np.c_."""

    def __init__(self, original: Any) -> None:
        self._original = original

    def __getitem__(self, key: Any) -> Any:
        if not varies(key):
            return self._original[key]
        tape, parts = tape_of(key), key if isinstance(key, tuple) else (key,)
        parts = tuple(np.r_[part] if isinstance(part, slice) else part for part in parts)
        numbers = (part if isinstance(part, str) else numbers_of(part, tape) for part in parts)
        return Traced(tape, self._original[tuple(numbers)])


class _FloatType(type):
    dtype = np.dtype(float)

    def __call__(cls, value: Any = 0.0) -> Any:
        if varies(value):
            return operand(value).reshape(()) if np.size(value) == 1 else operand(value)
        return float(value) if np.ndim(value) == 0 else np.float64(value)

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, float) or (isinstance(instance, Traced) and instance.ndim == 0)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is float or other is np.float64 or cls.dtype is other

    def __hash__(cls) -> int:
        return hash(float)


class Float(metaclass=_FloatType):
    """`float` and `np.float64`, which let a traced value through."""


class _Data(np.ndarray):
    """An array whose `dot` hands a traced array over, as `@` does."""

    def dot(self, other: Any, out: Any = None) -> Any:
        return call(np.dot, self.view(np.ndarray), other, out=out)

    def __array_wrap__(self, array: Any, context: Any = None, return_scalar: bool = False) -> Any:
        return array.view(_Data) if array.ndim else array.view(np.ndarray)[()]


def as_data(value: Any) -> Any:
    """A matrix as one whose `dot` can be traced in one step. Anything else stays as it is."""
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


def _extremum(original: Any, whole: Any, *arguments: Any, **keywords: Any) -> Any:
    if "key" in keywords or not arguments:
        return original(*arguments, **keywords)
    items = arguments[0] if len(arguments) == 1 else arguments
    items = items if isinstance(items, Traced) else list(items)
    return call(whole, items, 0) if varies(items) else original(items, **keywords)


def _sum(items: Any, /, start: Any = 0) -> Any:
    items = items if isinstance(items, Traced) else list(items)
    if isinstance(items, Traced) or (varies(items) and len({np.shape(i) for i in items}) == 1):
        return start + call(np.sum, items, 0)
    return sum(items, start)


def _isinstance(value: Any, kinds: Any) -> bool:
    is_array = isinstance(value, Traced) and value.ndim > 0
    return isinstance(value, kinds) or (is_array and isinstance(np.empty(0), kinds))


BUILTINS = {
    "isinstance": _isinstance,
    "max": partial(_extremum, builtins.max, np.max),
    "min": partial(_extremum, builtins.min, np.min),
    "sum": _sum,
    "float": Float,
}
