"""The weights of the exact penalty: raised until the constraints hold, lowered when too high."""

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.plugins.operator_model.subproblem import Step

#: At this multiple of the objective's slope, the objective no longer counts.
CEILING = 1e9


class Penalty:
    """One level for all constraints, each of them measured in its own slope.

    It starts at `first` times the objective's slope, and never falls far below that.
    """

    def __init__(self, count: int, first: float) -> None:
        self._first = first
        self._level = self._slope = 0.0
        self._units, self._limit = np.zeros(count), np.inf
        self._cuts_left = 20

    @property
    def weights(self) -> Array:
        """The price of a unit of each constraint's violation."""
        return self._level / self._units

    def of(self, violation: Array) -> float:
        """The penalty. It is infinite far from feasibility, where the objective may outrun it."""
        if not violation.size:
            return 0.0
        return float(self.weights @ violation) if violation.max() <= self._limit else np.inf

    def refresh(self, form: Piecewise, violation: Array, slope: float) -> None:
        """Follow the slopes at a new centre. Ignoring small changes keeps the merit steady."""
        reach = np.maximum(form.reach[form.operators.row_count :], 1e-3 * violation)
        stale = (reach > 10 * self._units) | ((reach < 0.1 * self._units) & (reach > 0))
        self._units = np.where(stale, reach, self._units)
        self._units[self._units == 0] = 1.0
        self._slope = max(slope, self._slope)
        usual = self._first * slope
        if 0 < self._level < usual / 10:  # As x grows, so do the units, and prices must keep up.
            self._level = usual
        if not self._level:
            self._level, self._limit = usual, 1e3 * (violation + self._units).max(initial=0)
        elif violation.size and (violation <= 1e-2 * self._units).all():
            self._limit = max(self._limit, 1e3 * self._units.max())

    def is_too_low(self, step: Step) -> bool:
        """Whether the step neglects the constraints."""
        if not self._stays_infeasible(step):
            return False
        before, after = ((v / self._units).sum() for v in (step.routed.violation, step.violation))
        return before - after <= 0.1 * min(before, np.abs(step.relative).max())

    def rise(self, factor: float = 10) -> bool:
        """Make violations dearer. False if the objective no longer counts as it is."""
        if self._level >= CEILING * self._slope:
            return False
        self._level *= factor
        return True

    def follow(self, step: Step, went_well: bool, slope: float) -> None:
        """Adjust to the multipliers of a step that was taken."""
        if not self._units.size:
            return
        needed = np.abs(step.weights[-self._units.size :] * self._units).max()
        if self._stays_infeasible(step):
            if went_well:
                self.rise()
        elif self._level < 2 * needed and (step.routed.violation > 1e-4 * self._units).any():
            self._level = 4 * needed
        elif self._cuts_left and self._level > 30 * (
            least := max(needed, self._first * slope / 10)
        ):
            self._level = max(5 * least, self._level / 1000)
            self._cuts_left -= 1

    def _noise(self, step: Step) -> Array:
        """The violations that rounding and the subproblem's tolerance can leave."""
        return np.maximum(1e-13 * self._units, 10 * step.noise / self.weights)

    def _stays_infeasible(self, step: Step) -> bool:
        """Only a constraint whose multiplier has reached its price is left violated by choice."""
        multipliers = np.abs(step.weights[step.weights.size - self._units.size :])
        left = step.violation > self._noise(step)
        return step.accurate and bool(((multipliers > 0.999 * self.weights) & left).any())
