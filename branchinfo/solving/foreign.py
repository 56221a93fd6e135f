"""Someone else's solver, unchanged, as a host."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from dataclasses import dataclass, field
from typing import Any, ClassVar

from branchinfo.base.arrays import Array, as_vector
from branchinfo.base.encoder import Point
from branchinfo.base.errors import ModelError, PluginError
from branchinfo.host import Host, Outcome
from branchinfo.result import Status
from branchinfo.run import Run
from branchinfo.solving.oracle import Oracle
from branchinfo.solving.rounds import SmoothedOracle, solve_in_rounds

_NO_OPTION = {"option": False}


class _SolverRaised(Exception):
    """The fault is the solver's own."""


@dataclass(frozen=True)
class ForeignSolver(Host):
    """Calls `solver(fun, x0)` with an oracle that records."""

    solver: Callable[..., Any] = field(metadata=_NO_OPTION)
    #: The tolerance of the test that its answer gets.
    tol: float = 1e-6
    #: Call it in rounds on the smoothed model.
    smoothing: bool = field(default=False, metadata=_NO_OPTION)
    #: Entered for all the work that is the solver's, so that a study can charge it for that alone.
    charged: Callable[[], AbstractContextManager] = field(default=nullcontext, metadata=_NO_OPTION)
    tests_its_answer: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """The solver's own name."""
        return getattr(self.solver, "__name__", type(self.solver).__name__).strip("<>")

    def solve(self, run: Run, start: Point) -> Outcome:
        oracle = SmoothedOracle(run) if self.smoothing else Oracle(run)
        limits = oracle.limits() if self.handles_constraints else {}

        def called(x0: Array) -> Array:
            try:
                answer = self.solver(oracle, x0, **limits)
            except (Exception, SystemExit) as error:  # Some solvers exit where others raise.
                if oracle.errors:
                    raise oracle.errors[0] from None
                raise _SolverRaised(f"{type(error).__name__}: {error}".rstrip(".")) from error
            return self._read(answer, run.n)

        try:
            with self.charged():
                if isinstance(oracle, SmoothedOracle):
                    solve_in_rounds(run, oracle, called, self.tol)
                    return Outcome(Status.STALLED, run.best)
                x = called(start.x.copy())
        except _SolverRaised as error:
            message = f"{self.name} raised {error}. Its best point was kept."
            return Outcome(Status.FAILED, message=message)
        point, feastol = run.evaluate(x), run.ledger.settings.feastol
        is_best = point.value <= run.best.value and run.program.is_feasible(point, feastol)
        return Outcome(Status.STALLED, point if is_best else run.best)

    def _read(self, answer: Any, n: int) -> Array:
        expected = f"The solver {self.name} must return {n} numbers, or an object with them as .x"
        if answer is None:
            raise PluginError(f"{expected}, but it returned None.")
        try:
            return as_vector(getattr(answer, "x", answer), "x", n)
        except ModelError as error:
            raise PluginError(f"{expected}, but it returned {answer!r:.60}: {error}") from error


@dataclass(frozen=True)
class ConstrainedSolver(ForeignSolver):
    """Calls `solver(fun, x0, bounds=..., constraints=...)`, and puts no penalty into `fun`."""

    handles_constraints: ClassVar[bool] = True


def foreign_host(
    solver: Callable[..., Any], smoothing: bool, is_constrained: bool
) -> ForeignSolver:
    """Return the host of a function."""
    return (ConstrainedSolver if is_constrained else ForeignSolver)(solver, smoothing=smoothing)
