"""Run a function on a traced array."""

import contextlib
import traceback
from collections.abc import Iterator
from typing import NamedTuple

import casadi as ca
import numpy as np

from branchinfo.frontends.calls.exits import ExitError, contained, is_by_a_raise
from branchinfo.frontends.calls.origins import Origins
from branchinfo.frontends.calls.user_function import UserFunction
from branchinfo.frontends.tracing import (  # noqa: F401 (they fill the table of handlers)
    distances,
    entrywise,
    products,
    reductions,
    selections,
    shapes,
    tails,
    writes,
)
from branchinfo.frontends.tracing.array import Traced, numbers_of
from branchinfo.frontends.tracing.calls import Calls
from branchinfo.frontends.tracing.forks import MOST_PATHS, Forks
from branchinfo.frontends.tracing.labelled import unlabelled
from branchinfo.frontends.tracing.library import TracedNamespace
from branchinfo.frontends.tracing.refusals import (
    INDEXING,
    BranchingError,
    RealArrayError,
    TooLargeError,
)
from branchinfo.frontends.tracing.sorted_blocks import resolved
from branchinfo.frontends.tracing.stand_ins import as_data
from branchinfo.frontends.tracing.tape import DEFINED, Tape


class Trace(NamedTuple):
    """The column `expression` holds the entries of the function's value, row by row."""

    expression: ca.MX
    #: The machine epsilon of the coarsest floats that the function works in.
    epsilon: float
    #: What must be kept alive for the expression to be evaluated.
    kept: object = None
    #: The user's line with the first `if` on x, if there is one.
    fork: str | None = None
    #: The first line for which the trace is right only to first order, if there is one.
    rough: str | None = None
    origins: tuple[Origins, ...] = ()


def traces(function: UserFunction, x: ca.MX, impatient: bool = False) -> Iterator[Trace]:
    """The trace of a copy with stand-ins, then that of the function as it is.

    If the copy cannot be traced, its error is raised at the end. An `impatient` trace raises
    `ScalarLoop` if the function works number by number.
    """
    if isinstance(function.function, ca.Function):
        value = ca.densify(function.function(x, *function.arguments))
        yield Trace(ca.vec(value.T), float(np.finfo(float).eps))
        return
    failure = None
    for adopting in (False, True):
        try:
            yield _Paths(function, x, copied=True, adopting=adopting).trace(impatient)
            failure = None
        except Exception as error:
            failure = error
        if failure is None or not _needs_adoption(failure):
            break
    # The original is the last choice, for code that a stand-in gets in the way of.
    if not isinstance(failure, BranchingError | TooLargeError):
        with contextlib.suppress(Exception):
            yield _Paths(function, x, copied=False, adopting=False).trace()
    if failure is not None:
        raise failure


class _Paths:
    """Traces each path, and joins them by `if_else`."""

    def __init__(self, function: UserFunction, x: ca.MX, *, copied: bool, adopting: bool) -> None:
        self._function, self._x, self._copied, self._adopting = function, x, copied, adopting
        self._tapes: list[Tape] = []
        self._fork: str | None = None

    def trace(self, impatient: bool = False) -> Trace:
        """Return the trace of the whole function."""
        self._is_impatient = impatient
        expression = self._after(())
        tapes = self._tapes
        epsilon = max(tape.epsilon for tape in tapes)
        kept = [(tape.products, tape.held) for tape in tapes]
        rough = next((place for tape in tapes for _, place in tape.held), None)
        origins = tuple(tape.origins for tape in tapes)
        return Trace(ca.densify(expression), epsilon, kept, self._fork, rough, origins)

    def _after(self, outcomes: tuple[bool, ...]) -> ca.MX:
        """The value on the paths that begin with these outcomes."""
        if len(self._tapes) == MOST_PATHS:
            raise BranchingError
        forks = Forks(outcomes, self._function.places, may_steer=self._copied)
        calls = Calls(self._adopting, forks, self._function.places)
        self._tapes.append(calls.tape)
        calls.tape.is_impatient = self._is_impatient
        try:
            value = self._run(calls)
        except Exception as error:
            if not (forks.conditions and self._is_the_users(error)):
                raise
            value = ca.MX(np.nan)
        self._fork = forks.place if self._fork is None else self._fork
        value, *conditions = resolved([value, *forks.conditions], self._x, calls.tape)
        for k in reversed(range(len(outcomes), len(conditions))):
            otherwise = self._after((*forks.outcomes[:k], False))
            size = max(value.numel(), otherwise.numel())
            parts = conditions[k], value, otherwise
            value = ca.if_else(*(ca.repmat(part, size // part.numel(), 1) for part in parts))
        return value

    def _run(self, calls: Calls) -> ca.MX:
        function, arguments = self._function.function, self._function.arguments
        tape = calls.tape
        namespace = TracedNamespace(self._function.places, calls)
        with contextlib.ExitStack() as stack:
            stack.enter_context(np.errstate(all="ignore"))
            stack.callback(namespace.strays.remove)
            stack.callback(calls.rebindings.check)
            # Making the stand-ins also watches for strays, which the original needs most.
            with contextlib.suppress(*() if self._copied else (Exception,)):
                twin, *twins = map(namespace.stand_in, (function, *arguments))
            if self._copied:
                function = twin
                arguments = tuple(map(as_data, twins))
            x = tape.record(self._x, DEFINED, self._function.x_shape)
            with contained():
                returned = function(Traced(tape, x), *arguments)
            value = unlabelled(self._function.value_in(returned))
            return tape.gather(numbers_of(value, tape)).expression

    def _is_the_users(self, error: Exception) -> bool:
        """Whether the function itself has a `raise`, an `assert` or an exit for this path."""
        last = list(traceback.walk_tb(error.__traceback__))[-1:]
        is_own = is_by_a_raise(error) and bool(self._function.places.of(last))
        return isinstance(error, ExitError) or (is_own and error.__context__ is None)


def _needs_adoption(error: Exception) -> bool:
    """Whether one of the user's arrays was written to, or given a traced mask.

    They are read-only in the trace, and NumPy has no class for either error.
    """
    is_indexed = isinstance(error, IndexError) or INDEXING in str(error)
    return isinstance(error, RealArrayError) or "read-only" in str(error) or is_indexed
