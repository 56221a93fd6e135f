"""A private copy of the user's function, in which more calls can be traced.

NumPy hands a call over only if an argument is itself a traced array. It does not for np.max([a, b])
or np.array([a, b]).max(), for np.zeros(n) that is filled later, or for A.dot(x); nor do max, float
and math.exp. So the function is run as a copy whose globals hold stand-ins for those. The user's
modules, NumPy and the builtins are never changed.

The copy has its own lists, dicts and objects too, and sees the user's arrays read-only or as
traced copies. So what it stores or overwrites does not reach the user.
"""

import builtins
import contextlib
import copy
import functools
import sys
from collections import OrderedDict, defaultdict, deque
from collections.abc import Iterator
from inspect import isroutine
from types import (
    BuiltinMethodType,
    CellType,
    CodeType,
    FunctionType,
    MethodType,
    ModuleType,
    SimpleNamespace,
)
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.frontends.tracing.array import Traced, traced_in, varies
from branchinfo.frontends.tracing.buffers import traced_copy
from branchinfo.frontends.tracing.calls import Calls
from branchinfo.frontends.tracing.handlers import HANDLERS
from branchinfo.frontends.tracing.masked import call_ma
from branchinfo.frontends.tracing.snapshot import Snapshot, attributes_of
from branchinfo.frontends.tracing.stand_ins import (
    BUILTINS,
    Float64,
    Joiner,
    Proxy,
    as_data,
    call_casadi,
    call_math,
)

_NUMERIC = ("numpy", "scipy", "math", "casadi")
_ALLOCATING = (
    *(np.zeros, np.ones, np.empty, np.full, np.eye, np.identity),
    *(np.zeros_like, np.ones_like, np.empty_like, np.full_like),
)
#: Values of these types hold nothing that needs a stand-in.
_ATOMS = frozenset({float, int, bool, str, type(None), np.float64, np.int64})


