"""A private copy of the user's function, whose globals hold stand-ins.

NumPy hands a call over only if an argument is itself one of our arrays. It does not for
np.max([a, b]), for np.zeros(n) that is filled later, or for A.dot(x); nor do max, float and
math.exp. A subclass of `Namespace` gives stand-ins for those. The user's modules, NumPy and the
builtins are never changed.

The copy has its own lists, dicts, tables and objects too, and sees the user's arrays read-only. So
what it stores or overwrites does not reach the user. Making it runs none of the user's code.
"""

import builtins
import contextlib
import copy
import functools
import threading
from collections.abc import Callable, Iterator, Mapping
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

import numpy as np

from branchinfo.base.limits import check_clock
from branchinfo.frontends.calls.exits import ENDING_MODULES, ends_the_process, exit_by_exception
from branchinfo.frontends.calls.places import NUMERIC, Places, package_of
from branchinfo.frontends.tracing.mirrors import (
    CONTAINERS,
    Type,
    blank_copy,
    can_be_mirrored,
    mirror_of,
    native_base,
    super_with,
)
from branchinfo.frontends.tracing.strays import Strays, attributes_of

#: Values of these types hold nothing that needs a stand-in.
_ATOMS = frozenset({float, int, bool, str, type(None), np.float64, np.int64})
#: The packages whose objects only hold the user's values, as a `Counter` does.
_HOLDERS = ("collections", "argparse", "_thread")


class Proxy:
    """A module or a function, whose attributes are stand-ins too."""

    def __init__(self, original: Any, stand_in: Callable[[Any], Any], on_call: Any = None) -> None:
        self.__parts = original, stand_in, on_call

    def __getattr__(self, name: str) -> Any:
        original, stand_in, _ = self.__parts
        return stand_in(getattr(original, name))

    def __call__(self, *arguments: Any, **keywords: Any) -> Any:
        return self.__parts[2](*arguments, **keywords)


def is_table(value: Any) -> bool:
    """Whether a value is a Series or a DataFrame. This needs no pandas."""
    return hasattr(type(value), "iloc") and hasattr(type(value), "__pandas_priority__")


