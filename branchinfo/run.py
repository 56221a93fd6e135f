"""One host's solve: its oracle, its hooks, its counts and its limits."""

from __future__ import annotations

import math
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from time import perf_counter
from typing import Any, Protocol, TypeVar

import numpy as np
from pluggy import HookRelay

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Code, Encoder, Point
from branchinfo.base.errors import ModelError
from branchinfo.base.ledger import Ledger
from branchinfo.base.smooth import SmoothProgram
from branchinfo.base.treatment import Treatment
from branchinfo.subproblems.conic import ConicProgram

T = TypeVar("T")

#: Bytes: of a number, of a gigabyte, and of a machine that does not tell its memory.
DOUBLE, GB, USUAL_MEMORY = 8, 1e9, 16e9


class Model(Protocol):
    """What a host may know of the model, as `run.program`: its limits, and what violates them.

    Examples
    --------
    >>> import branchinfo as bi
    >>> class Room:
    ...     @bi.hookimpl
    ...     def finish(self, run, result):
    ...         result.room = run.program.ubx - result.x
    >>> bi.minimize(abs, [1.0], bounds=[(-2, 2)], plugins=[Room()]).room.round()
    array([2.])
    """

    @property
    def encoder(self) -> Encoder:
        """The objective."""

    @property
    def x0(self) -> Array:
        """The start."""

    @property
    def lbx(self) -> Array:
        """The variables' lower bounds."""

    @property
    def ubx(self) -> Array:
        """The variables' upper bounds."""

    @property
    def lbg(self) -> Array:
        """The constraints' lower limits."""

    @property
    def ubg(self) -> Array:
        """The constraints' upper limits."""

    @property
    def multipliers(self) -> Array | None:
        """For a warm start: those of the constraints, and then of the bounds."""

    @property
    def is_constrained(self) -> bool:
        """Whether any bound or constraint is finite."""

    def violations(self, point: Point) -> Array:
        """By how much each constraint is violated."""

    def maxcv(self, point: Point) -> float:
        """The largest violation of a bound or a constraint."""

    def is_feasible(self, point: Point, feastol: float) -> bool:
        """Whether a point has a finite value, and no violation above `feastol`."""

    def as_written(self) -> SmoothProgram:
        """The program for a smooth solver that is to ignore the kinks."""


