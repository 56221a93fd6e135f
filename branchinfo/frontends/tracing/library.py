"""The stand-ins with which more of a function's calls can be traced."""

import functools
from types import BuiltinMethodType
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.frontends.calls.places import Places, package_of
from branchinfo.frontends.tracing.array import Traced, Wrapper, traced_in, varies
from branchinfo.frontends.tracing.buffers import traced_copy
from branchinfo.frontends.tracing.calls import Calls
from branchinfo.frontends.tracing.handlers import HANDLERS
from branchinfo.frontends.tracing.masked import call_ma
from branchinfo.frontends.tracing.namespace import Namespace, Proxy, is_table
from branchinfo.frontends.tracing.stand_ins import (
    BUILTINS,
    FLOAT64,
    Joiner,
    as_data,
    call_casadi,
    call_math,
)
from branchinfo.frontends.tracing.tables import data_table

ALLOCATING = (
    *(np.zeros, np.ones, np.empty, np.full, np.eye, np.identity),
    *(np.zeros_like, np.ones_like, np.empty_like, np.full_like),
)


class TracedNamespace(Namespace):
    """A copy of the user's function that is to run on a `Traced` array."""

    builtins = BUILTINS

    def __init__(self, places: Places, calls: Calls) -> None:
        super().__init__(places)
        self._calls = calls

    def is_own_number(self, value: Any) -> bool:
        is_traced = issubclass(type(value), Traced) and value.tape is self._calls.tape
        return is_traced or issubclass(type(value), Wrapper)

    def numeric_function(self, function: Any) -> Any:
        if package_of(function) == "casadi" or isinstance(function, ca.Function):
            call = call_casadi
        else:
            call = call_ma if _is_from_ma(function) else self._call_numpy
        return Proxy(function, self.stand_in, functools.partial(call, function))

    def array(self, array: np.ndarray) -> Any:
        adoption = self._calls.adoption
        return adoption.adopt(array) if adoption else super().array(array)

    def foreign(self, value: Any) -> Any:
        if value is np.r_ or value is np.c_:
            return Joiner(value)
        if isinstance(value, ca.Function) or _is_from_ma(value):
            return self.numeric_function(value)
        if isinstance(value, BuiltinMethodType) and value in HANDLERS:
            return functools.partial(self._calls.call, value)
        return FLOAT64 if value is np.float64 else data_table(value) if is_table(value) else value

    def with_dot(self, value: Any) -> Any:
        return as_data(value)

    def _call_numpy(self, function: Any, *arguments: Any, **keywords: Any) -> Any:
        calls = self._calls
        values = (*arguments, *keywords.values())
        if package_of(function) == "math" and varies(values):
            return call_math(function, *arguments, **keywords)
        is_traced = next(traced_in(values), None) is not None
        is_ours = is_traced and (function in HANDLERS or not varies(values))
        if is_ours or any(isinstance(value, Wrapper) for value in values):
            result = calls.call(function, *arguments, **keywords)
        else:
            result = calls.adopted(function(*arguments, **keywords), values)
        if not isinstance(result, np.ndarray) or isinstance(result, np.ma.MaskedArray):
            return result
        # An array that is likely to be filled is traced from the start, which saves a second trace.
        is_literal = function is np.array and type(values[0]) is list and result.dtype == float
        is_blank = result.dtype.kind in "biuf" and any(function is f for f in ALLOCATING)
        return traced_copy(result, calls.tape) if is_literal or is_blank else result


def _is_from_ma(value: Any) -> bool:
    """Whether a value is a function of `numpy.ma` that NumPy itself does not have."""
    if package_of(value) != "numpy" or isinstance(value, type | Traced):
        return False
    name = getattr(value, "__name__", "")
    return getattr(np.ma, name, None) is value and getattr(np, name, None) is not value
