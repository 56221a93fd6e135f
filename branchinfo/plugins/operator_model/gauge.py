"""The unit of each variable, which the proximal term and every tolerance are relative to.

A variable's unit is its own size, but no less than a floor. The floor is 1, unless a move of 1
would outweigh every term of the objective, or would be lost among them.
"""

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.encoding.interface import Point

LEAST, GREATEST = 1e-8, 1e12
#: A point that is this near the origin, with no history, is taken to have shrunk towards it.
ORIGIN = 1e-7


class Gauge:
    """Remembers the largest |x| and the steepest slopes so far."""

    def __init__(self) -> None:
        self._extent = 0.0
        self._steepest: Array | float = 0.0

    def floors(self, point: Point, slopes: Array, bends: Array) -> Array:
        """The floors where the objective has these first and second derivatives, in size."""
        x = np.abs(point.x)
        self._extent, self._steepest = (
            max(self._extent, x.max()),
            np.maximum(self._steepest, slopes),
        )
        # Iterates that shrink together towards the origin do not make their units shrink.
        extent = min(self._extent, 1.0) if self._extent > ORIGIN else 1.0
        sized = x * (extent / x.max()) if 0 < x.max() < extent else x
        largest = max(abs(point.value), (slopes * sized + bends * sized**2).max())
        if largest == 0:
            return np.ones(x.size)
        small = 10 / _sensitivity(largest, slopes, bends).clip(10, 10 / LEAST)
        if not (term := 1e-3 * (slopes * x).max()):
            return small
        sensitivity = _sensitivity(term, self._steepest, bends)
        is_lost = (sensitivity > 0) & (sensitivity < 1)
        return np.where(is_lost, 1 / np.maximum(sensitivity, 1 / GREATEST), small)


def _sensitivity(change: float, slopes: Array | float, bends: Array) -> Array:
    """One over the move that changes the objective by this much."""
    return np.maximum(slopes / change, np.sqrt(bends / change))
