"""The account of one call: its limits, counts and history, which all of its stages share."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass, replace
from time import perf_counter
from typing import Any, TypeVar

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.base.interrupts import raise_if_pending
from branchinfo.result import Iteration, Result, Status

T = TypeVar("T")


@dataclass(frozen=True)
class Settings:
    """The options that every method takes."""

    maxiter: int = 1_000_000
    #: Seconds from the call.
    maxtime: float = math.inf
    seed: int = 0
    #: On standard error, 1 shows live progress, and 2 a line for each iteration.
    disp: int = 0
    #: The largest violation of a bound or constraint that counts as feasible.
    feastol: float = 1e-6
    #: The most values and derivative calls, together. A difference quotient counts its values.
    maxeval: float = math.inf
    #: A number of starts besides x0, or those starts; and the processes that they run in.
    starts: Any = None
    workers: Any = None
    executor: Any = None


class Stop(BaseException):
    """Ends a solve from inside it. Like Ctrl-C, it passes a solver's `except Exception`."""

    def __init__(self, status: Status, message: str = "") -> None:
        self.status, self.message = status, message


class OutOfEvaluations(Stop):
    """The limit `maxeval` is reached."""

    def __init__(self) -> None:
        message = "Stopped at the evaluation limit. Raise maxeval, or restart from x."
        super().__init__(Status.ITERATION_LIMIT, message)


