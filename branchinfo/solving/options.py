"""Hand each option to the dataclass that has a field of its name."""

import functools
import math
from collections.abc import Mapping, Sequence
from dataclasses import fields, is_dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from branchinfo.registry import unknown


def configure(parts: Sequence[Any], options: Mapping[str, Any]) -> list[Any]:
    """The parts with the options applied. A part that takes none stays the same object."""
    names = [option_names(part.__class__) for part in parts]
    known = dict.fromkeys(name for own in names for name in own)
    for name in options:
        if name not in known:
            raise ValueError(unknown("option", name, known))
    configured = []
    for part, own in zip(parts, names, strict=True):
        changes = {
            name: _checked(name, value, getattr(part, name))
            for name, value in options.items()
            if name in own and value is not None
        }
        configured.append(replace(part, **changes) if changes else part)
    return configured


@functools.cache
def option_names(part: type) -> list[str]:
    """The options that a class takes."""
    if not is_dataclass(part):
        return []
    return [f.name for f in fields(part) if f.init and f.metadata.get("option", True)]


def _checked(name: str, value: Any, current: Any) -> Any:
    """The value in the type of the one that it replaces. No numeric option is negative."""
    if isinstance(current, bool):
        if not isinstance(value, bool | int | np.bool_):
            raise ValueError(f"The option {name} must be True or False, not {value!r}.")
        return bool(value)
    if not isinstance(current, int | float):
        return value
    if name == "disp" and not isinstance(value, Real | np.bool_):
        raise ValueError(f"The option disp must be True or False, or 2, not {value!r}.")
    value = int(value) if isinstance(value, np.bool_) else value
    if not isinstance(value, Real) or not float(value) >= 0:
        raise ValueError(f"The option {name} must be a number that is not negative, not {value!r}.")
    number = float(value)
    if isinstance(current, float):
        return number
    if not math.isfinite(number) or number != int(number):
        raise ValueError(f"The option {name} must be a whole number, not {value!r}.")
    return int(value)  # type: ignore[call-overload]
