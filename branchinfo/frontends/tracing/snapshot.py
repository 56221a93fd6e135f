"""Put back what a trace has stored in the user's own containers, objects and functions."""

import contextlib
import operator
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from types import FunctionType, MemberDescriptorType
from typing import Any

import numpy as np

_MISSING = object()


def attributes_of(instance: Any) -> dict[str, Any]:
    """An object's own attributes, in its dict and in its slots."""
    slots = {name: getattr(instance, name, _MISSING) for name in _slots(type(instance))}
    filled = {name: value for name, value in slots.items() if value is not _MISSING}
    return filled | dict(getattr(instance, "__dict__", {}))


def _slots(kind: Any) -> list[str]:
    owners = [base for base in kind.__mro__ if "__slots__" in vars(base)]
    return [n for base in owners for n, m in vars(base).items() if type(m) is MemberDescriptorType]


class Snapshot:
    """Which objects some containers hold now. It copies none of those objects."""

    def __init__(self) -> None:
        self._restorers: list[Callable[[], None]] = []

    def restore(self) -> None:
        """Undo every change to what is watched."""
        for restore in self._restorers:
            restore()

    def watch_items(self, container: Any) -> None:
        """Watch a dict, a list, a deque or an array of objects."""
        if isinstance(container, dict):
            self._watch(container.copy, container.__setitem__, container.__delitem__)
            return
        is_array = isinstance(container, np.ndarray)
        before = container.copy()

        def restore() -> None:
            now, then = (container.flat, before.flat) if is_array else (container, before)
            if len(now) == len(then) and all(map(operator.is_, now, then)):
                return
            if is_array:
                container[...] = before
            else:
                container.clear()
                container.extend(before)

        self._restorers.append(restore)

    def watch_attributes(self, owner: Any) -> None:
        """Watch an object or a class."""
        base: Any = type if isinstance(owner, type) else object
        write, delete = partial(base.__setattr__, owner), partial(base.__delattr__, owner)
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

        def restore() -> None:
            now = read()
            for key in now.keys() - before.keys():
                delete(key)
            for key, value in before.items():
                if now.get(key, _MISSING) is not value:
                    write(key, value)

        self._restorers.append(restore)


def _contents(cell: Any) -> dict[str, Any]:
    with contextlib.suppress(ValueError):  # The cell is empty.
        return {"cell_contents": cell.cell_contents}
    return {}
