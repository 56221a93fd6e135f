"""When the barrier host stops, how far it aims, and when it gives up."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

from branchinfo.host import Outcome
from branchinfo.result import Status

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run
    from branchinfo.subproblems.conic import ConicProgram
    from branchinfo_adapters.barrier.newton import Newton

#: The final duality gap, backward error and violation, as shares of their tolerances. The last
#: digits of the gap cost next to nothing, as the convergence is superlinear.
GAP, ERROR, VIOLATION = 1e-3, 0.05, 0.01
#: A value counts as at least this share of its size at the start, or of 1, as the least may be 0.
LEAST_SCALE = 1e-4
#: Once the gap is closed, the error gets this many iterations, in each of which the gap may fall by
#: this factor. Rounding then holds it, and the certificate has to decide.
POLISHES, TIGHTER = 4, 0.03
#: A step goes at least and at most this fraction of the way to the boundary.
LEAST_FRACTION, MOST_FRACTION = 0.99, 0.9999
#: Progress is poor after this many iterations, which a convex program is allowed more of; or after
#: this many steps in a row that are shorter than this.
ITERATIONS, CONVEX_ITERATIONS, SHORT_STEPS, SHORT = 80, 200, 10, 0.05
#: A feasible point with this relative gap and error is worth the certificate's time after all.
NEARLY = 1e-4


class Progress:
    """`least_gap`, `fraction` and `is_centring` are for the next step."""

    def __init__(self, run: Run, program: ConicProgram, tol: float, start: Point, gap: float) -> None:
        self._run, self._program, self._tol = run, program, tol
        self._floor = LEAST_SCALE * min(max(abs(start.value), gap) or 1.0, 1.0)
        self._iterations_left = CONVEX_ITERATIONS if program.is_convex else ITERATIONS
        self._short_steps = self._polishes = 0
        self.least_gap, self.fraction, self.is_centring = 0.0, LEAST_FRACTION, False

    def relative_gap(self, newton: Newton, point: Point) -> float:
        """The duality gap over the value."""
        return newton.gap / max(abs(point.value), self._floor)

    def has_converged(self, newton: Newton, point: Point) -> bool:
        """Whether the point is for the certificate to judge."""
        wanted = GAP * self._tol * max(abs(point.value), self._floor)
        is_closed = newton.gap <= wanted
        if is_closed:
            error, complementarity = newton.errors()
            self._polishes += error <= NEARLY or self._program.is_convex
            is_accurate = error <= ERROR * self._tol and complementarity <= 10 * wanted
            if (is_accurate and self._is_feasible(point, VIOLATION)) or self._polishes > POLISHES:
                return True
        # A cone's point is accurate only to the root of the gap, unless it is well centred.
        self.is_centring = is_closed and self._program.cones.count > 0 and self._polishes % 2 == 1
        self.least_gap = wanted / 10 * TIGHTER**self._polishes
        if not self._program.cones.count:
            self.fraction = 1 - math.sqrt(self.relative_gap(newton, point))
            self.fraction = min(max(self.fraction, LEAST_FRACTION), MOST_FRACTION)
        return False

    def is_poor(self, length: float) -> bool:
        """Count a step of this length, and say whether to give up."""
        self._short_steps = self._short_steps + 1 if length < SHORT else 0
        self._iterations_left -= 1
        return self._short_steps >= SHORT_STEPS or self._iterations_left < 0

    def give_up(self, newton: Newton, point: Point) -> Outcome:
        """With the point as an answer, if it is nearly one."""
        is_near = self.relative_gap(newton, point) <= NEARLY and self._is_feasible(point, 1.0)
        if is_near and (self._program.is_convex or newton.errors()[0] <= NEARLY):
            return Outcome(Status.STALLED, point, hint=self._program.hint(newton.iterate.duals))
        return Outcome(Status.FAILED, message="The barrier method made too little progress.")

    def _is_feasible(self, point: Point, share: float) -> bool:
        return self._run.program.maxcv(point) <= share * self._run.ledger.settings.feastol
