"""Someone else's solver, unchanged, as a host."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, ClassVar

from branchinfo.base.arrays import Array, as_vector
from branchinfo.base.encoder import Point
from branchinfo.base.errors import ModelError, PluginError
from branchinfo.host import Host, Outcome
from branchinfo.result import Status
from branchinfo.run import Run
from branchinfo.solving.oracle import Oracle


@dataclass(frozen=True)
class ForeignSolver(Host):
    """Calls `solver(fun, x0)` with an oracle that records."""

    solver: Callable[..., Any] = field(metadata={"option": False})
    #: The tolerance of the test that its answer gets.
    tol: float = 1e-6
    tests_its_answer: ClassVar[bool] = False

    @property
    def name(self) -> str:
        """The solver's own name."""
        return getattr(self.solver, "__name__", type(self.solver).__name__).strip("<>")

    def solve(self, run: Run, start: Point) -> Outcome:
        oracle = Oracle(run)
        try:
            answer = self.solver(oracle, start.x.copy())
        except (Exception, SystemExit) as error:  # Some solvers exit where others raise.
            if oracle.errors:
                raise oracle.errors[0] from None
            message = f"{self.name} raised {type(error).__name__}: {error}".rstrip(".")
            return Outcome(Status.FAILED, message=f"{message}. Its best point was kept.")
        point = run.evaluate(self._read(answer, run.n))
        return Outcome(Status.STALLED, min(point, run.best, key=lambda each: each.value))

    def _read(self, answer: Any, n: int) -> Array:
        expected = f"The solver {self.name} must return {n} numbers, or an object with them as .x"
        if answer is None:
            raise PluginError(f"{expected}, but it returned None.")
        try:
            return as_vector(getattr(answer, "x", answer), "x", n)
        except ModelError as error:
            raise PluginError(f"{expected}, but it returned {answer!r:.60}: {error}") from error