class Namespace:
    """Makes the stand-ins of one trace. `snapshot` holds the state of all that they stand for."""

    def __init__(self, calls: Calls, function: Any) -> None:
        self._calls, self.snapshot = calls, Snapshot()
        self._home = _package(getattr(function, "func", function))
        # By id, so each entry holds its original too.
        self._made: dict[int, tuple[Any, Any]] = {}
        self._subclasses: dict[type, type] = {}
        self._builtins = vars(builtins) | BUILTINS | {"__import__": self._import}

    def stand_in(self, value: Any) -> Any:
        """What the copy sees in place of a value; most values stand for themselves."""
        if type(value) in _ATOMS:
            return value
        if id(value) not in self._made:
            self._made[id(value)] = value, self._make(value)
        return self._made[id(value)][1]

    def _make(self, value: Any) -> Any:
        if isinstance(value, Traced):
            return value
        if isinstance(value, type):
            return Float64 if value is np.float64 else self._class(value)
        if type(value) is np.ndarray:
            return self._array(value)
        if type(value) in (list, deque, dict, defaultdict, OrderedDict):
            return self._container(value)
        if type(value) in (set, frozenset):
            return type(value)(map(self._key, value))
        if isinstance(value, tuple) and (type(value) is tuple or hasattr(value, "_make")):
            if _ATOMS.issuperset(map(type, value)):
                return value
            return getattr(value, "_make", tuple)(map(self.stand_in, value))
        if isinstance(value, ModuleType):
            is_open = _package(value) in _NUMERIC or self._is_users(value)
            return Proxy(value, self.stand_in) if is_open else value
        if value is np.r_ or value is np.c_:
            return Joiner(value)
        if isinstance(value, functools.partial):
            parts = self.stand_in((value.func, *value.args))
            return functools.partial(*parts, **self.stand_in(value.keywords))
        if isinstance(value, MethodType) and self._is_users(value):
            return MethodType(self.stand_in(value.__func__), self.stand_in(value.__self__))
        if isinstance(value, ca.Function) or (isroutine(value) and _package(value) == "casadi"):
            return Proxy(value, self.stand_in, functools.partial(call_casadi, value))
        if _package(value) == "numpy" and _is_from_ma(value):
            return Proxy(value, self.stand_in, functools.partial(call_ma, value))
        if isinstance(value, np.ufunc) or (isroutine(value) and _package(value) in _NUMERIC):
            return Proxy(value, self.stand_in, functools.partial(self._call_numpy, value))
        if isinstance(value, BuiltinMethodType) and value in HANDLERS:
            return functools.partial(self._calls.call, value)
        if self._is_users(value) or type(value) is SimpleNamespace:
            return self._function(value) if isinstance(value, FunctionType) else self._object(value)
        return value

    def _is_users(self, value: Any) -> bool:
        return self._is_users_package(_package(value))

    def _is_users_package(self, package: str) -> bool:
        if package in _NUMERIC or package in sys.stdlib_module_names:
            return False
        path = getattr(sys.modules.get(package), "__file__", None) or ""
        return package == self._home or "-packages" not in path

    def _array(self, array: np.ndarray) -> Any:
        if array.dtype == object:
            self.snapshot.watch_items(array)
        if self._calls.adoption:
            return self._calls.adoption.adopt(array)
        view = array.view()
        view.flags.writeable = False
        return view

    def _container(self, container: Any) -> Any:
        self.snapshot.watch_items(container)
        twin = copy.copy(container)
        self._made[id(container)] = container, twin  # first, as it may hold itself
        if isinstance(container, dict):
            twin.clear()
            twin.update({self._key(k): self.stand_in(v) for k, v in container.items()})
        elif not _ATOMS.issuperset(map(type, container)):
            twin.clear()
            twin.extend(map(self.stand_in, container))
        return twin

    def _key(self, key: Any) -> Any:
        return self.stand_in(key) if self._is_users(key) or type(key) is tuple else key

    def _class(self, kind: type) -> type:
        """A class cannot be copied, so what the function stores in it is taken out afterwards."""
        if self._is_users_package(str(kind.__module__).partition(".")[0]):
            self._made[id(kind)] = kind, kind
            self.snapshot.watch_attributes(kind)
            for name, member in vars(kind).items():
                if not name.startswith("__"):
                    self.stand_in(member)
        return kind

    def _function(self, function: FunctionType) -> FunctionType:
        code, own = function.__code__, function.__globals__
        names = set(_names(code))
        shared = self._made.setdefault(id(own), (own, own | {"__builtins__": self._builtins}))[1]
        originals = function.__closure__ or ()
        fresh = [cell for cell in originals if id(cell) not in self._made]
        cells = tuple(self._made.setdefault(id(cell), (cell, CellType()))[1] for cell in originals)
        twin = FunctionType(code, shared, function.__name__, None, cells)
        self._made[id(function)] = function, twin  # first, as it may refer to itself
        self.snapshot.watch_function(function, names)

        def seen(value: Any) -> Any:
            value = self.stand_in(value)
            return as_data(value) if "dot" in names else value

        vars(twin).update({name: seen(value) for name, value in vars(function).items()})
        shared.update({name: seen(own[name]) for name in names & own.keys()})
        twin.__defaults__ = tuple(map(seen, function.__defaults__ or ()))
        twin.__kwdefaults__ = {k: seen(v) for k, v in (function.__kwdefaults__ or {}).items()}
        for cell, original in zip(cells, originals, strict=True):
            if "dot" in names or any(original is other for other in fresh):
                with contextlib.suppress(ValueError):  # The cell is still empty.
                    cell.cell_contents = seen(original.cell_contents)
        return twin

    def _object(self, instance: Any) -> Any:
        """A copy whose attributes are stand-ins, of a subclass whose methods are."""
        self.snapshot.watch_attributes(instance)
        if hasattr(type(instance), "__del__"):
            return instance
        try:
            twin = copy.copy(instance)
            if twin is instance:
                return instance
            self._made[id(instance)] = instance, twin
            if type(instance) is not SimpleNamespace:
                object.__setattr__(twin, "__class__", self._subclass(type(instance)))
        except (TypeError, copy.Error):
            return instance
        for name, member in attributes_of(instance).items():
            object.__setattr__(twin, name, as_data(self.stand_in(member)))
        return twin

    def _subclass(self, kind: type) -> type:
        if kind not in self._subclasses:
            # Dataclasses compare equal only if their `__class__` is the same.
            body = {"__module__": kind.__module__, "__slots__": (), "__class__": kind}
            subclass = self._subclasses[kind] = type(kind.__name__, (kind,), body)
            members = {name: m for base in kind.__mro__[::-1] for name, m in vars(base).items()}
            for name, member in members.items():
                is_copied = isinstance(member, FunctionType | np.ndarray | list | dict)
                if is_copied and (name == "__call__" or name[:2] != "__"):
                    setattr(subclass, name, self.stand_in(member))
            self.stand_in(kind)
        return self._subclasses[kind]

    def _import(self, *arguments: Any, **keywords: Any) -> Any:
        return self.stand_in(__import__(*arguments, **keywords))

    def _call_numpy(self, function: Any, *arguments: Any, **keywords: Any) -> Any:
        calls, values = self._calls, (*arguments, *keywords.values())
        if _package(function) == "math" and varies(values):
            return call_math(function, *arguments, **keywords)
        if next(traced_in(values), None) is not None and (
            function in HANDLERS or not varies(values)
        ):
            result = calls.call(function, *arguments, **keywords)
        else:
            result = calls.adopted(function(*arguments, **keywords), values)
        if not isinstance(result, np.ndarray) or isinstance(result, np.ma.MaskedArray):
            return result
        # An array that is likely to be filled is traced from the start, which saves a second trace.
        is_literal = function is np.array and type(values[0]) is list and result.dtype == float
        is_blank = result.dtype.kind in "biuf" and any(function is f for f in _ALLOCATING)
        return traced_copy(result, calls.tape) if is_literal or is_blank else result


def _is_from_ma(value: Any) -> bool:
    """Whether a value is a function of `numpy.ma` that NumPy itself does not have."""
    name = getattr(value, "__name__", "")
    return getattr(np.ma, name, None) is value and getattr(np, name, None) is not value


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
