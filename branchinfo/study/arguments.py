"""Check the arguments of `compare`, each of which may be one thing or a list."""

from collections.abc import Iterable, Mapping
from numbers import Integral, Real
from typing import Any

from branchinfo.base.workers import pack


def has_options(entry: Any) -> bool:
    return isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], Mapping)


def packed(value: object, what: str) -> bytes:
    try:
        return pack(value)
    except Exception as error:
        raise ValueError(
            f"The {what} cannot be pickled, so it cannot go to a worker process: {error}"
        ) from error


def listed(values: Any, what: str) -> list[Any]:
    is_one = isinstance(values, str | Real | Mapping) or not isinstance(values, Iterable)
    entries = [values] if is_one or has_options(values) else list(values)
    if not entries:
        raise ValueError(f"A study needs at least one {what}.")
    return entries


def whole_numbers(values: Any, what: str, least: int) -> list[int]:
    entries = listed(values, what)
    for value in entries:
        if not isinstance(value, Integral) or int(value) < least:
            raise ValueError(f"A {what} must be a whole number of at least {least}, not {value!r}.")
    return list(dict.fromkeys(map(int, entries)))
