"""The distinct minima that a search has found, and the test of whether a run is heading for one."""

from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger, OutOfEvaluations, Stop
from branchinfo.frontends.program import Program
from branchinfo.linearisation.piecewise import TIED
from branchinfo.result import Result, Status

#: Values that differ by this share are the same, and so are points.
SAME = 10 * TIED
#: An iterate is looked at if each variable is within this relative distance of a known minimum.
NEAR = 2e-2
#: The share of the way at which the line between two points is tested. It is no simple fraction,
#: so that a third minimum of a periodic function is not there.
BETWEEN = (3 - 5**0.5) / 2

KNOWN = "The run was dropped, as it had reached the branch of a known minimum."


class Minimum(NamedTuple):
    """A point, and the value there of what is minimised."""

    x: Array
    value: float

    @classmethod
    def of(cls, result: Result, program: Program) -> "Minimum":
        """Return a result's."""
        return cls(result.x, -result.fun if program.maximise else result.fun)


class Known:
    """Some minima of a program. As a listener, it ends a run that has come into one's basin."""

    def __init__(self, minima: list[Minimum], program: Program, ledger: Ledger) -> None:
        self._minima, self._program, self._ledger = minima, program.as_swept(), ledger
        self._points = np.reshape([each.x for each in minima], (-1, program.x0.size))
        floor = min(np.abs(np.append(self._points, program.x0)).max() or 1.0, 1.0)
        self._units = np.minimum(np.maximum(np.abs(self._points), floor), program.ubx - program.lbx)

    def __call__(self, state: Result) -> None:
        x = state.x.ravel()
        for k in np.flatnonzero((np.abs(self._points - x) <= NEAR * self._units).all(axis=1)):
            if self._leads_to(self._evaluate(x), self._minima[k]):
                raise Stop(Status.INTERRUPTED, KNOWN)

    def has(self, found: Minimum) -> bool:
        """Tell whether a minimum is one of these, or lies in a level valley with one."""
        for known, units in zip(self._minima, self._units, strict=True):
            if (np.abs(found.x - known.x) <= SAME * units).all():
                return True
            margin = SAME * max(abs(known.value), TIED)
            if abs(found.value - known.value) <= margin:
                try:
                    between = self._evaluate(known.x + BETWEEN * (found.x - known.x))
                except OutOfEvaluations:  # It is no lower, so little is lost with it.
                    return True
                is_near = (np.abs(found.x - known.x) <= NEAR * units).all()
                is_feasible = self._program.is_feasible(between, self._ledger.settings.feastol)
                if between.value <= known.value + margin and (is_feasible or is_near):
                    return True
        return False

    def _leads_to(self, point: Point, known: Minimum) -> bool:
        """Tell whether a point is on a branch of a minimum, and looks convex from there.

        Every branch that meets at the minimum is one of its own. So the point's is, if it is also
        that of a point on the way that is all but at the minimum.
        """
        beside, between = (
            self._evaluate(known.x + share * (point.x - known.x)) for share in (NEAR, BETWEEN)
        )
        margin = SAME * abs(known.value)
        chord = known.value + BETWEEN * (point.value - known.value)
        is_convex = known.value - margin <= between.value <= chord + margin
        return is_convex and _branch(point) == _branch(beside)

    def _evaluate(self, x: Array) -> Point:
        self._ledger.check_count()
        self._ledger.nfev += 1
        return self._program.encoder.evaluate(x.clip(self._program.lbx, self._program.ubx))


def _branch(point: Point) -> object:
    """Return a graph's arms, which unlike its code cover the constraints too."""
    return point.arms.tobytes() if hasattr(point, "arms") else point.code
