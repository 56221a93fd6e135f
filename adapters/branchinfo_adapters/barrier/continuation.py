"""Follow a homotopy: the barrier parameter and the widths fall together, level by level."""

from __future__ import annotations

import math
import os
from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array, in_size
from branchinfo.base.encoder import Point
from branchinfo.base.patterns import times
from branchinfo.host import Outcome
from branchinfo.result import Status
from branchinfo.run import Run
from branchinfo.subproblems.conic import ConicProgram, Homotopy, Iterate
from branchinfo_adapters.barrier.line_search import LineSearch
from branchinfo_adapters.barrier.newton import Newton
from branchinfo_adapters.barrier.progress import GAP, LEAST_SCALE, VIOLATION, has_run_away
from branchinfo_adapters.barrier.start import PUSH, first_iterate, inside

FIRST_MU = 0.3
SOLVED = 0.4
CUT, POWER, DEEPEST_CUT = 0.2, 1.5, 0.01
OWN_TERMS = 0.01
DAMPING = 0.02
ACCURATE = 1e-8
LEAST = 1e-14
IDENTIFIED = 1e-6
SHORT, JAMMED, RESTARTS = 0.02, 4, 1
LEVEL_ITERATIONS, LATE_ITERATIONS = 80, 20
NARROW = 0.1
V = 0
IDENT, LATE_CUT = 1e-4, 0.02
KEEP = 0
ROUGH = 1e-2
BACK, NEAR, LOOSE, XPUSH, PATIENCE = 0.5, 1e-5, 1e-3, 0.1, 8
TP = 0.7
EASY, HARD, DEEPER = 2, 5, 0.3
INF, ATTEMPTS, BOOST, ADAPT = 3.0, (1.0, 0.15, 0.02), 10.0, 0.0
LAG, LAGC = 0.0, 1.0
TS = 1.0
MEAN = 0


class _Level(NamedTuple):
    """A level that has been solved."""

    remaining: float
    iterate: Iterate
    shares: Array | None
    point: Point


