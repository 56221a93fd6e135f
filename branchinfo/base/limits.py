"""The limits of the solve that is under way, for code that is far from its ledger.

Reading a model, building its derivatives and taking differences can each outlast a limit, and none
of them is handed a ledger. Outside a solve, nothing here has any effect.
"""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import chain, islice
from typing import TypeVar

from branchinfo.base.ledger import Ledger

T = TypeVar("T")

#: A long loop looks at the clock after this many turns, which take a few milliseconds.
STRIDE = 256
#: Reading may go on for this many seconds past the limit. What is read and built is kept for the
#: next solve of the model, so a controller whose limit is shorter than its reading still gets
#: going.
GRACE = 0.25

_LEDGER: ContextVar[Ledger | None] = ContextVar("ledger", default=None)


@contextmanager
def enforced(ledger: Ledger | None) -> Iterator[None]:
    """Hold this thread's work to a ledger's limits, or with None to no limits."""
    token = _LEDGER.set(ledger)
    try:
        yield
    finally:
        _LEDGER.reset(token)


def check_clock() -> None:
    """Raise `Stop` if the time for reading and building is up."""
    if ledger := _LEDGER.get():
        ledger.check_deadline(GRACE)


def check_time() -> None:
    """Raise `Stop` if the time is up, or Ctrl-C has been pressed."""
    if ledger := _LEDGER.get():
        ledger.check_time()


def check_evaluations() -> None:
    """Raise `Stop` if the time is up, or no further evaluation is allowed."""
    if ledger := _LEDGER.get():
        ledger.check_count()
        ledger.check_deadline()


def count_evaluation() -> None:
    """Count a value that no solver asked for, unless the limits allow no more."""
    check_evaluations()
    if ledger := _LEDGER.get():
        ledger.nfev += 1


def clocked(items: Iterable[T]) -> Iterator[T]:
    """The items, with a look at the clock before each `STRIDE` of them."""

    def strides(rest: Iterator[T]) -> Iterator[list[T]]:
        while stride := list(islice(rest, STRIDE)):
            check_clock()
            yield stride

    return chain.from_iterable(strides(iter(items)))
