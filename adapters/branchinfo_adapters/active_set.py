"""Sequential quadratic programming from a warm start, with a parametric active-set method inside.

The last solve's active rows and multipliers nearly solve the new problem. Each quadratic program is
reached along the homotopy from them, changing one row at each breakpoint, as in Ferreau, Bock and
Diehl, "An online active set strategy to overcome the limitations of explicit MPC" (2008). Steps are
full and have no safeguard: the host gives up unless they contract, and `auto` goes on without it.

An operator always keeps one of its arms active, whatever the sign of that arm's dual. So its output
stays on the kinked graph, and its epigraph is exact in any position. This is how active-set methods
treat complementarity (Scholtes and Stöhr, 1999).

The program is that of `branchinfo.subproblems.conic`, and the linear algebra is the barrier host's.
An active row is held by a stiff quadratic penalty: its weight in the Newton system is huge, and
that of any other row is next to zero. So the pattern never changes with the active set. The host
claims no success: its answer is `STALLED`, with the duals as a hint for the certificate.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from branchinfo.base.arrays import Array, Indices, in_size
from branchinfo.base.encoder import Point
from branchinfo.base.patterns import times
from branchinfo.base.treatment import Treatment
from branchinfo.host import Host, Outcome
from branchinfo.result import Status
from branchinfo.run import Run
from branchinfo.subproblems.cones import ConeScaling
from branchinfo.subproblems.conic import ConicProgram, Values
from branchinfo_adapters.barrier.progress import has_run_away
from branchinfo_adapters.barrier.start import EpigraphRows

#: The weights of an active row and of any other, as multiples of the objective's largest change
#: over a unit move, divided by the square of the row's.
STIFF, SLACK = 1e8, 1e-20
#: An arm is active at the start within this relative distance, and a row is violated beyond this.
TIED, VIOLATED = 1e-6, 1e-10
#: The most iterations, and the most changes of the active set in all. More cost as much as a solve
#: by the barrier host.
ITERATIONS, BREAKPOINTS = 8, 30
#: The solve ends once the next step is expected to be shorter than this share of the tolerance.
REMAINDER = 0.02
#: The next step is expected to be at least this multiple of the last one's square.
CONTRACTION = 0.1
#: A Hessian serves within this relative distance. The error then shrinks by about that factor.
STALE = 3e-3
#: This many steps may be longer than those before them, while the active set settles.
SETTLING = 3


@dataclass(frozen=True)
class ActiveSet(Host):
    """It solves the `conic_program` that a plugin gives it, or else the model as written.

    Examples
    --------
    >>> import branchinfo as bi
    >>> bi.minimize(lambda x: (x[0] - 1) ** 2, [0.9], method=ActiveSet(tol=1e-8)).x.round(6)
    array([1.])
    """

    #: The tolerance of the test that its answer gets.
    tol: float = 1e-6
    decisions: ClassVar = ("conic_program",)
    handles_constraints: ClassVar[bool] = True
    tests_its_answer: ClassVar[bool] = False

    def solve(self, run: Run, start: Point) -> Outcome:
        program = run.conic_program(start, structured=True, others=Treatment.EPIGRAPH)
        if program is None or program.cones.count:
            return Outcome(Status.FAILED, message="It takes second derivatives and no cones.")
        values = program.evaluate(program.z_at(start))
        # The last step's length, and how far the iterate is from where the Hessian was taken.
        last = drift = math.inf
        working = _WorkingSet(program, values, run.program.multipliers)
        for iteration in range(ITERATIONS):
            if drift > STALE:
                hessian, drift = program.hessian(values.z, working.duals), 0.0
            dz = working.solve(run, values, hessian)
            length = math.inf if dz is None else float(np.abs(dz / working.units).max())
            if dz is None or not length < (last if iteration >= SETTLING else math.inf):
                break
            z = values.z + dz
            point = run.evaluate(z[: run.n].clip(run.program.lbx, run.program.ubx))
            if not math.isfinite(point.value) or has_run_away(point, start):
                break
            run.end_iteration(point, int(np.count_nonzero(working.active)), length)
            # Newton's method squares the length; the last two steps tell by what factor.
            expected = length * max(CONTRACTION * length, (length / last) ** 2, drift, 1 / STIFF)
            if expected <= REMAINDER * self.tol:
                return Outcome(Status.STALLED, point, hint=program.hint(working.duals))
            z[: run.n], last, drift = point.x, length, drift + length
            values = program.evaluate(z)
        return Outcome(Status.FAILED, message="The start is too far from a solution.")


class _WorkingSet:
    """The `active` inequalities, and the `duals`, which are zero for the others."""

    def __init__(self, program: ConicProgram, values: Values, multipliers: Array | None) -> None:
        self._program, self._breakpoints_left, size = program, BREAKPOINTS, program.cones.size
        self.units = program.units(values.z)
        reach = times(in_size(values.jacobian), self.units)[:size]
        reach += reach == 0
        weights = (np.abs(values.gradient * self.units).max() or 1.0) / reach**2
        self._weights, self._violated = (STIFF * weights, SLACK * weights), VIOLATED * reach
        self.duals = (
            np.zeros(values.rows.size) if multipliers is None else program.duals_of(multipliers)
        )
        self.active = self.duals[:size] > -weights * values.rows[:size]
        arms = EpigraphRows(program, values, values.rows[:size] >= -TIED * reach)
        self.active[arms.rows] = True
        arms.share(self.duals, least=-math.inf)
        self.duals[:size] *= self.active

    def solve(self, run: Run, values: Values, hessian: Array) -> Array | None:
        """The step of the quadratic program at an iterate. None if it takes too many changes.

        Each pass solves for the present active set, which gives the `ends` of the `levels`. If an
        end is negative, the levels move in a straight line until the first reaches zero: the ratio
        test. That row enters or leaves. The same row twice running is a cycle, and ends the search.
        """
        program, size, active = self._program, self._program.cones.size, self.active
        system, duals, rows = program.system, self.duals, values.rows
        system.linearise(values, hessian, self.units)
        # By inequality: its dual if it is active, and else its slack. Both must stay above zero.
        levels = np.maximum(np.where(active, duals[:size], -rows[:size]), 0.0)
        changed = -1
        residual = program.residual(values, duals)
        while True:
            with run.solving_qp():
                system.factorise(ConeScaling.diagonal(np.where(active, *self._weights)))
                dz, moved, change = system.solve(residual, rows, False)
            ends = self._violated - (rows + moved)[:size]
            ends = np.where(active, duals[:size] + change[:size], ends)
            blocking = self._free_to_change((ends < 0).nonzero()[0])
            if not blocking.size:
                duals += change
                duals[:size] *= active
                return dz
            shares = levels[blocking] / (levels[blocking] - ends[blocking])
            first = blocking[earliest := shares.argmin()]
            self._breakpoints_left -= 1
            if first == changed or self._breakpoints_left < blocking.size / BREAKPOINTS:
                return None
            levels += shares[earliest] * (ends - levels)
            active[first] = not active[first]
            levels[first] = 0.0
            changed = first
            if duals[first]:
                duals[first] = 0.0
                residual = program.residual(values, duals)

    def _free_to_change(self, rows: Indices) -> Indices:
        """Return these inequalities, less any that is the only active arm of its operator."""
        if not rows.size:
            return rows
        outputs = self._program.outputs[: self.active.size]
        counts = np.bincount(outputs[self.active] + 1, minlength=self.units.size + 1)
        counts[0] = 0
        return rows[~self.active[rows] | (counts[outputs[rows] + 1] != 1)]
