"""One level of a homotopy: Newton's method at a fixed barrier parameter and fixed widths.

With r the homotopy's `remaining`, the barrier parameter is mu = `FIRST_MU` r S. The *scale* S is
the change that a unit move makes in the objective, divided among the inequalities and the kinks. A
level's error is the greatest of its relative errors in the slopes, the rows and the products s y.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array, in_size
from branchinfo.base.encoder import Point
from branchinfo.base.patterns import times
from branchinfo.run import Run
from branchinfo.subproblems.conic import ConicProgram, Homotopy
from branchinfo_adapters.barrier.line_search import LineSearch
from branchinfo_adapters.barrier.newton import LEAST_FRACTION, Newton
from branchinfo_adapters.barrier.progress import GAP, LEAST_SCALE, MARGIN, VIOLATION, has_run_away
from branchinfo_adapters.barrier.start import first_iterate, inside

#: A greater one keeps the variables off their bounds until the kinks have taken shape, which gives
#: better minima. It also takes more iterations.
FIRST_MU = 0.5
#: How far inside its bounds x starts at the first level. Near a bound, the first steps would jam.
PUSH = 0.1
#: A level is solved at the error SOLVED * r ** ORDER, or ROUGHEST if that is less. It falls faster
#: than the widths, as the kinks would otherwise be lost in it.
SOLVED, ORDER, ROUGHEST = 0.4, 0.7, 0.05
#: The error of the last level, which is a hundredth of the certificate's usual tolerance.
ACCURATE = 1e-8
#: After `PATIENCE` iterations these errors will do, on the way and at the last level. Newton's
#: method is slow only where the answer is degenerate, and more digits would not change that.
PATIENCE, LOOSE, LOOSE_AT_LAST = 8, 1e-3, 1e-6
#: Until then, a shift above this shows a saddle, which the level must leave while it is wide.
SADDLE = 1e-2
#: A slope is measured in the scale, or in this share of its own terms if that is more.
OWN_TERMS = 0.01
#: The weights of the rows' error, which later levels inherit, and of the products', which they
#: undo.
OF_ROWS, OF_PRODUCTS = 3.0, 0.2 / FIRST_MU
#: Each variable gets this share of r S as curvature in its own unit, lest a flat one run away.
DAMPING = 0.02
#: A level is given up after `JAMMED` steps in a row that are shorter than `SHORT`.
SHORT, JAMMED = 0.02, 4
#: Below this `remaining`, the widths are lost in rounding.
LEAST = 1e-14


class Level(NamedTuple):
    """Where a level stands: the homotopy's state, the iterate, and the model's point."""

    remaining: float
    shares: Array | None
    newton: Newton
    point: Point
    is_solved: bool = False
    iterations: int = 0


class Levels:
    """Makes and solves the levels of one program. `boost` multiplies the scale."""

    def __init__(
        self, run: Run, program: ConicProgram, homotopy: Homotopy, tol: float, start: Point
    ) -> None:
        self._run, self._program, self._homotopy = run, program, homotopy
        self._tol, self._start = tol, start
        values = program.first
        units = program.units(values.z)
        curvature = np.abs(program.hessian(values.z, np.zeros(values.rows.size)))
        change = (np.abs(values.gradient) + program.triangle.times(curvature, units)) @ units
        self._change = float(change) or abs(values.objective) or 1.0
        self._count = max(program.cones.degree, values.z.size - program.n, 1)
        self._least_value = LEAST_SCALE * min(abs(values.objective) or self._change, 1.0)
        self.boost = 1.0

    def centred(self, point: Point, remaining: float) -> Level:
        """Return a level that starts near a point, with duals that suit its barrier parameter."""
        self._homotopy.remaining, self._homotopy.shares = remaining, None
        units = self._program.units(self._program.first.z)[: point.x.size]
        point = inside(self._run, point, PUSH * math.sqrt(remaining), units)
        iterate = first_iterate(self._program, point, None, self._mu)
        return Level(remaining, None, Newton(self._program, iterate), point)

    def narrowed(self, level: Level, cut: float) -> Level:
        """Return the level at `cut` times the remaining, whose slacks follow their rows."""
        program, iterate = self._program, level.newton.iterate
        self._homotopy.remaining, self._homotopy.shares = cut * level.remaining, level.shares
        values, slacks = program.evaluate(iterate.values.z), iterate.slacks.copy()
        own = slacks[: program.cones.orthant]
        own[:] = np.maximum(own + (iterate.values.rows - values.rows)[: own.size], cut * own)
        iterate = iterate._replace(values=values, slacks=slacks)
        newton = Newton(program, iterate, level.newton.last_shift)
        return Level(self._homotopy.remaining, level.shares, newton, level.point)

    def solve(self, level: Level, most: int, searches: bool = True) -> Level:
        """Take up to `most` Newton steps at these widths, with a line search if it `searches`."""
        run, program, homotopy = self._run, self._program, self._homotopy
        search, short_steps = LineSearch(program), 0
        damping = DAMPING * self._scale * level.remaining
        fraction = max(LEAST_FRACTION, 1 - level.remaining)
        while level.iterations < most:
            newton = level.newton
            error, usual_terms = self._error(newton)
            if error <= self._allowed_error(level):
                return level._replace(is_solved=True)
            with run.solving_qp():
                step = newton.step_to(self._mu, damping, fraction, usual_terms)
            iterate = step and (
                search.along(newton, step) if searches else search.whole(newton, step, step.primal)
            )
            short_steps = short_steps + 1 if search.length < SHORT else 0
            if iterate is None or short_steps >= JAMMED:
                break
            point = run.evaluate(iterate.values.z[: run.n].clip(run.program.lbx, run.program.ubx))
            if not math.isfinite(point.value) or has_run_away(point, self._start):
                break
            homotopy.learn(newton.iterate.values.z, iterate.values.z)
            newton = Newton(program, iterate, newton.last_shift)
            level = Level(
                level.remaining, homotopy.shares, newton, point, False, level.iterations + 1
            )
            run.end_iteration(point, program.cones.size, error)
        return level

    def is_last(self, level: Level) -> bool:
        """Tell whether the latest level meets the model's own constraints, with a closed gap."""
        run, point = self._run, level.point
        wanted = GAP * self._tol * max(abs(point.value), self._least_value)
        if max(self._mu * self._count, level.newton.gap / MARGIN) > wanted:
            return level.remaining < LEAST
        values, feastol = level.newton.iterate.values, VIOLATION * run.ledger.settings.feastol
        return self._program.is_feasible(point, values, feastol) or level.remaining < LEAST

    @property
    def _scale(self) -> float:
        return self.boost * self._change / self._count

    @property
    def _mu(self) -> float:
        return FIRST_MU * self._scale * self._homotopy.remaining

    def _allowed_error(self, level: Level) -> float:
        is_slow = level.iterations >= PATIENCE
        if self.is_last(level):
            return LOOSE_AT_LAST if is_slow else ACCURATE
        if level.newton.last_shift > SADDLE and not is_slow:
            return 0.0
        return max(min(SOLVED * level.remaining**ORDER, ROUGHEST), LOOSE if is_slow else ACCURATE)

    def _error(self, newton: Newton) -> tuple[float, float]:
        """Return the error, and the usual size of the terms in a slope, which a few cannot sway."""
        program, scale, (values, slacks, duals) = self._program, self._scale, newton.iterate
        units, orthant = program.units(values.z), program.cones.orthant
        terms = (np.abs(values.gradient) + times(in_size(values.transpose), np.abs(duals))) * units
        slopes = np.abs(program.residual(values, duals)) * units
        reach = times(in_size(values.jacobian), units)
        products = np.abs(slacks[:orthant] * duals[:orthant] - self._mu).max(initial=0.0)
        error = max(
            (slopes / np.maximum(scale, OWN_TERMS * terms)).max(),
            OF_ROWS * (np.abs(newton.infeasibility) / (reach + (reach == 0))).max(initial=0.0),
            OF_PRODUCTS * products / max(scale, OWN_TERMS * terms.mean()),
        )
        return float(error), max(float(np.sqrt(terms).mean()) ** 2, scale)
