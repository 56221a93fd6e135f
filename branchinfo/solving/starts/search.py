"""Solve from several starts, and keep each distinct minimum.

Runs are taken in by their numbers, and a start depends only on runs that are a fixed lag behind it.
So a seed gives the same starts however many workers there are, and whichever is faster.
"""

from bisect import insort
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import ExitStack
from dataclasses import replace
from functools import cached_property, partial
from numbers import Real
from typing import Any, TextIO

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array, as_vector
from branchinfo.base.killable import POLL
from branchinfo.base.ledger import Ledger, Settings, Stop
from branchinfo.base.limits import enforced
from branchinfo.base.workers import WorkerLost, check_workers
from branchinfo.frontends.program import Program
from branchinfo.frontends.tracing.namespace import is_table
from branchinfo.result import Result, Status
from branchinfo.solving.gate import set_status
from branchinfo.solving.pipeline import attach_model
from branchinfo.solving.starts.minima import KNOWN, SAME, Known, Minimum
from branchinfo.solving.starts.runs import Pool, Solve, Task, run
from branchinfo.solving.starts.sampling import Sampler

#: The options that only a search takes.
OF_A_SEARCH = {"starts", "workers", "executor"}
#: This many runs may be under way at once, or this share of those so far if that is more.
LAG, LAG_SHARE = 6, 0.125
#: Given starts depend on no run, so that many more of them may be.
LAG_OF_GIVEN = 256

_ENDS_THE_SEARCH = (Status.TIME_LIMIT, Status.INTERRUPTED, Status.UNBOUNDED)
_ENDED_BY = {Status.TIME_LIMIT: "The time limit", Status.INTERRUPTED: "An interrupt"}


def check_search(settings: Settings) -> None:
    """Refuse options of a search that cannot be right for any model."""
    starts = settings.starts
    check_workers(settings.workers, settings.executor)
    if starts is None and (settings.workers or settings.executor):
        raise ValueError(
            "The options workers and executor are for several starts. Give starts too."
        )
    is_count = isinstance(starts, Real) and not isinstance(starts, bool)
    is_count = is_count and float(starts) >= 0 and float(starts).is_integer()
    if not (starts is None or is_count or hasattr(starts, "__len__")) or isinstance(starts, str):
        raise ValueError(f"starts must be a whole number, or a list of starts, not {starts!r}.")


def search(solve: Solve, program: Program, ledger: Ledger, log: TextIO) -> Result:
    """Return the best result, with the `minima`. A limit or an interrupt keeps what was found."""
    with ExitStack() as stack:
        return _Search(solve, program, ledger, stack, log).result()


