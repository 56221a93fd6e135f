"""The weights of the exact penalty: raised until the constraints hold, lowered when too high."""

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.plugins.operator_model.subproblem import SQPStep

#: At this multiple of the objective's slope, the objective no longer counts.
CEILING = 1e9
#: The level is raised by the first factor, or by the second after a step that it alone refused.
RISE, STEEP_RISE = 10, 100
#: A unit, or the level, is brought up to date once it is off by this factor.
DRIFT = 10
#: A point counts as far from feasibility at this many times the first violations and units, and
#: a unit is at least the violation over this.
FAR = 1e3
#: A violation of this many units is slight, and one of this many is as good as none.
SLIGHT, VANISHING = 1e-2, 1e-4
#: A step must remove this share of the violation that its length could (Byrd, Nocedal and Waltz).
PROGRESS = 0.1
#: A level within twice the greatest multiplier is set to this multiple of it.
RAISED = 4
#: One above the first multiple is cut to the second, as it would refuse steps along a curved
#: constraint. It is cut by at most `FAR` at a time, and only so often, so that it settles.
TOO_HIGH, LOWERED, CUTS = 30, 5, 20
#: What rounding leaves of a violation, in units, and the multiple of the QP's error that is noise.
VIOLATION_ERROR, NOISE = 1e-13, 10
#: A multiplier at this share of its price has reached it.
SATURATED = 0.999


class Prices:
    """One level for all constraints, each of them measured in its own slope.

    It starts at `first` times the objective's slope, and never falls far below that.
    """

    def __init__(self, count: int, first: float) -> None:
        self._first = first
        self._level = self._slope = 0.0
        self._units, self._limit = np.zeros(count), np.inf
        self._cuts_left = CUTS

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
        reach = np.maximum(form.reach[form.operators.row_count :], violation / FAR)
        stale = (reach > DRIFT * self._units) | ((reach < self._units / DRIFT) & (reach > 0))
        self._units = np.where(stale, reach, self._units)
        self._units[self._units == 0] = 1.0
        self._slope = max(slope, self._slope)
        usual = self._first * slope
        if 0 < self._level < usual / DRIFT:  # As x grows, so do the units, and prices must keep up.
            self._level = usual
        if not self._level:
            self._level, self._limit = usual, FAR * (violation + self._units).max(initial=0)
        elif violation.size and (violation <= SLIGHT * self._units).all():
            self._limit = max(self._limit, FAR * self._units.max())

    def is_too_low(self, step: SQPStep) -> bool:
        """Whether the step neglects the constraints."""
        if not self._stays_infeasible(step):
            return False
        before, after = (
            (v / self._units).sum() for v in (step.step_model.violation, step.violation)
        )
        return before - after <= PROGRESS * min(before, np.abs(step.relative).max())

    def rise(self, factor: float = RISE) -> bool:
        """Make violations dearer. False if the objective no longer counts as it is."""
        if self._level >= CEILING * self._slope:
            return False
        self._level *= factor
        return True

    def follow(self, step: SQPStep, went_well: bool, slope: float) -> None:
        """Adjust to the multipliers of a step that was taken."""
        if not self._units.size:
            return
        needed = np.abs(step.weights[-self._units.size :] * self._units).max()
        if self._stays_infeasible(step):
            if went_well:
                self.rise()
        elif (
            self._level < 2 * needed and (step.step_model.violation > VANISHING * self._units).any()
        ):
            self._level = RAISED * needed
        elif self._cuts_left and self._level > TOO_HIGH * (
            least := max(needed, self._first * slope / DRIFT)
        ):
            self._level = max(LOWERED * least, self._level / FAR)
            self._cuts_left -= 1

    def _noise(self, step: SQPStep) -> Array:
        """The violations that rounding and the subproblem's tolerance can leave."""
        return np.maximum(VIOLATION_ERROR * self._units, NOISE * step.noise / self.weights)

    def _stays_infeasible(self, step: SQPStep) -> bool:
        """Tell whether the step leaves a constraint violated at its full price."""
        multipliers = np.abs(step.weights[step.weights.size - self._units.size :])
        left = step.violation > self._noise(step)
        return step.accurate and bool(((multipliers > SATURATED * self.weights) & left).any())
