"""The unit of each variable, which the proximal term and every tolerance are relative to.

The unit of x_k is max(|x_k|, floor_k). Let T be the objective's largest term, and r_k the move of
x_k alone that changes the objective by T, to first or second order. The floor is 1, except that

- it is `OUTWEIGHS` r_k if that is less, as for a rate of 1e-6 that multiplies a time of 1e6;
- it is the move that changes the objective by `LOST` T if that is more, as for a cost per billion.
"""

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point

#: The range of a floor.
LEAST, GREATEST = 1e-8, 1e12
#: A point that is this near the origin, with no history, is taken to have shrunk towards it.
ORIGIN = 1e-7
#: The factors of the two exceptions above.
OUTWEIGHS, LOST = 10, 1e-3


class Units:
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
        small = OUTWEIGHS / _sensitivity(largest, slopes, bends).clip(OUTWEIGHS, OUTWEIGHS / LEAST)
        if not (term := LOST * (slopes * x).max()):
            return small
        sensitivity = _sensitivity(term, self._steepest, bends)
        is_lost = (sensitivity > 0) & (sensitivity < 1)
        return np.where(is_lost, 1 / np.maximum(sensitivity, 1 / GREATEST), small)


def _sensitivity(change: float, slopes: Array | float, bends: Array) -> Array:
    """Return one over the move that changes the objective by this much."""
    return np.maximum(slopes / change, np.sqrt(bends / change))
