"""Copy the user's objects, with stand-ins for their methods, and run none of their classes' hooks.

A copy belongs to a *mirror* of its class, which has the same members but is no subclass:
`__init_subclass__`, a metaclass and `__subclasses__` would all notice one. The mirror's `__class__`
is the user's class, which is enough for `isinstance`, `super` and dataclasses.
"""

import sys
from collections import OrderedDict, defaultdict, deque
from collections.abc import Callable
from enum import Enum
from types import (
    BuiltinMethodType,
    FunctionType,
    GetSetDescriptorType,
    MemberDescriptorType,
    SimpleNamespace,
)
from typing import Any

import numpy as np

CONTAINERS = (list, deque, dict, defaultdict, OrderedDict)
#: The members of a class that its mirror goes without.
_LEFT_OUT = ("__slots__", "__del__", "__class__", "__abstractmethods__", "__init_subclass__")

StandIn = Callable[[Any], Any]


def native_base(kind: type) -> Any:
    """Return the first compiled class among a class's bases, which holds its instances' state."""
    is_compiled = (type(vars(base).get("__new__")) is BuiltinMethodType for base in kind.__mro__)
    pairs = zip(kind.__mro__, is_compiled, strict=True)
    return next(base for base, compiled in pairs if compiled or base in CONTAINERS)


def can_be_mirrored(kind: type) -> bool:
    """Tell whether a class's instances have no state that cannot be copied, and no identity."""
    return native_base(kind) in (object, SimpleNamespace, *CONTAINERS) and not issubclass(
        kind, Enum
    )


def mirror_of(kind: type, stand_in: StandIn) -> type:
    """Return a class with the members of `kind`, whose methods and containers are stand-ins."""
    native = native_base(kind)
    mirror = type(kind.__name__, (native,), {"__class__": kind})
    bases = [base for base in kind.__mro__[::-1] if base not in native.__mro__]
    for name, member in {n: m for base in bases for n, m in vars(base).items()}.items():
        if name not in _LEFT_OUT and type(member) not in (
            MemberDescriptorType,
            GetSetDescriptorType,
        ):
            is_copied = name == "__call__" or name[:2] != "__"
            setattr(mirror, name, _member(member, stand_in) if is_copied else member)
    return mirror


def blank_copy(instance: Any, mirror: type) -> Any:
    """Return an instance of the mirror with the items of a container, and no attributes yet."""
    native = native_base(mirror)
    twin = native.__new__(mirror)
    if native is defaultdict:
        native.__init__(twin, vars(defaultdict)["default_factory"].__get__(instance))
    if issubclass(native, dict):
        for key, item in list(native.items(instance)):
            native.__setitem__(twin, key, item)
    elif native is deque:
        native.__init__(twin, deque.__iter__(instance), vars(deque)["maxlen"].__get__(instance))
    elif native is list:
        native.__init__(twin, list.copy(instance))
    return twin


def super_with(stand_in: StandIn) -> Callable[..., Any]:
    """Return the stand-in for `super`, whose methods are copies as the mirror's own are."""

    class Inherited:
        def __init__(self, *arguments: Any) -> None:
            if not arguments:
                frame = sys._getframe(1)
                names = frame.f_locals
                arguments = names["__class__"], names[frame.f_code.co_varnames[0]]
            self.parent = super(*arguments)

        def __getattribute__(self, name: str) -> Any:
            return stand_in(getattr(object.__getattribute__(self, "parent"), name))

    return Inherited


class _TypeOfType(type):
    def __call__(cls, *arguments: Any, **keywords: Any) -> Any:
        kind = type(*arguments, **keywords)
        mirrored = vars(kind).get("__class__")
        return mirrored if isinstance(mirrored, type) else kind

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, type)


class Type(type, metaclass=_TypeOfType):
    """The stand-in for `type`, which gives a copy's class as the user's own."""


def _member(member: Any, stand_in: StandIn) -> Any:
    kind = type(member)
    if kind in (staticmethod, classmethod):
        return kind(stand_in(member.__func__))
    if kind is property:
        return property(*map(stand_in, (member.fget, member.fset, member.fdel)))
    return stand_in(member) if kind in (FunctionType, np.ndarray, *CONTAINERS) else member
