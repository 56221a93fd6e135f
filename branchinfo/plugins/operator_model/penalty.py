"""The weights of the exact penalty: raised until the constraints hold, lowered when too high."""

import numpy as np

from branchinfo.arrays import Array
from branchinfo.plugins.operator_model.piecewise import Piecewise
from branchinfo.plugins.operator_model.subproblem import Step

#: At this multiple of the objective's slope, the objective no longer counts.
CEILING = 1e9


class Penalty:
    """One level for all constraints, each of them measured in its own slope."""

    def __init__(self, count: int) -> None:
        self._level = self._slope = 0.0
        self._units = np.zeros(count)
        self._cuts_left = 20

    @property
    def weights(self) -> Array:
        """The price of a unit of each constraint's violation."""
        return self._level / self._units

    @property
    def is_spent(self) -> bool:
        """Whether raising it further would change nothing."""
        return self._level >= CEILING * self._slope

    def refresh(self, form: Piecewise, violation: Array, slope: float) -> None:
        """Follow the slopes at a new centre. Small changes are ignored, to keep the merit steady."""
        reach = np.maximum(form.reach[form.operators.row_count :], 1e-3 * violation)
        stale = (reach > 10 * self._units) | ((reach < 0.1 * self._units) & (reach > 0))
        self._units = np.where(stale, reach, self._units)
        self._units[self._units == 0] = 1.0
        self._slope = max(slope, self._slope)
        self._level = self._level or 10 * slope

    def is_too_low(self, step: Step) -> bool:
        """Whether the step neglects the constraints."""
        before, after = ((v / self._units).sum() for v in (step.routed.violation, step.violation))
        length = np.abs(step.relative).max()
        return (
            not self.is_spent
            and self._stays_infeasible(step)
            and before - after <= 0.1 * min(before, length)
        )

    def rise(self) -> None:
        """Make violations dearer."""
        self._level *= 10

    def follow(self, step: Step, went_well: bool, slope: float) -> None:
        """Adjust to the multipliers of a step that was taken."""
        if not self._units.size:
            return
        needed = np.abs(step.weights[-self._units.size :] * self._units).max()
        if self._stays_infeasible(step):
            if went_well and not self.is_spent:
                self.rise()
        elif self._level < 2 * needed:
            self._level = 4 * needed
        elif self._cuts_left and self._level > 100 * max(needed, slope):
            self._level = max(10 * max(needed, slope), self._level / 1000)
            self._cuts_left -= 1

    def _stays_infeasible(self, step: Step) -> bool:
        """Only a constraint whose multiplier has reached its price is left violated by choice."""
        multipliers = np.abs(step.weights[step.weights.size - self._units.size :])
        return bool(((multipliers > 0.999 * self.weights) & (step.violation > 0)).any())
