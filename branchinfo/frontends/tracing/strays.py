"""Take our stand-ins out of the user's own containers, objects and functions.

A function's copy writes to copies. But it can reach an original through a class, or through code
that is not copied, and leave a stand-in there: a *stray*. Each stray gives way to what was in its
place before. Nothing else is written, as another thread may be using the same objects.
"""

import contextlib
import operator
import threading
from collections import OrderedDict, deque
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import FunctionType, MemberDescriptorType
from typing import Any

import numpy as np

_MISSING = object()


def attributes_of(instance: Any) -> dict[str, Any]:
    """An object's own attributes, in its dict and in its slots. None of its hooks is called."""
    kind = type(instance)
    found = {}
    for base in kind.__mro__:
        for name, slot in vars(base).items() if "__slots__" in vars(base) else ():
            if type(slot) is MemberDescriptorType:
                with contextlib.suppress(AttributeError):  # The slot is empty.
                    found[name] = slot.__get__(instance)
    with contextlib.suppress(AttributeError):
        found |= _root_of(instance).__getattribute__(instance, "__dict__").copy()
    return found


def _root_of(owner: Any) -> Any:
    """The built-in class whose methods read and write attributes past any hook."""
    return next(root for root in (type, threading.local, object) if issubclass(type(owner), root))


class Strays:
    """Watches the user's objects during one run.

    `is_stand_in` knows that run's stand-ins, and `is_users` the objects that are looked into.
    """

    def __init__(self, is_stand_in: Callable[[Any], bool], is_users: Callable[[Any], bool]) -> None:
        self._is_stand_in, self._is_users = is_stand_in, is_users
        self._removers: list[Callable[[], None]] = []
        self._watched: set[int] = set()

    def remove(self) -> None:
        """Take the strays out of all that is watched."""
        for remove in self._removers:
            remove()
        self._removers.clear()

    def watch_items(self, container: Any) -> None:
        """Watch a dict, a list, a deque or an array of objects."""
        self._watched.add(id(container))
        if isinstance(container, dict):
            base: Any = OrderedDict if isinstance(container, OrderedDict) else dict  # past any hook
            write, delete = (
                partial(base.__setitem__, container),
                partial(base.__delitem__, container),
            )
            self._watch(lambda: dict(dict.items(container)), write, delete)
        else:
            items = container.flat if isinstance(container, np.ndarray) else container
            self._removers.append(partial(self._remove_items, items, _listed(items)))

    def watch_attributes(self, owner: Any) -> None:
        """Watch an object or a class."""
        self._watched.add(id(owner))
        root = _root_of(owner)
        write, delete = partial(root.__setattr__, owner), partial(root.__delattr__, owner)
        self._watch(partial(attributes_of, owner), write, delete)

    def watch_function(self, function: FunctionType, names: Iterable[str]) -> None:
        """Watch a function's attributes, its closure, and these of its globals."""
        own = function.__globals__
        self.watch_attributes(function)
        self._watch(
            lambda: {n: own[n] for n in names if n in own}, own.__setitem__, own.__delitem__
        )
        for cell in function.__closure__ or ():
            self._watch(partial(_contents, cell), partial(setattr, cell), partial(delattr, cell))

    def _watch(
        self,
        read: Callable[[], Mapping[Any, Any]],
        write: Callable[[Any, Any], None],
        delete: Callable[[Any], None],
    ) -> None:
        before = read()

        def remove() -> None:
            for key, value in read().items():
                earlier = before.get(key, _MISSING)
                if value is earlier or not self._is_stray(value, set()):
                    continue
                if earlier is _MISSING:
                    delete(key)
                else:
                    write(key, earlier)

        self._removers.append(remove)

    def _remove_items(self, items: Any, before: list[Any]) -> None:
        """A stray that took an item's place gives it back, and one that was added is deleted."""
        now = _listed(items)
        if len(now) == len(before) and all(map(operator.is_, now, before)):
            return
        earlier = set(map(id, before))
        strays = {
            k
            for k, item in enumerate(now)
            if id(item) not in earlier and self._is_stray(item, set())
        }
        has_stayed = [k in strays or new is old for k, (new, old) in enumerate(zip(now, before))]  # noqa: B905
        keeps_length = len(now) == len(before) and not isinstance(items, deque)
        for k in sorted(strays, reverse=True):
            if k < len(before) and (keeps_length or all(has_stayed)):
                items[k] = before[k]
            else:
                del items[k]

    def _is_stray(self, value: Any, seen: set[int]) -> bool:
        """Whether a value is a stand-in, or is a new container or object that holds one."""
        if self._is_stand_in(value):
            return True
        if id(value) in seen or id(value) in self._watched:
            return False
        seen.add(id(value))
        kind = type(value)
        parts = []
        if issubclass(kind, dict):
            parts = list(dict.values(value))
        elif issubclass(kind, list | tuple | deque):
            parts = list(value)
        elif kind is np.ndarray and value.dtype == object:
            parts = list(value.flat)
        elif self._is_users(value):
            parts = list(attributes_of(value).values())
        return any(self._is_stray(part, seen) for part in parts)


def _listed(items: Any) -> list[Any]:
    """The items of a sequence, or of an array's flat iterator, which keeps its position."""
    return list(items[:] if isinstance(items, np.flatiter) else items)


def _contents(cell: Any) -> dict[str, Any]:
    with contextlib.suppress(ValueError):  # The cell is empty.
        return {"cell_contents": cell.cell_contents}
    return {}
