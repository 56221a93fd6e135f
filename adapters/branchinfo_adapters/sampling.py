"""The ball that the sampling hosts draw gradients from, and when it shrinks."""

from __future__ import annotations

import math
from collections.abc import Iterable

import numpy as np

from branchinfo.base.arrays import TINY, is_usable
from branchinfo.base.encoder import Point
from branchinfo.host import Bundle, Outcome
from branchinfo.result import Status
from branchinfo.run import Run
from branchinfo.subproblems.simplex import Combination
from branchinfo_adapters.stationarity import (
    NO_CHANGE,
    NOISE,
    RELAXED,
    RESOLUTION,
    jumps,
    mean_length,
    unit_slope,
)

#: How many fresh bundles may fail at the least radius before a solve has stalled.
ATTEMPTS = 4
#: The final radius is `tol` over the first of these. Beside a steep kink it is divided by that
#: again, until it is `tol` over the second.
NARROWING, NARROWEST = 10, 1e6
#: An error of the linearisation counts if it exceeds `tol` times this share of the value.
VALUE_SHARE = 1e-3
#: A decrease by this share of the tolerance is no progress.
NEGLIGIBLE = 1e-6
#: The share by which two lengths must differ to differ at all.
DISTINCT = 1e-9


class Ball:
    """The sampling radius (epsilon), which ends at `tol / 10`, and the failures at that size."""

    def __init__(self, run: Run, start: Point, radius: float, tol: float) -> None:
        self.run, self.tol, self.radius = run, tol, radius
        self.unit = unit_slope(run)
        self.failures = 0
        self._failed_at = math.inf
        self._passed: Outcome | None = None
        self._final = max(tol / NARROWING, TINY)
        self.resize(start, 1.0)

    def least(self, centre: Point) -> float:
        """The final radius, which rounding must not swallow."""
        return max(self._final, NO_CHANGE * float(np.abs(centre.x).max()))

    def resize(self, centre: Point, factor: float) -> None:
        """Multiply the radius, but not to below the final one."""
        least = self.least(centre)
        self.is_least = self.radius * factor <= least * (1 + DISTINCT)
        self.radius = least if self.is_least else self.radius * factor

    def noise(self, centre: Point) -> float:
        """A decrease too small to count as progress."""
        return NEGLIGIBLE * self.tol * self.unit + NOISE * abs(centre.value)

    def fail(self, centre: Point) -> None:
        """Count a bundle that gave no descent at the least radius."""
        if self._failed_at - centre.value > self.noise(centre):
            self.failures = 0
        self.failures += 1
        self._failed_at = centre.value

    def outcome(self, centre: Point, bundle: Bundle, shortest: Combination) -> Outcome | None:
        """The end of the solve, if a bundle from the least ball calls for it."""
        tolerance = self.tol * self.unit
        if self.failures >= ATTEMPTS:
            tolerance = max(
                RELAXED * tolerance, RESOLUTION * mean_length(bundle.gradients, shortest.weights)
            )
        elif shortest.norm > tolerance:
            return None
        radius = self.least(centre)
        errors = bundle.errors
        if errors is None:
            offsets = np.array([point.x for point in bundle.points]) - centre.x
            rises = np.array([point.value for point in bundle.points]) - centre.value
            errors = np.abs(np.einsum("ij,ij->i", bundle.gradients, offsets) - rises)
            steepest = np.linalg.norm(bundle.gradients, axis=1).max()
            if jumps(centre, errors[shortest.weights > 0].max(), radius, steepest):
                return Outcome(Status.DISCONTINUOUS)
        if shortest.norm > tolerance:
            return self._passed or Outcome(Status.STALLED, centre, shortest.norm)
        self._passed = Outcome(Status.CONVERGED, centre, shortest.norm)
        # Beside a steep kink, even the final ball holds points that are lower by more than tol.
        is_wide = shortest.weights @ errors > self.tol * max(
            self.unit, VALUE_SHARE * abs(centre.value)
        )
        if is_wide and radius == self._final > self.tol / NARROWEST:
            self._final = radius / NARROWING
            self.is_least = False
            self.failures = 0
            return None
        return self._passed

    def sample(self, centre: Point, count: int) -> list[Point]:
        """Points drawn uniformly from the ball, evaluated."""
        run = self.run
        offsets = run.rng.normal(size=(count, run.n))
        lengths = self.radius * run.rng.random(count) ** (1 / run.n)
        offsets *= (lengths / np.linalg.norm(offsets, axis=1))[:, None]
        return [run.evaluate(centre.x + offset) for offset in offsets]


def bundle_of(run: Run, points: Iterable[Point]) -> Bundle | None:
    """The gradients at those of the points where they are finite, if there are any."""
    usable = [p for p in points if p.value < math.inf and is_usable(run.gradient(p))]
    if not usable:
        return None
    return Bundle(np.array([p.gradient for p in usable]), usable)