class Continuation:
    """One solve."""

    def __init__(self, run: Run, program: ConicProgram, homotopy: Homotopy, tol: float) -> None:
        self._run, self._program, self._homotopy, self._tol = run, program, homotopy, tol
        values = program.first
        units = program.units(values.z)
        curvature = np.abs(program.hessian(values.z, np.zeros(values.rows.size)))
        change = (np.abs(values.gradient) + program.triangle.times(curvature, units)) @ units
        self._count = max(program.cones.degree, values.z.size - program.n, 1)
        self._scale = (float(change) or abs(values.objective) or 1.0) / self._count
        self._floor = LEAST_SCALE * min(abs(values.objective) or self._scale * self._count, 1.0)

    @property
    def _mu(self) -> float:
        return FIRST_MU * self._scale * self._homotopy.remaining

    def solve(self, start: Point) -> Outcome:
        """Go from the first level to the last."""
        self._start = start
        scale = self._scale
        for first in ATTEMPTS:
            self._homotopy.remaining, self._homotopy.blur = 1.0, first
            self._scale = scale
            if V: print("ATTEMPT")
            if (answer := self._attempt()) is not None:
                return answer
        return Outcome(Status.FAILED, message="The barrier method made too little progress.")

    def _attempt(self) -> Outcome | None:
        run, program, homotopy = self._run, self._program, self._homotopy
        self._begin(inside(run, self._start, XPUSH))
        solved: _Level | None = None
        restarts = RESTARTS
        cut = CUT
        may_identify, is_identified = True, False
        homotopy.identify(None)
        while True:
            before = len(run.ledger.history)
            is_rough = homotopy.is_primal and solved is not None and solved.remaining <= ROUGH
            if self._solve_level(LATE_ITERATIONS if is_rough or is_identified else LEVEL_ITERATIONS):
                solved = _Level(homotopy.remaining, self._newton.iterate, homotopy.shares, self._point)
                if self._is_last():
                    return Outcome(Status.STALLED, self._point, hint=program.hint(solved.iterate.duals))
                took = len(run.ledger.history) - before
                cut = max(cut * DEEPER, DEEPEST_CUT) if took <= EASY else min(cut / DEEPER, CUT) if took > HARD else cut
                is_identified = may_identify and solved.remaining <= IDENT
                if is_identified:
                    cut = min(cut, LATE_CUT)
                homotopy.identify(solved.iterate.duals if is_identified else None)
                self._resume(solved, cut)
            elif is_identified and solved is not None and not is_rough:
                may_identify = is_identified = False
                homotopy.identify(None)
                if V: print("UNIDENT")
                cut = CUT
                self._resume(solved, cut)
            elif is_rough:
                return Outcome(Status.STALLED, solved.point, hint=program.hint(solved.iterate.duals))
            elif solved is not None and cut < CUT * BACK:
                cut = CUT
                self._resume(solved, cut)
            elif solved is not None and solved.remaining <= IDENTIFIED and run.program.maxcv(solved.point) < NEAR:
                return Outcome(Status.STALLED, solved.point, hint=program.hint(solved.iterate.duals))
            elif restarts:
                restarts -= 1
                if V: print("RESTART")
                self._scale *= BOOST
                self._begin(inside(run, self._point, XPUSH))
            else:
                return None

    def _begin(self, point: Point) -> None:
        self._homotopy.shares = None
        self._search = LineSearch(self._program)
        self._point = point
        self._newton = Newton(self._program, first_iterate(self._program, point, None, self._mu))

    def _resume(self, level: _Level, cut: float) -> None:
        homotopy, program = self._homotopy, self._program
        homotopy.remaining, homotopy.shares = cut * level.remaining, level.shares
        values = program.evaluate(level.iterate.values.z)
        self._point = level.point
        orthant = program.cones.orthant
        slacks = level.iterate.slacks.copy()
        slacks[:orthant] = np.maximum(slacks[:orthant] + (level.iterate.values.rows - values.rows)[:orthant], cut * slacks[:orthant])
        self._newton = Newton(program, level.iterate._replace(values=values, slacks=slacks), self._newton.last_shift)

    def _is_last(self) -> bool:
        run, point = self._run, self._point
        wanted = GAP * self._tol * max(abs(point.value), self._floor)
        is_feasible = run.program.maxcv(point) <= VIOLATION * run.ledger.settings.feastol
        return (is_feasible and self._homotopy.is_sharp and max(self._mu * self._count, self._newton.gap / 10) <= wanted) or self._homotopy.remaining < LEAST

    def _solve_level(self, iterations: int) -> bool:
        run, program, mu = self._run, self._program, self._mu
        search = self._search if KEEP else LineSearch(program)
        short_steps = 0
        for count in range(iterations):
            newton = self._newton
            if (error := self._error()) <= (ACCURATE if self._is_last() else max(SOLVED * self._homotopy.remaining**TP, ACCURATE)) or (count >= PATIENCE and error <= (LOOSE * 1e-3 if self._is_last() else LOOSE)):
                return True
            mu = self._mu
            if LAG:
                mu = max(mu, min(LAG * float(np.abs(newton.infeasibility) @ np.abs(newton.iterate.duals)), LAGC * newton.gap) / max(program.cones.degree, 1))
            with run.solving_qp():
                step = newton.step_to(mu, DAMPING * self._scale * self._homotopy.remaining, max(0.99, 1 - self._homotopy.remaining), self._terms)
            iterate = step and search.along(newton, step)
            if V: print(len(run.ledger.history), 'f %.6g viol %.1e rem %.1e err %s sh %.0e am %.2g al %.2g ad %.2g y %.1e'%(newton.iterate.values.objective, run.program.maxcv(self._point), self._homotopy.remaining, ' '.join('%.1e'%e for e in self.errs), newton.last_shift, step.primal if step else 0, search.length, step.dual if step else 0, self.big))
            short_steps = short_steps + 1 if search.length < SHORT else 0
            if iterate is None or short_steps >= JAMMED:
                return False
            z = iterate.values.z
            point = run.evaluate(z[: run.n].clip(run.program.lbx, run.program.ubx))
            if not math.isfinite(point.value) or has_run_away(point, self._start):
                return False
            self._homotopy.learn(newton.iterate.values.z, z)
            self._point, self._newton = point, Newton(program, iterate, newton.last_shift)
            run.end_iteration(point, program.cones.size, error)
        return False

    def _error(self) -> float:
        program, newton = self._program, self._newton
        values, slacks, duals = newton.iterate
        units = program.units(values.z)
        terms = (np.abs(values.gradient) + times(in_size(values.transpose), np.abs(duals))) * units
        slopes = np.abs(program.residual(values, duals)) * units
        reach = times(in_size(values.jacobian), units)
        orthant = program.cones.orthant
        products = np.abs(slacks[:orthant] * duals[:orthant] - self._mu).max(initial=0.0)
        self._terms = max(float(np.sqrt(terms).mean()) ** 2 * TS, self._scale)
        self.big = terms.max() / self._scale
        self.errs = (
            (lambda e: np.sqrt(np.mean(e*e))*MEAN if MEAN else e.max())(slopes / np.maximum(self._scale, OWN_TERMS * terms)),
            INF * (np.abs(newton.infeasibility) / (reach + (reach == 0))).max(initial=0.0),
            products / FIRST_MU * 0.2 / max(self._scale, OWN_TERMS * terms.mean()),
        )
        return float(max(self.errs))
