"""When the barrier host stops, how far it aims, and when it gives up.

The gap is *closed* once it is within `GAP` tol |f|. The host stops if then the backward error and
the complementarity error are within `ERROR` tol, and the point is feasible. Until they are, it
*polishes*: it goes on with an ever smaller gap, for as long as they fall.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.host import Outcome
from branchinfo.result import Status
from branchinfo.run import Run
from branchinfo.subproblems.conic import ConicProgram
from branchinfo_adapters.barrier.newton import Newton

#: The final duality gap, backward error and violation, as shares of their tolerances. The last
#: digits of the gap cost next to nothing, as the convergence is superlinear.
GAP, ERROR, VIOLATION = 1e-3, 0.05, 0.01
#: A value counts as at least this share of its size at the start, or of 1, as the least may be 0.
LEAST_SCALE = 1e-2
#: Each polishing iteration multiplies the least gap by `TIGHTER`. After more than `PATIENCE` in
#: which no error that is too large falls to `GAIN` times its least, the certificate decides.
TIGHTER, PATIENCE, GAIN = 0.03, 3, 0.7
#: The host gives up after `ITERATIONS`, or `CONVEX_ITERATIONS` for a convex quadratic program; or
#: after `SHORT_STEPS` steps in a row that are shorter than the share `SHORT` of Newton's.
ITERATIONS, CONVEX_ITERATIONS, SHORT_STEPS, SHORT = 80, 200, 10, 0.05
#: After `JAMMED` short steps in a row, slacks near zero are taken to block every step. The slacks
#: and the duals are then chosen anew, up to `RESTARTS` times.
JAMMED, RESTARTS = 3, 2
#: A feasible point with this relative gap and error is worth the certificate's time after all.
ACCEPTABLE = 1e-4
#: An iterate this many times farther out than the start may be that of an unbounded model, where
#: rounding hides every slope. A method with shorter steps has to tell.
FAR = 1e10
#: Steps aim this many times below the gap that is wanted. The complementarity error may be this
#: many times above it, and so may the gap itself once rounding has made a shift necessary.
MARGIN = 10


def has_run_away(point: Point, start: Point) -> bool:
    """Whether an iterate is too far out to be an answer."""
    return bool(np.abs(point.x).max() > FAR * max(np.abs(start.x).max(), 1.0))


class _Errors(NamedTuple):
    """The backward and the complementarity error, and what each is allowed to be."""

    sizes: Array
    allowed: Array
    is_feasible: bool

    @property
    def are_small(self) -> bool:
        return self.is_feasible and bool((self.sizes <= self.allowed).all())


class Progress:
    """Decides when to stop, restart or give up, and sets `least_gap` and `is_centring`."""

    def __init__(
        self, run: Run, program: ConicProgram, tol: float, start: Point, gap: float
    ) -> None:
        self._run, self._program, self._tol = run, program, tol
        self._first_scale = min(max(abs(start.value), gap) or 1.0, 1.0)
        self._floor = LEAST_SCALE * self._first_scale
        self._gap = GAP
        self._iterations_left = CONVEX_ITERATIONS if program.is_convex else ITERATIONS
        self._restarts_left = RESTARTS
        self._short_steps = self._polishes = self._idle = 0
        self._least = np.full(2, math.inf)
        self._acceptable: list[tuple[Newton, Point]] = []
        self.least_gap, self.is_centring = 0.0, False

    def relative_gap(self, newton: Newton, point: Point) -> float:
        """The duality gap over the value."""
        return newton.gap / max(abs(point.value), self._floor)

    def answer(self, newton: Newton, point: Point) -> Outcome | None:
        """The point for the certificate to judge, once there is one."""
        program = self._program
        if not point.value and program.is_flat_at(point):  # as where data are separable
            return self._outcome(newton, point)
        wanted = self._gap * self._tol * max(abs(point.value), self._floor)
        is_closed = newton.gap <= wanted
        if is_closed and (program.is_quadratic or self._is_feasible(newton, point)):
            errors = self._errors(newton, point, MARGIN * wanted)
            if errors.are_small:
                return self._outcome(newton, point)
            if errors.sizes[0] > errors.allowed[0] and (earlier := self._acceptable_answer()):
                return earlier
            if self._has_stagnated(errors):
                return self._outcome(newton, point)
        elif program.is_convex and self.relative_gap(newton, point) <= ERROR * self._tol:
            self._acceptable.append((newton, point))
        # A cone's point is accurate only to the root of the gap, unless it is well centred.
        self.is_centring = is_closed and program.cones.count > 0 and self._polishes % 2 == 1
        self.least_gap = wanted / MARGIN * TIGHTER**self._polishes
        return None

    def _outcome(self, newton: Newton, point: Point) -> Outcome:
        return Outcome(Status.STALLED, point, hint=self._program.hint(newton.iterate.duals))

    def _is_feasible(self, newton: Newton, point: Point, share: float = 1.0) -> bool:
        """Test to a share of `feastol`. Curved rows may be far from met when the gap has closed."""
        feastol = share * self._run.ledger.settings.feastol
        return self._program.is_feasible(point, newton.iterate.values, feastol)

    def _errors(self, newton: Newton, point: Point, most_complementarity: float) -> _Errors:
        values, _, duals = newton.iterate
        allowed = ERROR * self._tol
        found = self._program.optimality(values, duals, newton.hessian)
        complementarity = found.complementarity
        if not self._program.is_quadratic:  # An output may still lie below its curved arms.
            complementarity += max(point.value - values.objective, 0.0)
        if abs(point.value) <= self._tol:  # The error is then relative to far greater terms.
            complementarity += float(np.abs(found.residual) @ found.units)
        in_value = allowed * (found.value_scale(point.value, self._tol) or self._floor)
        return _Errors(
            np.array([found.error, complementarity]),
            np.array([allowed, min(most_complementarity, in_value)]),
            self._is_feasible(newton, point, VIOLATION),
        )

    def _acceptable_answer(self) -> Outcome | None:
        """An iterate from before the last digits of the gap cost the Newton system its accuracy."""
        while self._acceptable:
            newton, point = self._acceptable.pop()
            if self._errors(newton, point, math.inf).are_small:
                return self._outcome(newton, point)
        return None

    def _has_stagnated(self, errors: _Errors) -> bool:
        """Count an iteration with a closed gap, and say whether the errors have stopped falling."""
        sizes, allowed, _ = errors
        if sizes[0] <= ACCEPTABLE or self._program.is_convex:
            self._polishes += 1
            self._idle += not ((sizes > allowed) & (sizes < GAIN * self._least)).any()
            self._least = np.minimum(sizes, self._least)
        return self._idle > PATIENCE

    def is_poor(self, newton: Newton, length: float) -> bool:
        """Count a step of this length, and say whether to give up."""
        self._short_steps = self._short_steps + 1 if length < SHORT else 0
        self._iterations_left -= 1
        if self._program.is_convex and newton.last_shift:  # Rounding has begun to tell.
            self._floor, self._gap = self._first_scale, MARGIN * GAP
        return self._short_steps >= SHORT_STEPS or self._iterations_left < 0

    def should_restart(self) -> bool:
        """Whether to begin again from the present x."""
        if self._short_steps < JAMMED or not self._restarts_left or self._program.is_convex:
            return False
        self._short_steps, self._restarts_left = 0, self._restarts_left - 1
        return True

    def give_up(self, newton: Newton, point: Point) -> Outcome:
        """Return the outcome of giving up, with the point as an answer if it is nearly one."""
        if earlier := self._acceptable_answer():
            return earlier
        is_near = self.relative_gap(newton, point) <= ACCEPTABLE
        is_near &= self._is_feasible(newton, point)
        (values, _, duals), program = newton.iterate, self._program
        if is_near and (
            program.is_convex
            or program.optimality(values, duals, newton.hessian).error <= ACCEPTABLE
        ):
            return self._outcome(newton, point)
        return Outcome(Status.FAILED, message="The barrier method made too little progress.")
