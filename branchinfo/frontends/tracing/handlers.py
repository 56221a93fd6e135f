"""The table of the NumPy and SciPy functions that can be traced."""

from collections.abc import Callable
from enum import Enum, auto
from typing import Any, NamedTuple

Function = Callable[..., Any]


class Role(Enum):
    """How much of a call is its handler's business."""

    #: It gives the values. The dtype and memory layout are those of a rehearsal of the call.
    VALUES = auto()
    #: It gives the finished result, and takes every keyword but `out`.
    RESULT = auto()
    #: The same, and also for a traced array of constants, since it may make or write to a view.
    MEMORY = auto()


class Handler(NamedTuple):
    """What to call in a function's place, with the same arguments."""

    run: Function
    role: Role


HANDLERS: dict[Any, Handler] = {}


def handles(*functions: Any, role: Role = Role.VALUES) -> Callable[[Function], Function]:
    """Enter the decorated function in `HANDLERS`."""

    def enter(run: Function) -> Function:
        HANDLERS.update(dict.fromkeys(functions, Handler(run, role)))
        return run

    return enter
