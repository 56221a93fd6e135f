"""The cutting planes of a bundle method, which hosts and plugins both edit.

Cut i is the plane `centre.value - errors[i] + gradients[i] @ (x - centre.x)`. Its gradient was
taken at most `distances[i]` from the centre.
"""

from __future__ import annotations

import math

import numpy as np

from branchinfo.base.arrays import Array, Mask, is_usable
from branchinfo.base.encoder import Point

#: A stationary point needs up to n + 1 gradients. A bundle has room for 2n and this many more, up
#: to the second number, beyond which its QP costs too much.
SPARE, MOST = 20, 1000
#: Aggregation needs room for the aggregate, the centre's cut and a new one.
LEAST_CUTS = 3


def bundle_size(n: int) -> int:
    """The usual capacity of a bundle, for n variables."""
    return min(2 * n + SPARE, MOST)


class Cuts:
    """At most `capacity` cuts. When full, the longest unused gives way, or two are aggregated.

    Parameters
    ----------
    centre : Point
        The iterate, about which the planes are expressed.
    capacity : int
        At least 3.

    Examples
    --------
    >>> import branchinfo as bi
    >>> import numpy as np
    >>> cuts = Cuts(bi.Point(np.array([1.0]), 1.0, code=0), capacity=5)  # of abs(x), at 1
    >>> cuts.put_tangent(bi.Point(np.array([-3.0]), 3.0, code=1), gradient=np.array([-1.0]))
    True
    >>> cuts.gradients, cuts.errors, cuts.distances
    (array([[-1.]]), array([2.]), array([4.]))
    """

    def __init__(self, centre: Point, capacity: int) -> None:
        self.centre = centre
        #: True if the host has had a piecewise-linear model, to which whole codes add nothing.
        self.is_modelled = False
        #: The step that led to the centre.
        self.last_step = np.zeros(centre.x.size)
        #: For a plugin's estimate of a branch, a point on that branch; None for a true tangent.
        self.witnesses: list[Point | None] = []
        self._gradients = np.empty((capacity, centre.x.size))
        self._numbers = np.zeros((4, capacity))
        self._resize()

    def __len__(self) -> int:
        return len(self.witnesses)

    @property
    def is_new(self) -> Mask:
        """Which cuts have come since the last subproblem."""
        return self._idle < 0

    def put(
        self,
        gradient: Array,
        error: float,
        distance: float,
        witness: Point | None = None,
        index: int | None = None,
    ) -> bool:
        """Add a cut, or replace the one at `index`. False, and no change, if it is not finite."""
        if not (math.isfinite(error) and is_usable(gradient)):
            return False
        if index is None:
            index = self._vacancy()
        self._gradients[index], self.witnesses[index] = gradient, witness
        self._numbers[:, index] = error, distance, 0.0, -1.0
        return True

    def put_tangent(self, point: Point, gradient: Array) -> bool:
        """Add the tangent plane at an evaluated point."""
        if not is_usable(gradient):
            return False
        offset = point.x - self.centre.x
        error = self.centre.value - point.value + float(gradient @ offset)
        return self.put(gradient, error, math.sqrt(offset @ offset))

    def weigh(self, weights: Array) -> None:
        """Note the weights that the subproblem gave the cuts."""
        self.weights[:] = weights
        np.maximum(self._idle + 1, 1, out=self._idle)
        self._idle[weights > 0] = 0

    def move(self, centre: Point) -> None:
        """Express the same planes about a new centre."""
        step = self.last_step = centre.x - self.centre.x
        self.errors += centre.value - self.centre.value - self.gradients @ step
        self.distances += math.sqrt(step @ step)
        self.centre = centre

    def keep(self, indices: list[int]) -> None:
        """Forget all other cuts."""
        self._gradients[: len(indices)] = self._gradients[indices]
        self._numbers[:, : len(indices)] = self._numbers[:, indices]
        self.witnesses = [self.witnesses[i] for i in indices]
        self._resize()

    def _resize(self) -> None:
        self.gradients = self._gradients[: len(self)]
        self.errors, self.distances, self.weights, self._idle = self._numbers[:, : len(self)]

    def _vacancy(self) -> int:
        if len(self) < len(self._gradients) and self._idle.max(initial=0) < SPARE + len(self):
            self.witnesses.append(None)
            self._resize()
            return len(self) - 1
        if self._idle.max() > 0:
            return int(self._idle.argmax())
        # The last solution stays feasible if two cuts merge in the ratio of their weights.
        pair = (self.weights + self.is_new).argsort()[:2]
        shares = self.weights[pair] + np.finfo(float).tiny
        total = shares.sum()
        self._gradients[pair[1]] = shares / total @ self._gradients[pair]
        self._numbers[:, pair[1]] = *(self._numbers[:2, pair] @ (shares / total)), total, 0.0
        self.witnesses[pair[1]] = self.witnesses[pair[1]] or self.witnesses[pair[0]]
        return int(pair[0])
