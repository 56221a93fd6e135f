"""One host's solve: its oracle, its hooks, its counts and its limits."""

from __future__ import annotations

import math
import os
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from functools import cached_property
from time import perf_counter
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np
from pluggy import HookRelay

from branchinfo.base.arrays import Array
from branchinfo.base.errors import ModelError
from branchinfo.base.ledger import Ledger
from branchinfo.certificate.unbounded import Horizon
from branchinfo.linearisation.convex_positions import conic_program
from branchinfo.registry import hooks_of

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Code, Point
    from branchinfo.frontends.program import Program
    from branchinfo.subproblems.conic import ConicProgram

T = TypeVar("T")

#: Bytes: of a number, of a gigabyte, and of a machine that does not tell its memory.
DOUBLE, GB, USUAL_MEMORY = 8, 1e9, 16e9


class Run:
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

    def __init__(
        self,
        program: Program,
        plugins: Sequence[object] | HookRelay,
        ledger: Ledger,
        original: Program | None = None,
    ) -> None:
        self.program = program
        #: The model, of which `program` may be a penalty function.
        self._original = original or program
        self.encoder = program.encoder
        self.n = program.x0.size
        self.ledger = ledger
        self.hook = plugins if isinstance(plugins, HookRelay) else hooks_of(plugins)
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
        self._horizon = Horizon(self._original, start, self.ledger)
        self.ledger.nfev += 1
        self._record(start)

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

    def conic_program(self, start: Point, structured: bool) -> ConicProgram | None:
        """The plugins' conic program, or the model's own. None if it has no second derivatives."""
        if not math.isfinite(start.value):
            return None
        found = self.hook.conic_program(run=self, start=start, structured=structured)
        return found or conic_program(self.program, self.ledger, start, False, structured)

    def solving_qp(self) -> AbstractContextManager[None]:
        """Count and time one subproblem."""
        return self.ledger.solving_qp()

    def state(self, key: Any, create: Callable[[], T]) -> T:
        """This solve's own object for `key`, created at its first use."""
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
        self._horizon.check(centre, self.best)
        self.ledger.check_limits()

    def _record(self, point: Point) -> None:
        violation = self.program.maxcv(point) if self._constrained else 0.0
        rank = (max(violation, self.ledger.settings.feastol), point.value)
        if rank < self._best_rank:
            self.best, self._best_rank = point, rank
        if self._watched:
            self.hook.point_evaluated(run=self, point=point)
