"""Keep what was built for a model, for as long as the user keeps the model."""

import weakref
from collections.abc import Callable
from typing import Any, TypeVar

T = TypeVar("T")

# By id, because models compare symbolically or not at all.
_KEPT: dict[int, dict[str, tuple[Any, Any]]] = {}


def reused(model: object, what: str, key: Any, build: Callable[[], T]) -> T:
    """The last `what` of this model if its key is equal, else a new one.

    Neither the key nor the value may refer to the model, which would then never be freed.
    """
    if id(model) not in _KEPT:
        _KEPT[id(model)] = {}
        weakref.finalize(model, _KEPT.pop, id(model), None)
    kept = _KEPT[id(model)]
    entry = kept.get(what)
    if entry is None or entry[0] != key:
        entry = kept[what] = key, build()
    return entry[1]
