"""Keep Ctrl-C out of CasADi, which swallows a `KeyboardInterrupt` or turns it into another error.

While CasADi is at work the signal is put off, and raised at the first moment that it is not.
"""

from __future__ import annotations

import _thread
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from types import FrameType

#: The seconds after which a signal that was put off is tried again.
RETRY = 0.002
#: The modules whose frames mean that CasADi is at work, or HiGHS, which does the same.
_UNSAFE = ("casadi", "highspy", "branchinfo.encoding.buffers")


class _Handler:
    """A second Ctrl-C is raised wherever it falls, in case CasADi never returns."""

    def __init__(self) -> None:
        self.is_pending = self._is_retry = False
        self._timer: threading.Timer | None = None

    def __call__(self, number: int, frame: FrameType | None) -> None:
        is_retry, self._is_retry = self._is_retry, False
        if is_retry and not self.is_pending:
            return
        self.is_pending = (is_retry or not self.is_pending) and _is_in_casadi(frame)
        if not self.is_pending:
            raise KeyboardInterrupt
        self._timer = threading.Timer(RETRY, self._retry)
        self._timer.start()

    def settle(self) -> bool:
        """Try no more, and say whether a signal was still put off."""
        was_pending, self.is_pending = self.is_pending, False
        if self._timer:
            self._timer.cancel()
            self._timer.join()
        return was_pending

    def _retry(self) -> None:
        self._is_retry = True
        _thread.interrupt_main()


_active: list[_Handler] = []


@contextmanager
def interruptible() -> Iterator[None]:
    """Nothing changes outside the main thread, or if the program has a handler of its own."""
    is_main = threading.current_thread() is threading.main_thread()
    if _active or not is_main or signal.getsignal(signal.SIGINT) is not signal.default_int_handler:
        yield
        return
    _active.append(handler := _Handler())
    signal.signal(signal.SIGINT, handler)
    try:
        yield
    finally:
        try:
            was_pending = handler.settle()
        finally:
            _active.clear()
            signal.signal(signal.SIGINT, signal.default_int_handler)
    if was_pending:
        raise KeyboardInterrupt


def is_pending() -> bool:
    """Whether Ctrl-C has been put off, and this is the thread that is to get it."""
    if not (_active and _active[0].is_pending):
        return False
    return threading.current_thread() is threading.main_thread()


def raise_if_pending() -> None:
    """Raise a held Ctrl-C. Call it only where that is safe, even under CasADi."""
    if is_pending():
        _active[0].settle()
        raise KeyboardInterrupt


def _is_in_casadi(frame: FrameType | None) -> bool:
    while frame is not None:
        if frame.f_globals.get("__name__", "").startswith(_UNSAFE):
            return True
        frame = frame.f_back
    return False
