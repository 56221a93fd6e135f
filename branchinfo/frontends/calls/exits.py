"""Keep a call that is made only to read a function from ending the program.

Reading follows paths that no x may take, and tries points that no solver may ask for. What would
end the program there only ends that call.
"""

import dis
import os
import signal
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any, NoReturn

from branchinfo.base.errors import ModelError
from branchinfo.base.ledger import Stop

#: The modules whose functions can end a process without an exception, and those functions.
ENDING_MODULES = (os, signal)
_ENDING = {
    id(getattr(module, name))
    for module in ENDING_MODULES
    for name in ("_exit", "abort", "kill", "killpg", "raise_signal", "pthread_kill")
    if hasattr(module, name)
}


class ExitError(ModelError):
    """The function tried to end the program."""


class Abandoned(BaseException):
    """We end a call that reads a function. It passes the user's `except Exception`."""


def ends_the_process(function: Any) -> bool:
    """Whether a function is `os._exit` or its like."""
    return id(function) in _ENDING


def exit_by_exception(*arguments: Any, **keywords: Any) -> NoReturn:
    """The stand-in for such a function, and for `exit`, which would close standard input."""
    raise SystemExit


@contextmanager
def contained() -> Iterator[None]:
    """Turn `SystemExit` and its like into an `ExitError`. Limits and signals still pass."""
    try:
        yield
    except (Exception, Stop, Abandoned):
        raise
    except BaseException as error:
        if _comes_from_a_signal(error):
            raise
        message = f"The function tried to end the program, by {type(error).__name__}."
        raise ExitError(message).with_traceback(error.__traceback__) from None


def is_by_a_raise(error: BaseException) -> bool:
    """Whether an error began at a `raise` or an `assert`, and not in compiled code."""
    step: Any = error.__traceback__
    while step.tb_next:
        step = step.tb_next
    return dis.opname[step.tb_frame.f_code.co_code[step.tb_lasti]] == "RAISE_VARARGS"


def _comes_from_a_signal(error: BaseException) -> bool:
    """Whether it is Ctrl-C, or was raised by one of the program's signal handlers."""
    frames = [frame for frame, _ in traceback.walk_tb(error.__traceback__)]
    if isinstance(error, KeyboardInterrupt):
        is_ours = frames[-1].f_globals.get("__name__", "").startswith("branchinfo.")
        if is_ours or not is_by_a_raise(error):
            return True
    codes = {_code_of(signal.getsignal(number)) for number in signal.valid_signals()}
    return any(frame.f_code in codes for frame in frames)


def _code_of(handler: Any) -> object:
    """The code that a call of a function, a partial or an object runs, or None."""
    function = getattr(handler, "func", handler)
    return getattr(function, "__code__", None) or getattr(type(function).__call__, "__code__", None)
