"""The store of representative points: for each branch met, its nearest point to the iterate.

Gradients are computed when a ball first holds their point. Each point carries a lower bound on
its distance from the iterate, which a step lowers by its length, so a query measures only the
points that may be inside.
"""

from __future__ import annotations

import math
from collections import deque
from typing import Any

import numpy as np

from branchinfo.base.arrays import Array, Indices, as_vector, is_usable
from branchinfo.base.encoder import Code, Encoder, Point
from branchinfo.host import Bundle
from branchinfo.run import Run

_UNKNOWN, _USABLE, _NOT_FINITE = range(3)
#: A full store gives up one point in this many at once, so that it seldom has to measure them all.
EVICTED = 4
#: The allowance for rounding that keeps a bound on a distance a bound.
DISTANCE_ERROR = 1e-12


class Representatives:
    """At most `capacity` points, one per branch. When it is full, the farthest quarter goes.

    The `oracle` is an encoder, or a `Run` so that the work is counted.
    """

    def __init__(
        self, oracle: Encoder | Run, centre: Point, capacity: int, at_centre: bool, pooled: bool
    ) -> None:
        self.oracle, self.centre, self.at_centre = oracle, centre, at_centre
        #: False once branches may have kinks of their own; then every point stands for itself.
        self.pooled = pooled
        #: How many times a branch has entered the store.
        self.seen = 0
        self._slots: dict[Code, int] = {}
        self._points: list[Any] = [None] * capacity
        self._keys: list[Code] = [None] * capacity
        self._free = list(range(capacity))[::-1]
        self._x, self._gradients = np.empty((2, capacity, centre.x.size))
        self._distances = np.full(capacity, math.inf)
        self._is_exact = np.ones(capacity, bool)
        self._state = np.zeros(capacity, np.int8)
        self._reach = 0.0
        #: Points that wait to be recorded, which costs nothing until a ball is asked for.
        self.waiting: deque[Point] = deque([centre], maxlen=capacity)

    def __len__(self) -> int:
        return len(self._slots)

    def __contains__(self, code: object) -> bool:
        """Whether the last bundle had this branch, with a point that is still its nearest."""
        slot = self._slots.get(code) if self.pooled else None
        if slot is None or self._state[slot] == _UNKNOWN:
            return False
        return self._distances[slot] <= self._reach

    def evaluate(self, x: Any) -> Point:
        """Evaluate the model and record the point. For use outside a solve."""
        point = self.oracle.evaluate(as_vector(x, "x", finite=False))
        if math.isfinite(point.value):
            self.waiting.append(point)
        else:
            point.value = math.inf
        return point

    def branch_value(self, code: Code, x: Array) -> float:
        """The value of any branch."""
        return self.oracle.branch_value(code, x)

    def gradients(self, x: Any, radius: float) -> Array:
        """Make `x` the iterate, and return one gradient per branch within `radius` of it."""
        bundle = self.bundle(self.point_at(x), radius)
        return np.empty((0, self.centre.x.size)) if bundle is None else bundle.gradients

    def point_at(self, x: Any) -> Point:
        """The evaluated point at `x`."""
        return self.centre if np.array_equal(x, self.centre.x) else self.evaluate(x)

    def _record(self, point: Point) -> None:
        """Make a point its branch's representative, unless that has a nearer one."""
        key = point.code if self.pooled else point
        offset = point.x - self.centre.x
        distance = math.sqrt(offset @ offset)
        slot = self._slots.get(key)
        if slot is None:
            if not self._free:
                self._evict()
            slot = self._slots[key] = self._free.pop()
            self._keys[slot] = key
            self.seen += 1
        elif self._points[slot] is point or distance >= self._distance(slot):
            return
        self._points[slot], self._x[slot] = point, point.x
        self._distances[slot] = distance
        self._is_exact[slot] = True
        self._state[slot] = _UNKNOWN

    def bundle(self, centre: Point, radius: float) -> Bundle | None:
        """The branches within `radius` of the centre; None if none has a finite gradient."""
        slots = self._differentiate(self._within(centre, radius))
        self._reach = radius
        points = [self._points[slot] for slot in slots.tolist()]
        return Bundle(self._gradients[slots], points, self) if points else None

    def by_distance(self, centre: Point, radius: float) -> tuple[Array, Array]:
        """The gradients within `radius` of the centre, nearest first, and their distances."""
        slots = self._differentiate(self._within(centre, radius))
        slots = slots[self._distances[slots].argsort()]
        return self._gradients[slots], self._distances[slots]

    def _within(self, centre: Point, radius: float) -> Indices:
        if centre is not self.centre:
            step = centre.x - self.centre.x
            self._distances -= math.sqrt(step @ step) * (1 + DISTANCE_ERROR)
            self._is_exact[:] = False
            self.centre = centre
            if self.at_centre:
                self._state[:] = _UNKNOWN
            self._record(centre)
        while self.waiting:
            self._record(self.waiting.popleft())
        self._measure(np.flatnonzero((self._distances <= radius) & ~self._is_exact))
        return np.flatnonzero(self._distances <= radius)

    def _distance(self, slot: int) -> float:
        if not self._is_exact[slot]:
            offset = self._x[slot] - self.centre.x
            self._distances[slot] = math.sqrt(offset @ offset)
            self._is_exact[slot] = True
        return self._distances[slot]

    def _measure(self, slots: Indices) -> None:
        if slots.size:
            offsets = self._x[slots]
            offsets -= self.centre.x
            self._distances[slots] = np.sqrt(np.einsum("ij,ij->i", offsets, offsets))
            self._is_exact[slots] = True

    def _differentiate(self, slots: Indices) -> Indices:
        """Compute the missing gradients, and return the slots where they are finite."""
        for slot in slots[self._state[slots] == _UNKNOWN].tolist():
            gradient = self._gradients[slot] = self._gradient(self._points[slot])
            self._state[slot] = _USABLE if is_usable(gradient) else _NOT_FINITE
        return slots[self._state[slots] == _USABLE]

    def _gradient(self, point: Point) -> Array:
        if self.at_centre and self.pooled and point is not self.centre:
            gradient = self.oracle.branch_gradient(point.code, self.centre.x)
            if np.isfinite(gradient).all():
                return gradient
        return self.oracle.gradient(point)

    def _evict(self) -> None:
        self._measure(np.flatnonzero(~self._is_exact))
        self._free = self._distances.argsort()[-(len(self._points) // EVICTED) :].tolist()
        self._distances[self._free] = math.inf
        for slot in self._free:
            del self._slots[self._keys[slot]]
            self._points[slot] = self._keys[slot] = None
