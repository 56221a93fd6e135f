"""Judge trial points. The certificate reports a descent only where it has evaluated one."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.certificate.local_model import LocalModel
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.certificate.subproblem import ModelMinimiser

#: A constraint's penalty weight is at least this many times the objective's largest term over the
#: constraint's reach, so that a violation costs more than the move that causes it gains.
PRICE = 10.0
#: A step is shortened by this factor, for up to this many trials: to 4e-12 of its length.
BACKTRACK, BACKTRACKS = 0.25, 20
#: Armijo's constant: a step that gains this share of its predicted decrease is not shortened.
ENOUGH = 0.25
#: Gains below this share of the value are not worth a solver's iteration.
NEGLIGIBLE = 1e-11


class Merit:
    """The l1 exact penalty function f + sum_i p_i max(v_i - v0_i, 0).

    v_i is the violation of constraint i, and v0_i is that at the point under test. The *price* p_i
    is twice the size of its multiplier, or what `PRICE` asks if that is more.
    """

    def __init__(self, multipliers: Multipliers) -> None:
        model, form = multipliers.model, multipliers.model.form
        self._model, self._multipliers, first = model, multipliers, form.operators.row_count
        self._violations = model.program.violations(form.point)
        reach = form.reach[first:]
        least = PRICE * (model.objective_terms.max() or 1.0) / np.where(reach > 0, reach, 1.0)
        self._prices = np.maximum(2 * np.abs(multipliers.weights[first:]), least)

    def steepness(self, model: LocalModel) -> float:
        """The most that a unit move can change the merit on a local model, to first order."""
        reach = model.form.reach[model.form.operators.row_count :]
        return float(model.objective_terms.sum() + self._prices @ reach)

    def gain(self, point: Point) -> float:
        """How much lower a point is, beyond what rounding explains."""
        fall = self.fall(point)
        duality = self._multipliers.duality
        return fall - duality.rounding(point.x) if math.isfinite(fall) else -math.inf

    def fall(self, point: Point) -> float:
        """How much lower a point's merit is, as evaluated."""
        return self._model.form.point.value - point.value - float(self._prices @ self.excess(point))

    def excess(self, point: Point) -> Array:
        """By constraint: how much more it is violated."""
        return np.maximum(self._model.program.violations(point) - self._violations, 0.0)

    @property
    def margin(self) -> float:
        """The gain that a point must exceed to refute this one.

        An inexact minimum has lower points nearby, by up to its duality gap. So this is twice the
        gap, or twice its allowance if that is less, plus what is `NEGLIGIBLE`.
        """
        multipliers = self._multipliers
        left = min(multipliers.duality.gap, multipliers.duality.allowance)
        return 2 * left + NEGLIGIBLE * abs(self._model.form.point.value)

    def lowest(self, points: Iterable[Point], threshold: float) -> Point | None:
        """The lowest of the points, if it gains more than the threshold."""
        best = max(points, key=self.gain, default=None)
        return best if best is not None and self.gain(best) > threshold else None

    def along(self, x: Array, step: ModelMinimiser, threshold: float) -> list[Point]:
        """Trial points along a step from `x`, until one gains enough or none could."""
        return self.backtrack(
            lambda fraction: self._model.evaluate(x + fraction * step.dx),
            lambda fraction: fraction * step.decrease,
            max(threshold, self._multipliers.duality.rounding(x)),
        )

    def backtrack(
        self, trial: Callable[[float], Point], predicted: Callable[[float], float], threshold: float
    ) -> list[Point]:
        """The same for any path, given its points and its predicted gains by fraction."""
        points = []
        for fraction in BACKTRACK ** np.arange(BACKTRACKS):
            if not predicted(fraction) > threshold / 2:
                break
            points.append(trial(fraction))
            if self.gain(points[-1]) >= ENOUGH * predicted(fraction):
                break
        return points
