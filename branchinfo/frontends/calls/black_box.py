"""A function that is known by its values, and perhaps by the user's own derivative."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import numpy as np

from branchinfo.base.arrays import Array, usual_units
from branchinfo.base.encoder import Code, Encoder, Point
from branchinfo.base.errors import ModelError
from branchinfo.base.limits import check_clock, count_evaluation
from branchinfo.frontends.calls.differences import RESOLUTION, Differences
from branchinfo.frontends.calls.user_function import RaisedError, UserFunction

#: The user's derivative is tried at these relative distances from the start.
TRIALS = (1e-3, 1e-2, 1e-1)
#: It is refused if it misses the difference quotient by this share at them all.
WRONG = 0.25
#: That of a recorded path is given up at this share.
EXACT = 1e-3
#: The relative error of a value, and the multiple of a quotient's error that a gradient may miss
#: by.
VALUE_ERROR, MARGIN = 1e-14, 3
#: The relative step of a forward difference, which is the root of the rounding error.
FORWARD_STEP = 1.5e-8


class BlackBox(Encoder):
    """It has one branch, with all the kinks inside. Where the function raises, it is NaN.

    `slopes` gives the entries of its Jacobian, row by row, if a trace can.
    """

    hides_kinks = True
    doubt = "a black box does not show the branches that meet at x"

    def __init__(
        self,
        function: UserFunction,
        start: Array,
        size: int,
        slopes: Callable[[Array], Array] | None = None,
    ) -> None:
        self._slopes = slopes
        self.function, self._start, self.size, self.n = function, start, size, start.size
        #: The calls that were made for differences, and the last error that any call raised.
        self.differenced, self.failure = 0, ""
        #: The values' relative error, if it has been measured and is far above rounding.
        self.noise = 0.0
        self._last: tuple[bytes, Array, Any] = b"", np.zeros(0), None
        self._last_jacobian = b"", np.zeros(0)
        #: The relative slope that its derivatives cannot tell from zero beside a kink.
        self.resolution = RESOLUTION if function.jac is None and slopes is None else 0.0

    def values(self, x: Array) -> Array:
        """The entries of the function's value."""
        return self._evaluated(x)[0]

    def jacobian(self, x: Array) -> Array:
        """Return the Jacobian of a branch that is active at x, or right beside it."""
        x = np.clip(x, *self.function.bounds)
        if self._last_jacobian[0] != x.tobytes():
            with np.errstate(all="ignore"):
                self._last_jacobian = x.tobytes(), self._differentiate(x)
        return self._last_jacobian[1].copy()

    def evaluate(self, x: Array) -> Point:
        x = np.asarray(x, float)
        return Point(x, self.values(x).item(), None)

    def branch_value(self, code: Code, x: Array) -> float:
        return self.values(np.asarray(x, float)).item()

    def branch_gradient(self, code: Code, x: Array) -> Array:
        return self.jacobian(np.asarray(x, float))[0]

    def check_jacobian(self) -> None:
        """Refuse a derivative of the user's that is plainly not the function's."""
        self.function.jacobian(self._start, self._evaluated(self._start)[1])
        if slopes := self.missed_slope(WRONG):
            raise ModelError(
                f"The jac of {self.function.name} is not its derivative. Along one direction near "
                f"the start it gives the slope {slopes[0]:.6g}, but the values have the slope "
                f"{slopes[1]:.6g}. Correct it, or leave it out."
            )

    def missed_slope(self, share: float) -> tuple[float, float] | None:
        """The derivative's slope and the values', if they differ by this share at every trial."""
        differences, misses = self.differences, []
        for k, distance in enumerate(TRIALS):
            check_clock()
            move = differences.inward(self._start, k)
            x, step = self._start + distance * move, min(differences.step, distance)
            quotients = (self.values(x + step * move) - self.values(x - step * move)) / (2 * step)
            slopes = (jacobian := self.jacobian(x)) @ move
            sizes = np.maximum(np.abs(jacobian) @ np.abs(move) / math.sqrt(x.size), abs(quotients))
            error = np.maximum(differences.error, VALUE_ERROR * np.abs(self.values(x))) / step
            misses.append(np.abs(slopes - quotients) > share * sizes + MARGIN * error)
        rows = np.flatnonzero(np.all(misses, axis=0))
        return (slopes[rows[0]], quotients[rows[0]]) if rows.size else None

    @cached_property
    def differences(self) -> Differences:
        """Made at their first use, which measures the variables' sizes and the values' noise."""
        with np.errstate(all="ignore"):
            differences = Differences(self._for_a_difference, self.function.bounds, self._start)
        self.noise = differences.noise
        return differences

    def _differentiate(self, x: Array) -> Array:
        values, returned = self._evaluated(x)
        if returned is not None and self._slopes and self.function.jac is None:
            return self._slopes(x).reshape(self.size, x.size)
        if returned is not None and self.function.jac is None:
            return self.differences.jacobian(x, values)
        if returned is not None:
            try:
                return self.function.jacobian(x, returned)
            except RaisedError as error:
                self.failure = str(error)
        return np.full((self.size, x.size), np.nan)

    def _for_a_difference(self, x: Array) -> Array:
        count_evaluation()
        self.differenced += 1
        return self._call(x)[0]

    def _evaluated(self, x: Array) -> tuple[Array, Any]:
        x = np.clip(x, *self.function.bounds)
        last = self._last
        if last[0] != x.tobytes():
            last = self._last = x.tobytes(), *self._call(x)
        return last[1:]

    def _call(self, x: Array) -> tuple[Array, Any]:
        if np.isfinite(x).all():
            try:
                values, returned = self.function.evaluate(x)
                if values.size == self.size:
                    return values, returned
                self.failure = f"{self.function.name.capitalize()} changed its size."
            except ModelError as error:
                self.failure = str(error)
        return np.full(self.size, np.nan), None


class ForwardDifferences(BlackBox):
    """The same function, with gradients that cost a third as much and may straddle a kink."""

    def __init__(self, box: BlackBox) -> None:
        super().__init__(box.function, box._start, box.size)

    def _differentiate(self, x: Array) -> Array:
        if self.function.jac is not None:
            return super()._differentiate(x)
        centre, steps = self.values(x), FORWARD_STEP * usual_units(x)
        steps = np.where(x + steps > self.function.bounds[1], -steps, steps)
        moved = (x + np.diag(steps)).clip(*self.function.bounds)
        return (np.array(list(map(self._for_a_difference, moved))) - centre).T / steps
