"""Tell the user's own code from a library's, and name its lines."""

import dis
import functools
import linecache
import sys
import traceback
from collections.abc import Iterable
from inspect import isroutine
from types import FrameType, FunctionType, ModuleType
from typing import Any

from branchinfo.frontends.calls.origins import Line

#: The packages whose functions have stand-ins.
NUMERIC = ("numpy", "scipy", "math", "casadi")

#: The instructions of the operator %, which formats a string, and of %=.
_FORMATTING = {
    bytes([step.opcode, step.arg or 0])
    for step in dis.get_instructions(compile("text % values; text %= values", "", "exec"))
    if step.opname == "BINARY_OP"
}

Frames = Iterable[tuple[FrameType, int]]


class Places:
    """The user's code is the package of one function, and all that is not installed."""

    def __init__(self, function: Any) -> None:
        self._home = package_of(
            function.func if isinstance(function, functools.partial) else function
        )
        self._is_users_code: dict[str, bool] = {}

    def is_users(self, package: str) -> bool:
        """Whether a top-level package is the user's."""
        if package in (*NUMERIC, "branchinfo") or package in sys.stdlib_module_names:
            return False
        path = getattr(sys.modules.get(package), "__file__", None) or ""
        return package == self._home or "-packages" not in path

    def of(self, frames: Frames) -> str:
        """The user's innermost line among frames that go outwards, as the end of a sentence."""
        for frame, number in frames:
            if self.is_users(_module(frame).partition(".")[0]):
                path = frame.f_code.co_filename
                text = linecache.getline(path, number, frame.f_globals).strip()
                return f', in "{path}", line {number}' + (f":\n    {text}" if text else "")
        return ""

    def here(self) -> str:
        """The user's line that is running now."""
        return self.of(traceback.walk_stack(sys._getframe(1)))

    def line(self) -> Line | None:
        """Return the user's line that is running now, at a small share of the cost of `here`."""
        frame, known = sys._getframe().f_back, self._is_users_code
        while frame is not None:
            if (path := frame.f_code.co_filename) not in known:
                known[path] = self.is_users(_module(frame).partition(".")[0])
            if known[path]:
                return frame.f_code, frame.f_lineno
            frame = frame.f_back
        return None

    def of_error(self, error: BaseException) -> str:
        """The user's line at which an error arose."""
        return getattr(error, "place", "") or self.of(_outwards(error))

    def library_in(self, error: BaseException) -> str:
        """The module that this line called, unless that is NumPy or one of ours."""
        called = ""
        for frame, _ in _outwards(error):
            parts = _module(frame).split(".")
            if self.is_users(parts[0]):
                return called
            if parts[0] not in ("numpy", "branchinfo"):
                called = ".".join(parts[: 2 if parts[0] == "scipy" else 1])
        return ""


def package_of(value: Any) -> str:
    """The top-level package that a module, function or object comes from."""
    if isinstance(value, ModuleType):
        return value.__name__.partition(".")[0]
    name = getattr(value if isroutine(value) else type(value), "__module__", None)
    if name is None:  # A method of a built-in type, or a function that exec made.
        return "" if isinstance(value, FunctionType) else "builtins"
    return name.partition(".")[0]


def is_formatting(frame: FrameType) -> bool:
    """Whether a frame that asks for a number is at the operator %, as `logging` is for "%.3f"."""
    return frame.f_code.co_code[frame.f_lasti : frame.f_lasti + 2] in _FORMATTING


def _module(frame: FrameType) -> str:
    return str(frame.f_globals.get("__name__"))


def _outwards(error: BaseException) -> Frames:
    return reversed(list(traceback.walk_tb(error.__traceback__)))