class Ledger:
    """Counts the work, enforces the limits and tells the listeners of each iteration."""

    def __init__(
        self,
        settings: Settings,
        listeners: Sequence[Callable[[Result], object]] = (),
        watcher: Callable[[Ledger, Point], None] | None = None,
    ) -> None:
        self.settings = settings
        #: The stage that is running, its latest measure, and the program that it is judged in.
        self.stage = ""
        self.stationarity = math.nan
        self.program: Any = None
        #: Whether the user's objective is the negative of a point's value.
        self.maximise = False
        self.nfev = self.njev = self.nqp = 0
        self.evaluation_seconds = self.qp_seconds = 0.0
        self.history: list[Iteration] = []
        self.listeners = listeners
        #: It is shown the start and each iterate, as points of the `program`.
        self.watcher = watcher
        #: A point of the `program`, where a stage minimises something else.
        self._own: Callable[[Point], Point] = lambda point: point
        #: The user's own x, where the stages solve a reduced program.
        self.shown: Callable[[Array], Array] = np.copy
        self._began = perf_counter()
        self._deadline = self._began + settings.maxtime

    def objective(self, point: Point) -> float:
        """Return the user's own objective at a point."""
        return -self._own(point).value if self.maximise else self._own(point).value

    @contextmanager
    def reporting(self, own: Callable[[Point], Point]) -> Iterator[None]:
        """Meanwhile, the objective of a point is that of its `own` in the enclosing program."""
        outer = self._own
        self._own = lambda point: outer(own(point))
        try:
            yield
        finally:
            self._own = outer

    @contextmanager
    def showing(self, own: Callable[[Array], Array]) -> Iterator[None]:
        """Meanwhile, the listeners are shown the `own` x of the enclosing program."""
        outer = self.shown
        self.shown = lambda x: outer(own(x))
        try:
            yield
        finally:
            self.shown = outer

    def check_time(self) -> float:
        """The clock's reading, unless the time is up or Ctrl-C has been pressed."""
        raise_if_pending()
        return self.check_deadline()

    def check_deadline(self, grace: float = 0.0) -> float:
        """The clock's reading, unless the time has been up for over `grace` seconds."""
        now = perf_counter()
        if now > self._deadline + grace:
            raise Stop(Status.TIME_LIMIT)
        return now

    def check_count(self) -> None:
        """Stop if no further evaluation is allowed."""
        if self.nfev + self.njev >= self.settings.maxeval:
            raise OutOfEvaluations

    def check_budget(self) -> float:
        """The clock's reading, unless a limit allows no further evaluation."""
        self.check_count()
        return self.check_time()

    def seconds_left(self) -> float:
        """Until the time limit."""
        return self._deadline - self.check_time()

    def measure(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call a function of the model's values, counted in `nfev` and timed."""
        began = self.check_budget()
        value = function(*arguments)
        self.nfev += 1
        self.evaluation_seconds += perf_counter() - began
        return value

    def differentiate(self, derivative: Callable[..., T], *arguments: Any) -> T:
        """Call one of the model's derivatives, counted in `njev` and timed."""
        began = self.check_budget()
        value = derivative(*arguments)
        self.njev += 1
        self.evaluation_seconds += perf_counter() - began
        return value

    def solving_qp(self) -> AbstractContextManager[None]:
        """Count and time one subproblem."""
        return _Subproblem(self)

    def check_limits(self) -> None:
        """Stop if no further iteration is allowed."""
        if len(self.history) >= self.settings.maxiter:
            raise Stop(Status.ITERATION_LIMIT)
        self.check_time()

    def counts(self) -> dict[str, int]:
        """The totals so far, named as in a result."""
        return {"nit": len(self.history), "nfev": self.nfev, "njev": self.njev, "nqp": self.nqp}

    def since(self, before: dict[str, int]) -> dict[str, object]:
        """The counts and the history since an earlier reading of `counts`."""
        counts = {key: count - before[key] for key, count in self.counts().items()}
        return {**counts, "history": self.history[before["nit"] :]}

    def remaining(self) -> Settings:
        """Return the settings with what is left of each limit. It stops if one is used up."""
        self.check_limits()
        self.check_count()
        settings = self.settings
        return replace(
            settings,
            maxiter=settings.maxiter - len(self.history),
            maxtime=self.seconds_left(),
            maxeval=settings.maxeval - self.nfev - self.njev,
        )

    def absorb(self, result: Result) -> None:
        """Add the work of a solve that kept its own account, and has just ended."""
        rows = result.history
        began = perf_counter() - self._began - (rows[-1].seconds if rows else 0.0)
        seconds = began, self.evaluation_seconds, self.qp_seconds
        before = Iteration(0, *seconds, 0, 0, self.nfev, self.njev)
        self.history += [Iteration(*map(operator.add, row, before)) for row in rows]
        if rows:
            self.evaluation_seconds, self.qp_seconds = self.history[-1][2:4]
        self.nfev += result.nfev
        self.njev += result.njev
        self.nqp += result.nqp

    def watch(self, point: Point) -> None:
        """Show the watcher a point, if there is a watcher."""
        if self.watcher:
            self.watcher(self, self._own(point))

    def record(self, centre: Point, size: int, branches: int, stationarity: float) -> None:
        """Add an iteration to the history."""
        fun = self.objective(centre)
        if self.history:  # Two plugins may each keep a count.
            branches = max(branches, self.history[-1].branches_seen)
        seconds = (perf_counter() - self._began, self.evaluation_seconds, self.qp_seconds)
        self.history.append(Iteration(fun, *seconds, size, branches, self.nfev, self.njev))
        self.stationarity = stationarity
        self.watch(centre)
        for listener in self.listeners:
            try:
                listener(
                    Result(
                        x=self.shown(centre.x), fun=fun, stationarity=stationarity, **self.counts()
                    )
                )
            except StopIteration:
                raise Stop(
                    Status.INTERRUPTED, "Stopped by the callback. x is the best point so far."
                ) from None


class _Subproblem(AbstractContextManager[None]):
    def __init__(self, ledger: Ledger) -> None:
        self._ledger, self._began = ledger, ledger.check_time()

    def __enter__(self) -> None:
        return None

    def __exit__(self, *error: object) -> None:
        self._ledger.nqp += 1
        self._ledger.qp_seconds += perf_counter() - self._began