class Run(ABC):
    """What a host and its plugins share during one solve.

    Evaluate through these methods, not through `encoder`, so that the work is counted and timed.
    They end the solve, by an exception that a host should let pass, when a limit is reached.

    Examples
    --------
    >>> import branchinfo as bi
    >>> class Size:
    ...     @bi.hookimpl
    ...     def finish(self, run, result):
    ...         result.variables = run.n
    >>> bi.minimize(lambda x: abs(x[0]), [1.0], method="qn", plugins=[Size()]).variables
    1
    """

    def __init__(self, program: Model, hook: HookRelay, ledger: Ledger) -> None:
        self.program = program
        self.encoder = program.encoder
        self.n = program.x0.size
        self.ledger = ledger
        self.hook = hook
        #: The current iterate, and the best point evaluated (feasible before infeasible).
        self.centre: Point
        self.best: Point
        #: The last stationarity measure that the host reported.
        self.stationarity = math.nan
        #: A plugin that tracks branches keeps this up to date for the history.
        self.branches_seen = 0
        self._seen_before = ledger.history[-1].branches_seen if ledger.history else 0
        self._best_rank = (math.inf, math.inf)
        self._constrained = program.is_constrained
        self._watched = bool(self.hook.point_evaluated.get_hookimpls())
        self._states: dict[Any, Any] = {}

    @cached_property
    def rng(self) -> np.random.Generator:
        """Seeded by the option `seed`."""
        return np.random.default_rng(self.ledger.settings.seed)

    def begin(self, start: Point) -> None:
        """Take an evaluated start as the first iterate."""
        self.centre = self.best = start
        self.ledger.nfev += 1
        self._record(start)
        if not self.ledger.history:
            self.ledger.watch(start)

    def evaluate(self, x: Array) -> Point:
        """Evaluate the model. A value that is not finite becomes +inf, so no search accepts it.

        The point keeps `x`, so do not change the array afterwards.
        """
        ledger = self.ledger
        began = ledger.check_budget()
        point = self.encoder.evaluate(x)
        ledger.nfev += 1
        ledger.evaluation_seconds += perf_counter() - began
        if math.isfinite(point.value):
            self._record(point)
        else:
            point.value = math.inf
        return point

    def gradient(self, point: Point) -> Array:
        """The gradient at an evaluated point, computed once. It may have entries not finite."""
        if point.gradient is None:
            point.gradient = self.differentiate(self.encoder.gradient, point)
        return point.gradient

    def branch_value(self, code: Code, x: Array) -> float:
        """The value of any branch; not finite outside its domain."""
        return self.measure(self.encoder.branch_value, code, x)

    def branch_values(self, codes: Sequence[Code], point: Point) -> Array:
        """The values of several branches at an evaluated point."""
        self.ledger.nfev += len(codes) - 1
        return self.measure(self.encoder.branch_values, codes, point)

    def measure(self, function: Callable[..., T], *arguments: Any) -> T:
        """Call another function of the model's values, counted in `nfev` and timed."""
        return self.ledger.measure(function, *arguments)

    def branch_gradient(self, code: Code, x: Array) -> Array:
        """The gradient of any branch."""
        return self.differentiate(self.encoder.branch_gradient, code, x)

    def differentiate(self, derivative: Callable[..., T], *arguments: Any) -> T:
        """Call one of the encoder's derivatives, counted in `njev` and timed."""
        return self.ledger.differentiate(derivative, *arguments)

    @abstractmethod
    def conic_program(
        self, start: Point, structured: bool, others: Treatment = Treatment.FOLLOW
    ) -> ConicProgram | None:
        """The plugins' conic program, or the model's own. None if it has no second derivatives."""

    def solving_qp(self) -> AbstractContextManager[None]:
        """Count and time one subproblem."""
        return self.ledger.solving_qp()

    def state(self, key: Any, create: Callable[[], T]) -> T:
        """Return this solve's own object for `key`, which is created at its first use."""
        if key not in self._states:
            self._states[key] = create()
        return self._states[key]

    def require_memory(self, floats: float, what: str) -> None:
        """Refuse at once if `what` needs more doubles than half of this machine's memory holds."""
        names = getattr(os, "sysconf_names", ())
        known = "SC_PHYS_PAGES" in names
        memory = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE") if known else USUAL_MEMORY
        if DOUBLE * floats > memory / 2:
            raise ModelError(
                f"With n = {self.n}, {what} needs {DOUBLE * floats / GB:.0f} GB, over the limit of "
                f"half the memory ({memory / 2 / GB:.0f} GB). Use method='auto', which is sparse."
            )

    def end_iteration(
        self, centre: Point, bundle_size: int = 0, stationarity: float = math.nan
    ) -> None:
        """Report an iteration, null steps included. A host calls this once in each.

        It records the history and calls the hook and the callback. At a limit it ends the solve.

        Parameters
        ----------
        centre : Point
            The iterate, which need not have moved.
        bundle_size : int
            The number of gradients, cuts or arms in the iteration's subproblem.
        stationarity : float
            The host's own measure, for the progress display.
        """
        self.centre, self.stationarity = centre, stationarity
        self.hook.iteration_ended(run=self, centre=centre)
        self.ledger.record(
            centre, bundle_size, self._seen_before + self.branches_seen, stationarity
        )
        self._check_runaway()
        self.ledger.check_limits()

    @abstractmethod
    def _check_runaway(self) -> None:
        """End the solve if its feasible points run away."""

    def _record(self, point: Point) -> None:
        violation = self.program.maxcv(point) if self._constrained else 0.0
        rank = (max(violation, self.ledger.settings.feastol), point.value)
        if rank < self._best_rank:
            self.best, self._best_rank = point, rank
        if self._watched:
            self.hook.point_evaluated(run=self, point=point)