class _Search:
    def __init__(
        self, solve: Solve, program: Program, ledger: Ledger, stack: ExitStack, log: TextIO
    ) -> None:
        self._solve, self._program, self._ledger = solve, program, ledger
        settings = ledger.settings
        is_count = isinstance(settings.starts, Real)
        self._given = None if is_count else _checked(settings.starts, program)
        self._total = 1 + (int(settings.starts) if self._given is None else len(self._given))
        #: (the value, the run's number, its result), with the best first.
        self._minima: list[tuple[float, int, Result]] = []
        self._failures: list[Result] = []
        #: The runs that have been taken in, and those of them that had no result.
        self._done = self._undefined = 0
        self._pending: deque[Future[Result | None] | Callable[[], Result | None]] = deque()
        self._pool: Pool | None = None
        if settings.executor or (settings.workers or 1) > 1:
            executor = settings.executor or stack.enter_context(
                ThreadPoolExecutor(settings.workers)
            )
            self._pool = Pool(executor, solve, program)
            stack.callback(self._pool.close)
        self._show: Callable[[str], None] | None = None
        if settings.disp:
            from branchinfo.solving.progress import bar

            self._show = stack.enter_context(bar(self._total, stream=log))

    def result(self) -> Result:
        """Make the runs, and return the best."""
        stop = None
        try:
            self._run_all()
        except (Stop, KeyboardInterrupt) as cause:
            stop = cause if isinstance(cause, Stop) else Stop(Status.INTERRUPTED)
            for each in self._pending:
                if isinstance(each, Future) and each.done() and not each.exception():
                    self._take(each.result(), is_remote=True)
            if not (self._minima or self._failures):
                raise stop from None
        return self._best(stop)

    def _run_all(self) -> None:
        self._pending.append(self._first_run)
        for number in range(1, self._total):
            start = partial(self._start, number, self._known)
            if self._pool:
                self._pending.append(self._pool.submit(self._task(start())))
            else:
                self._pending.append(partial(self._run_here, start))
            lag = max(LAG, LAG_SHARE * number) if self._given is None else LAG_OF_GIVEN
            while len(self._pending) >= lag:
                self._take_next()
        while self._pending:
            self._take_next()

    def _start(self, number: int, minima: list[Minimum]) -> Array:
        return self._sampler.start(minima) if self._given is None else self._given[number - 1]

    @cached_property
    def _sampler(self) -> Sampler:
        return Sampler(self._program, self._ledger)

    @property
    def _known(self) -> list[Minimum]:
        return [Minimum(result.x, value) for value, _, result in self._minima]

    def _task(self, start: Array) -> Task:
        settings = replace(self._ledger.remaining(), starts=None, executor=None)
        return Task(start, self._known, settings)

    def _first_run(self) -> Result:
        """Return the run from x0. It is made here, so that a fault of the model is raised."""
        own = Ledger(self._ledger.remaining(), self._ledger.listeners, self._ledger.watcher)
        with enforced(own):
            return self._solve(self._program, own)

    def _run_here(self, start: Callable[[], Array]) -> Result | None:
        return run(self._solve, self._program, self._task(start()), self._ledger)

    def _take_next(self) -> None:
        """Wait for the oldest run, or make it, and take it in."""
        oldest = self._pending[0]
        if isinstance(oldest, Future):
            while not wait([oldest], POLL).done:
                self._ledger.check_time()
            self._pending.popleft()
            try:
                result = oldest.result()
            except WorkerLost as lost:
                raise Stop(Status.FAILED, f"A worker was lost. {lost}") from None
        else:
            result = oldest()
            self._pending.popleft()
        self._take(result, isinstance(oldest, Future))
        if result is not None and result.status in _ENDS_THE_SEARCH and result.message != KNOWN:
            raise Stop(result.status, result.message)

    def _take(self, result: Result | None, is_remote: bool) -> None:
        program = self._program
        self._done += 1
        if result is None:
            self._undefined += 1
        else:
            self._ledger.absorb(result)
            if is_remote:
                attach_model(result, program, result.get("lam_g"))
            found = Minimum.of(result, program)
            if not result.success:
                self._failures = sorted([*self._failures, result], key=self._rank)[:1]
            elif not Known(self._known, program, self._ledger).has(found):
                insort(self._minima, (found.value, self._done, result))
        if self._show:
            best = f", the best {self._minima[0][2].fun:.10g}" if self._minima else ""
            self._show(f"{len(self._minima)} minima{best}")

    def _rank(self, result: Result) -> tuple[bool, float, float]:
        """Return what orders failures: the unbounded first, then by violation, then by value."""
        value = Minimum.of(result, self._program).value
        maxcv = max(result.maxcv, self._ledger.settings.feastol)
        return result.status != Status.UNBOUNDED, maxcv, value

    def _best(self, stop: Stop | None) -> Result:
        minima, failure = [each[2] for each in self._minima], next(iter(self._failures), None)
        is_unbounded = failure is not None and failure.status == Status.UNBOUNDED
        result = Result(minima[0] if minima and not is_unbounded else failure)
        result.update(self._ledger.counts(), history=self._ledger.history, minima=minima)
        result.stages = list(map(Result, result.stages))
        if stop and not (result.success or is_unbounded):
            set_status(result, stop.status, stop.message)
        notes = [f"Starts: {self._done}. Distinct minima: {len(minima)}."]
        if stop and result.success:
            cause = _ENDED_BY.get(stop.status, "The limit on iterations or evaluations")
            notes.append(
                stop.message if stop.status == Status.FAILED else f"{cause} ended the search."
            )
        if self._undefined:
            notes.append(f"The model is not finite at {self._undefined} of the starts.")
        if result.success and failure and failure.maxcv <= self._ledger.settings.feastol:
            least = self._minima[0][0]
            if Minimum.of(failure, self._program).value < least - SAME * max(abs(least), 1.0):
                notes.append(f"A run that did not converge met the value {failure.fun:.10g}.")
        result.message = " ".join([result.message, *notes])
        return result


def _checked(starts: Any, program: Program) -> list[Array]:
    """Return the user's starts as vectors. A table has a row for each."""
    rows = starts.full() if isinstance(starts, ca.DM) else starts
    rows = rows.to_numpy() if is_table(rows) else rows
    points = (each.x if isinstance(each, Result) else each for each in rows)
    return [as_vector(np.ravel(x), f"starts[{k}]", program.x0.size) for k, x in enumerate(points)]
