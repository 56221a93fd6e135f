"""A private copy of the user's function, in which more calls can be traced.

NumPy hands a call over only if an argument is itself a traced array. It does not for np.max([a, b])
or np.array([a, b]).max(), for np.zeros(n) that is filled later, or for A.dot(x); nor do max, float
and math.exp. So the function is run as a copy whose globals hold stand-ins for those. The user's
modules, NumPy and the builtins are never changed.
"""

import builtins
import contextlib
import copy
import functools
import sys
from collections.abc import Iterator
from inspect import isroutine
from types import BuiltinMethodType, CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from branchinfo.frontends.tracing.array import (
    HANDLERS,
    Traced,
    call,
    numbers_of,
    traced_in,
    varies,
)
from branchinfo.frontends.tracing.stand_ins import (
    BUILTINS,
    Float,
    Joiner,
    Proxy,
    as_data,
    call_casadi,
)
from branchinfo.frontends.tracing.tape import Tape

_NUMERIC = ("numpy", "scipy", "math", "casadi")
_ALLOCATING = (
    *(np.zeros, np.ones, np.empty, np.full, np.eye, np.identity),
    *(np.zeros_like, np.ones_like, np.empty_like, np.full_like),
)
_NUMPY_NAMES = {"pow": "power", "atan2": "arctan2", "fsum": "sum"} | {
    f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
}


class Namespace:
    """Makes the stand-ins of one trace."""

    def __init__(self, tape: Tape, function: Any) -> None:
        self._tape = tape
        self._home = _package(getattr(function, "func", function))
        # By id, so each entry holds its original too.
        self._made: dict[int, tuple[Any, Any]] = {}
        self._builtins = vars(builtins) | BUILTINS | {"__import__": self._import}

    def stand_in(self, value: Any) -> Any:
        """What the copy sees in place of a value; most values stand for themselves."""
        if id(value) not in self._made:
            self._made[id(value)] = value, self._make(value)
        return self._made[id(value)][1]

    def _make(self, value: Any) -> Any:
        if isinstance(value, Traced | type):
            return Float if value is np.float64 else value
        if isinstance(value, ModuleType):
            is_open = _package(value) in _NUMERIC or self._is_users(value)
            return Proxy(value, self.stand_in) if is_open else value
        if value is np.r_ or value is np.c_:
            return Joiner(value)
        if isinstance(value, functools.partial):
            return functools.partial(self.stand_in(value.func), *value.args, **value.keywords)
        if isinstance(value, MethodType) and self._is_users(value):
            return MethodType(self.stand_in(value.__func__), self.stand_in(value.__self__))
        if isinstance(value, ca.Function) or (isroutine(value) and _package(value) == "casadi"):
            return Proxy(value, self.stand_in, functools.partial(call_casadi, value))
        if isinstance(value, np.ufunc) or (isroutine(value) and _package(value) in _NUMERIC):
            return Proxy(value, self.stand_in, functools.partial(self._call_numpy, value))
        if isinstance(value, BuiltinMethodType) and value in HANDLERS:
            return functools.partial(call, value)
        if self._is_users(value):
            return self._function(value) if isinstance(value, FunctionType) else self._object(value)
        return value

    def _is_users(self, value: Any) -> bool:
        package = _package(value)
        if package in (*_NUMERIC, *sys.stdlib_module_names):
            return False
        path = getattr(sys.modules.get(package), "__file__", None) or ""
        return package == self._home or "-packages" not in path

    def _function(self, function: FunctionType) -> FunctionType:
        code, own = function.__code__, function.__globals__
        names = set(_names(code))
        shared = self._made.setdefault(id(own), (own, own | {"__builtins__": self._builtins}))[1]
        cells = tuple(CellType() for _ in function.__closure__ or ())
        twin = FunctionType(code, shared, function.__name__, None, cells)
        twin.__kwdefaults__ = function.__kwdefaults__
        vars(twin).update(vars(function))
        self._made[id(function)] = function, twin  # first, as it may refer to itself

        def seen(value: Any) -> Any:
            return as_data(value) if "dot" in names else value

        shared.update({name: seen(self.stand_in(own[name])) for name in names & own.keys()})
        twin.__defaults__ = tuple(seen(self.stand_in(d)) for d in function.__defaults__ or ())
        for cell, original in zip(cells, function.__closure__ or (), strict=True):
            with contextlib.suppress(ValueError):  # The cell is still empty.
                cell.cell_contents = seen(self.stand_in(original.cell_contents))
        return twin

    def _object(self, instance: Any) -> Any:
        """A shallow copy, of a subclass whose methods are stand-ins."""
        kind = type(instance)
        members = {name: m for base in kind.__mro__[::-1] for name, m in vars(base).items()}
        methods = {
            name: member
            for name, member in members.items()
            if isinstance(member, FunctionType) and (name == "__call__" or name[:2] != "__")
        }
        if not methods or "__del__" in members or not hasattr(instance, "__dict__"):
            return instance
        try:
            twin = copy.copy(instance)
            subclass = type(kind.__name__, (kind,), {"__module__": kind.__module__})
        except (TypeError, copy.Error):
            return instance
        if twin is not instance:
            self._made[id(instance)] = instance, twin
            object.__setattr__(twin, "__class__", subclass)
            for name, method in methods.items():
                setattr(subclass, name, self.stand_in(method))
            for name, member in vars(instance).items():
                vars(twin)[name] = self.stand_in(member) if callable(member) else as_data(member)
        return twin

    def _import(self, *arguments: Any, **keywords: Any) -> Any:
        return self.stand_in(__import__(*arguments, **keywords))

    def _call_numpy(self, function: Any, *arguments: Any, **keywords: Any) -> Any:
        if _package(function) == "math" and varies(arguments):
            name = _NUMPY_NAMES.get(function.__name__, function.__name__)
            function = getattr(np, name, None) or getattr(special, name, function)
        is_ours = function in HANDLERS or not varies(arguments)
        if is_ours and next(traced_in((arguments, tuple(keywords.values()))), None) is not None:
            result = call(function, *arguments, **keywords)
        else:
            result = function(*arguments, **keywords)
        is_new = any(function is allocate for allocate in _ALLOCATING)
        is_new |= function is np.array and any(type(first) is list for first in arguments[:1])
        if is_new and isinstance(result, np.ndarray) and result.dtype == float:
            return Traced(self._tape, numbers_of(result, self._tape))
        return result


def _package(value: Any) -> str:
    """The top-level package that a module, function or object comes from."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0]
    name = getattr(value if isroutine(value) else type(value), "__module__", None)
    if name is None:  # A method of a built-in type, or a function that exec made.
        return "" if isinstance(value, FunctionType) else "builtins"
    return name.partition(".")[0]


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that code uses, also in its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
