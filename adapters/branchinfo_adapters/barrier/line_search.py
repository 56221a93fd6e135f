"""Backtracking on the barrier function plus an exact penalty, against the worst of a few iterates.

Each row is priced by its own multiplier, as by Powell, so that no scaling is needed. The
nonmonotone test of Grippo, Lampariello and Lucidi lets a full step pass along a curved constraint.

The merit function is

    f(z) + mu B(s) + sum_i p_i |c_i(z) + s_i|,

where B is the logarithmic barrier, and an equality has no s_i. The *price* p_i is `PRICE` times
Powell's weight, m_i = max(|y_i|, (m_i + |y_i|) / 2), for the dual y_i after a full step. A trial
passes if it meets Armijo's condition against any of the last `MEMORY` iterates.
"""

from __future__ import annotations

import math
from collections import deque
from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.subproblems.conic import ConicProgram, Iterate
from branchinfo_adapters.barrier.newton import Newton, NewtonStep

#: The number of iterates that a trial is compared with, and the share of the predicted decrease
#: that it must achieve.
MEMORY, DECREASE = 6, 1e-4
#: A row's price is this multiple of its multiplier, as a penalty is exact only above that.
PRICE = 1.1
#: The shares of the longest step that are tried.
LENGTHS = (1.0, 0.5, 0.25, *(0.125 / 4**k for k in range(12)))
#: The relative rounding error in the merit function.
MERIT_ERROR = 1e-14


class _Merit(NamedTuple):
    """The parts of the merit function at a point."""

    objective: float
    barrier: float
    violations: Array

    def value(self, mu: float, prices: Array) -> float:
        return self.objective + mu * self.barrier + float(prices @ self.violations)


class LineSearch:
    """Backtracks along Newton's steps, and keeps the last one's `length`."""

    def __init__(self, program: ConicProgram) -> None:
        self._program, self._multipliers = program, np.zeros(1)
        self.length = 1.0
        # Between followed kinks, steps would zigzag unless each must descend.
        is_nonmonotone = not program.has_kinks or program.first.rows.size > program.cones.size
        self._history: deque[_Merit] = deque(maxlen=MEMORY if is_nonmonotone else 1)
        self._last: Iterate | None = None

    def along(self, newton: Newton, step: NewtonStep) -> Iterate | None:
        """The next iterate, or None if no share of the step is acceptable."""
        if newton.is_exact:
            return self.whole(newton, step, step.dual)
        if newton.iterate is not self._last:
            self._history.append(self._merit(newton.iterate))
        step, prices, slope = self._descending(newton, step)
        values = newton.iterate.values
        level = self._history[-1].value(step.mu, prices)
        rounding = MERIT_ERROR * (abs(level) + float(np.abs(values.gradient) @ np.abs(values.z)))
        for share in LENGTHS:
            self.length = share * step.primal
            trial = self._trial(newton.iterate, step, self.length)
            merit = self._merit(trial, reset=True)
            value = merit.value(step.mu, prices) - rounding - DECREASE * self.length * slope
            is_lower = value <= level or any(
                value <= old.value(step.mu, prices) for old in self._history
            )
            slopes = trial.values.gradient, trial.values.jacobian.data
            if is_lower and math.isfinite(value + slopes[0].sum() + slopes[1].sum()):
                self._history.append(merit)
                self._last = trial
                return trial
        return None

    def whole(self, newton: Newton, step: NewtonStep, of_equalities: float) -> Iterate | None:
        """Return the iterate after the longest step, untested, or None if that is not finite."""
        self.length = step.primal
        trial = self._trial(newton.iterate, step, of_equalities)
        return trial if math.isfinite(trial.values.objective + trial.duals.sum()) else None

    def _descending(self, newton: Newton, step: NewtonStep) -> tuple[NewtonStep, Array, float]:
        """A step and prices with which the merit function falls, and its slope.

        The slope is that of the barrier function, less the penalty, which a full step removes to
        first order. If the corrector spoils it, the plain Newton step is taken. The prices are then
        raised until the penalty is at least twice the barrier function's slope.
        """
        cones, (values, slacks, duals) = self._program.cones, newton.iterate
        latest = np.abs(duals + step.duals)
        self._multipliers = np.maximum(latest, (self._multipliers + latest) / 2)
        prices = PRICE * self._multipliers
        penalty = float(prices @ self._history[-1].violations)

        def slope_of(step: NewtonStep) -> float:
            return float(values.gradient @ step.z) + step.mu * cones.barrier_slope(
                slacks, step.slacks
            )

        if (slope := slope_of(step)) > penalty / PRICE and cones.degree:
            slope = slope_of(step := newton.towards(step.mu))
        if 2 * slope > penalty > 0:
            prices, penalty = prices * (2 * slope / penalty), 2 * slope
        return step, prices, min(slope - penalty, 0.0)

    def _trial(self, iterate: Iterate, step: NewtonStep, of_equalities: float) -> Iterate:
        """The iterate at `length` along a step. The equalities' duals take their own length."""
        size, (values, slacks, duals) = self._program.cones.size, iterate
        change = step.dual * step.duals
        change[size:] = of_equalities * step.duals[size:]
        values = self._program.evaluate(values.z + self.length * step.z)
        return Iterate(values, slacks + self.length * step.slacks, duals + change)

    def _merit(self, iterate: Iterate, reset: bool = False) -> _Merit:
        """A `reset` raises each slack to its row's own, which lowers both barrier and penalty."""
        cones, (values, slacks, _) = self._program.cones, iterate
        if reset:
            own = slacks[: cones.orthant]
            np.maximum(own, -values.rows[: cones.orthant], out=own)
        violations = values.rows.copy()
        violations[: cones.size] += slacks
        return _Merit(values.objective, cones.barrier(slacks), np.abs(violations))