class Namespace:
    """Makes the stand-ins of one run. `strays` watches all that they stand for."""

    #: The stand-ins for Python's own functions, by name.
    builtins: Mapping[str, Any]

    def __init__(self, places: Places) -> None:
        self._places = places
        self.strays = Strays(self._is_stand_in, self._is_plain_object)
        # By id, so each entry holds its original too.
        self._made: dict[int, tuple[Any, Any]] = {}
        self._twins: set[int] = set()
        self._mirrors: dict[int, type] = {}
        self._builtins = {**vars(builtins), **self.builtins} | {"__import__": self._import}
        self._builtins |= dict.fromkeys(("exit", "quit"), exit_by_exception)
        self._builtins |= {"type": Type, "super": super_with(self.stand_in)}

    def stand_in(self, value: Any) -> Any:
        """What the copy sees in place of a value; most values stand for themselves."""
        if type(value) in _ATOMS or id(value) in self._twins:
            return value
        if id(value) not in self._made:
            twin = self._make(value)
            self._made[id(value)] = value, twin
            if twin is not value:
                self._twins.add(id(twin))
        return self._made[id(value)][1]

    def is_own_number(self, value: Any) -> bool:
        """Whether a value is one of this run's stand-ins for numbers and arrays."""
        return False

    def numeric_function(self, function: Any) -> Any:
        """The stand-in for a function of NumPy, SciPy, CasADi or `math`."""
        return function

    def code_for(self, code: CodeType) -> CodeType:
        """The code that the copy of one of the user's functions runs."""
        return code

    def array(self, array: np.ndarray) -> Any:
        """The stand-in for an array."""
        view = array.view()
        view.flags.writeable = False
        return view

    def foreign(self, value: Any) -> Any:
        """The stand-in for anything else that is not the user's."""
        return value.copy() if is_table(value) else value

    def with_dot(self, value: Any) -> Any:
        """A stand-in as code sees it that may call its `dot`."""
        return value

    def _make(self, value: Any) -> Any:
        if isinstance(value, type):
            return self._class(value)
        if type(value) is np.ndarray:
            if value.dtype == object:
                self.strays.watch_items(value)
            return self.array(value)
        if type(value) in CONTAINERS:
            return self._container(value)
        if type(value) in (set, frozenset):
            return type(value)(map(self._key, value.copy()))
        if isinstance(value, tuple) and (type(value) is tuple or hasattr(value, "_make")):
            if _ATOMS.issuperset(map(type, value)):
                return value
            return getattr(value, "_make", tuple)(map(self.stand_in, value))
        if isinstance(value, ModuleType):
            is_open = package_of(value) in NUMERIC or self._is_users(value)
            return Proxy(value, self.stand_in) if is_open or value in ENDING_MODULES else value
        if ends_the_process(value):
            return exit_by_exception
        if isinstance(value, functools.partial):
            parts = self.stand_in((value.func, *value.args))
            return functools.partial(*parts, **self.stand_in(value.keywords))
        if isinstance(value, MethodType) and self._is_users(value):
            return MethodType(self.stand_in(value.__func__), self.stand_in(value.__self__))
        if isinstance(value, BuiltinMethodType) and type(value.__self__) in CONTAINERS:
            return self._method_of_container(value)
        if isinstance(value, np.ufunc) or (isroutine(value) and package_of(value) in NUMERIC):
            return self.numeric_function(value)
        if self._is_plain_object(value):
            return self._function(value) if isinstance(value, FunctionType) else self._object(value)
        if isinstance(value, CONTAINERS) or (package_of(value) in _HOLDERS and not callable(value)):
            return self._watched(value)
        return self.foreign(value)

    def _is_users(self, value: Any) -> bool:
        return self._places.is_users(package_of(value))

    def _is_plain_object(self, value: Any) -> bool:
        return self._is_users(value) or type(value) is SimpleNamespace

    def _is_stand_in(self, value: Any) -> bool:
        return id(value) in self._twins or self.is_own_number(value)

    def _container(self, container: Any) -> Any:
        check_clock()
        self.strays.watch_items(container)
        twin = copy.copy(container)
        self._made[id(container)] = container, twin  # first, as it may hold itself
        self._replace_items(twin, type(twin))
        return twin

    def _replace_items(self, twin: Any, kind: Any) -> None:
        """Put stand-ins into a copy. The original is not read again, as a thread may change it."""
        if issubclass(kind, dict):
            items = [(self._key(k), self.stand_in(v)) for k, v in kind.items(twin)]
            kind.clear(twin)
            for key, item in items:
                kind.__setitem__(twin, key, item)
        elif not _ATOMS.issuperset(map(type, kind.__iter__(twin))):
            items = list(map(self.stand_in, kind.__iter__(twin)))
            kind.clear(twin)
            kind.extend(twin, items)

    def _method_of_container(self, method: Any) -> Callable[..., Any]:
        """The copy's method. Another thread that is handed it is no part of the run."""
        own, thread = (
            getattr(self.stand_in(method.__self__), method.__name__),
            threading.get_ident(),
        )

        def call(*arguments: Any, **keywords: Any) -> Any:
            return (own if threading.get_ident() == thread else method)(*arguments, **keywords)

        return call

    def _key(self, key: Any) -> Any:
        is_copied = type(key) is tuple or (type(key) not in _ATOMS and self._is_users(key))
        return self.stand_in(key) if is_copied else key

    def _class(self, kind: type) -> type:
        """A class cannot be copied, so what the function stores in it is taken out afterwards."""
        if self._places.is_users(str(kind.__module__).partition(".")[0]):
            self._made[id(kind)] = kind, kind
            self.strays.watch_attributes(kind)
            for name, member in attributes_of(kind).items():
                if not name.startswith("__"):
                    self.stand_in(member)
            return kind
        return self.foreign(kind)

    def _function(self, function: FunctionType) -> FunctionType:
        code, own = function.__code__, function.__globals__
        names = set(_names(code))
        shared = self._made.setdefault(id(own), (own, own | {"__builtins__": self._builtins}))[1]
        originals = function.__closure__ or ()
        fresh = [cell for cell in originals if id(cell) not in self._made]
        cells = tuple(self._made.setdefault(id(cell), (cell, CellType()))[1] for cell in originals)
        twin = FunctionType(self.code_for(code), shared, function.__name__, None, cells)
        self._made[id(function)] = function, twin  # first, as it may refer to itself
        self.strays.watch_function(function, names)

        def seen(value: Any) -> Any:
            value = self.stand_in(value)
            return self.with_dot(value) if "dot" in names else value

        vars(twin).update({name: seen(value) for name, value in vars(function).copy().items()})
        shared.update({name: seen(own[name]) for name in names & own.keys()})
        twin.__defaults__ = tuple(map(seen, function.__defaults__ or ()))
        twin.__kwdefaults__ = {k: seen(v) for k, v in (function.__kwdefaults__ or {}).items()}
        for cell, original in zip(cells, originals, strict=True):
            if "dot" in names or any(original is other for other in fresh):
                with contextlib.suppress(ValueError):  # The cell is still empty.
                    cell.cell_contents = seen(original.cell_contents)
        return twin

    def _object(self, instance: Any) -> Any:
        """Return a copy whose attributes and methods are stand-ins, if there can be one."""
        kind = type(instance)
        if not can_be_mirrored(kind):
            return self._watched(instance)
        self._watch(instance)
        if id(kind) not in self._mirrors:
            is_own = kind is not SimpleNamespace
            self._mirrors[id(kind)] = mirror_of(kind, self.stand_in) if is_own else kind
            self.stand_in(kind)
        twin = blank_copy(instance, self._mirrors[id(kind)])
        self._made[id(instance)] = instance, twin
        for name, member in attributes_of(instance).items():
            object.__getattribute__(twin, "__dict__")[name] = self.with_dot(self.stand_in(member))
        if isinstance(twin, CONTAINERS):
            self._replace_items(twin, native_base(kind))
        return twin

    def _watched(self, instance: Any) -> Any:
        """Return an object that is not copied, once it and all that it holds are watched."""
        self._made[id(instance)] = instance, instance
        self._watch(instance)
        self.stand_in(attributes_of(instance))
        if isinstance(instance, CONTAINERS):
            self.stand_in(list(dict.values(instance) if isinstance(instance, dict) else instance))
        return instance

    def _watch(self, instance: Any) -> None:
        self.strays.watch_attributes(instance)
        if isinstance(instance, CONTAINERS):
            self.strays.watch_items(instance)

    def _import(self, *arguments: Any, **keywords: Any) -> Any:
        return self.stand_in(__import__(*arguments, **keywords))


def _names(code: CodeType) -> Iterator[str]:
    """The globals and attributes that code uses, also in its inner functions."""
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
