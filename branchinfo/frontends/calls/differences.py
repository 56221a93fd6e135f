"""Central differences that do not straddle a kink.

A quotient across a kink mixes two branches' slopes, in another proportion for each variable. That
is no subgradient, and a test of stationarity would be misled by it. So each second difference is
watched. Curvature quarters it when the step is halved, and a kink does not. At a kink the step is
shortened, and at last the point is moved a little, onto one branch.
"""

from collections.abc import Callable

import numpy as np

from branchinfo.base.arrays import EPSILON, Array

#: The relative step, and how far the point is moved, for each attempt. The first step loses 6 of
#: 16 digits to rounding. The moves are far within the radius of the test of stationarity.
ATTEMPTS = ((1e-6, 0.0), (1e-8, 0.0), (3e-10, 1e-8), (3e-10, 2e-8), (3e-10, 4e-8))
#: A solver cannot come closer to a kink than the moves, so it is left with a relative slope along
#: the kink of up to about their root.
RESOLUTION = 1e-4
#: A slope that changes by less than this share across the step has no kink that matters.
STEADY = 1e-3
#: Curvature explains a second difference if halving the step quarters it to within this share.
QUARTERED = 0.05
#: A second difference up to this many times the values' error is rounding.
NOISY_DIFFERENCE = 16
#: The noise is measured at this many points, with the first of these spacings that changes values.
SAMPLES, SPACINGS = 12, (1e-6, 1e-4, 1e-2)
#: Values with a greater relative error than this are not double precision.
NOISY = 1e-10
#: A small variable's size is the least of these by which a move changes a value by this share.
#: They are powers of 2, so that scaling by them is exact.
SIZES, MATTERS = 8.0 ** -np.arange(3, 17), 1e-2

Values = Callable[[Array], Array]

#: The ratio of one of `SIZES` to the next.
SIZE_RATIO = 8
#: The order of the differences that measure noise. They magnify it by the root of (8 choose 4).
ORDER, MAGNIFIED = 4, 70**0.5
#: Where shorter steps were lost to rounding, the noise is at least this share of the step.
LOST = 0.01


class Differences:
    """Of a function within bounds, which is NaN where it is undefined."""

    def __init__(self, values: Values, bounds: tuple[Array, Array], start: Array) -> None:
        self._values = values
        self._lower, self._upper = (np.broadcast_to(side, start.shape) for side in bounds)
        #: A variable is measured in its own size, or in this if that is more.
        self.floors = self._measure_floors(start)
        self._moves = np.random.default_rng(0).uniform(0.5, 1, (len(ATTEMPTS), start.size))
        self._moves *= np.random.default_rng(1).choice([-1, 1], self._moves.shape)
        #: The values' relative error if it is far above rounding, as in single precision, and
        #: the error itself; or zeros.
        self.noise, self.error = self._measure_noise(start)
        #: The relative length of the first step.
        self.step = max(float(np.sqrt(self.noise)), ATTEMPTS[0][0])

    def jacobian(self, x: Array, centre: Array) -> Array:
        """Return the Jacobian of one branch at or beside x, where the values are `centre`."""
        units = np.maximum(np.abs(x), self.floors)
        attempts = ((self.step, 0.0),) if self.noise else ATTEMPTS
        for k, (step, distance) in enumerate(attempts):
            point = np.clip(x + distance * units * self._moves[k], self._lower, self._upper)
            values = self._values(point) if distance else centre
            columns = []
            for i in range(x.size):
                column = self._column(point, values, i, step * units[i], k < len(attempts) - 1)
                if column is None:
                    break
                columns.append(column)
            else:
                break
        return np.column_stack(columns)

    def inward(self, x: Array, k: int) -> Array:
        """The k-th of a few fixed unit moves, turned away from the nearer bounds and shortened."""
        move, below, above = (
            self._moves[k] * np.maximum(np.abs(x), self.floors),
            x - self._lower,
            self._upper - x,
        )
        is_blocked = np.abs(move) > np.where(move > 0, above, below)
        return np.where(is_blocked, np.copysign(move, np.where(above > below, 1, -1)), move).clip(
            -below, above
        )

    def _column(self, x: Array, values: Array, i: int, step: float, is_wary: bool) -> Array | None:
        """The slopes in x[i]. None if it `is_wary` and finds a kink."""
        step = min(step, (self._upper[i] - self._lower[i]) / 2)
        if not step:
            return np.zeros(values.size)
        # Beside a bound, the three points lie to one side.
        middle = int(x[i] - step < self._lower[i]) - int(x[i] + step > self._upper[i])

        def at(steps: float) -> Array:
            moved = x.copy()
            moved[i] = min(max(x[i] + steps * step, self._lower[i]), self._upper[i])
            return self._values(moved) if steps else values

        left, centre, right = at(middle - 1), at(middle), at(middle + 1)
        first, second = (right - left) / 2, left - 2 * centre + right
        if not np.isfinite(second).all():  # at the edge of the domain
            one_sided = np.where(np.isfinite(right), right - centre, centre - left)
            return None if is_wary else one_sided / step
        error = NOISY_DIFFERENCE * np.maximum(EPSILON * np.abs(centre), self.error)
        bends = np.abs(second) > STEADY * np.abs(first) + error
        if is_wary and bends.any():
            halved = at(middle - 0.5) - 2 * centre + at(middle + 0.5)
            if (bends & ~(np.abs(second - 4 * halved) <= QUARTERED * np.abs(second) + error)).any():
                return None
        return (first - middle * second) / step

    def _measure_floors(self, x: Array) -> Array:
        """1, but for a variable that starts small and matters on its own scale, as a rate may."""
        floors, centre = np.ones(x.size), self._values(x)
        above, below = self._upper - x, x - self._lower
        for i in np.flatnonzero(np.abs(x) < SIZE_RATIO * SIZES[0]):
            # A start of zero tells nothing, so there it takes a greater change.
            enough = np.where(centre == 0, np.inf, np.abs(centre) * (MATTERS if x[i] else 1.0))
            for size in (size for size in SIZES if SIZE_RATIO * size > abs(x[i])):
                moved = x.copy()
                moved[i] += (
                    min(size, above[i]) if above[i] >= min(size, below[i]) else -min(size, below[i])
                )
                if (np.abs(self._values(moved) - centre) <= enough).all():
                    break
                floors[i] = size
        return floors

    def _measure_noise(self, x: Array) -> tuple[float, Array | float]:
        """By fourth differences, as in Moré and Wild, "Estimating computational noise" (2011).

        Their median is taken, as a kink spoils only a few.
        """
        move = self.inward(x, 0)
        for spacing in SPACINGS:
            values = np.array([self._values(x + (k + 1) * spacing * move) for k in range(SAMPLES)])
            if np.count_nonzero(np.diff(values, axis=0).any(axis=1)) > SAMPLES / 2:
                errors = np.median(np.abs(np.diff(values, ORDER, axis=0)), axis=0) / MAGNIFIED
                scales = np.abs(values[0]) + np.abs(values[-1] - values[0]) / (SAMPLES * spacing)
                noise = float(np.nan_to_num(errors / scales).max())
                if spacing > SPACINGS[0]:
                    noise = max(noise, spacing * LOST)
                return (noise, errors) if noise > NOISY else (0.0, 0.0)
        return 0.0, 0.0
