"""Test a point for stationarity: by the per-operator model, or else by gradients from nearby."""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass, field
from itertools import islice
from typing import TYPE_CHECKING

import numpy as np

from branchinfo.arrays import Array
from branchinfo.encoding.graph_encoder import shows_operators
from branchinfo.hookspecs import hookimpl
from branchinfo.plugins.operator_model.model import SQPModel
from branchinfo.subproblems.simplex import SimplexQP

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run

#: The most gradients that the test by nearby points combines.
MOST_GRADIENTS = 500


@dataclass(frozen=True)
class Certificate:
    """What `certify` found. `docs/results.md` says exactly what it proves."""

    #: The point is feasible, its measure is within the tolerance, and no way down was found.
    is_stationary: bool
    #: The relative measure: 0 at a stationary point, and of order 1 far from one.
    stationarity: float
    #: A unit vector along which a lower point was evaluated, `step` away; or None.
    descent_direction: Array | None = None
    step: float = 0.0
    #: The largest violation of a bound or constraint.
    maxcv: float = 0.0
    #: `lam_x` and `lam_g`, where the test gave them.
    multipliers: dict[str, Array] = field(default_factory=dict, repr=False)


class MetPoints:
    """Remembers the latest evaluations, whose branches the test by nearby points starts from."""

    @hookimpl
    def point_evaluated(self, run: Run, point: Point) -> None:
        """Keep the point."""
        _met(run).append(point)


def examine(run: Run, point: Point, tol: float) -> Certificate:
    """Test an evaluated point that lies within the bounds."""
    maxcv = run.program.maxcv(point)
    feasible, multipliers = maxcv <= run.ledger.settings.feastol, {}
    if shows_operators(run.encoder):
        model = SQPModel(run, point, tol)
        measure, lower = model.examine()
        multipliers = model.multipliers()
        hidden = run.encoder.hides_kinks and not run.program.is_constrained
        far = lower and np.linalg.norm((lower.x - point.x) / _units(point)) > 10 * tol
        if hidden and measure > tol and not far:
            measure, lower = _by_nearby_points(run, point, tol, lower)
    else:
        measure, lower = _by_nearby_points(run, point, tol)
    if lower is None:
        return Certificate(
            bool(feasible and measure <= tol), float(measure), None, 0.0, maxcv, multipliers
        )
    step = float(np.linalg.norm(lower.x - point.x))
    return Certificate(False, float(measure), (lower.x - point.x) / step, step, maxcv, multipliers)


def _by_nearby_points(
    run: Run, point: Point, tol: float, lower: Point | None = None
) -> tuple[float, Point | None]:
    """Goldstein's test: is 0 in the hull of the gradients within a relative distance `tol`?

    Each trial against the shortest combination either descends or brings a gradient that
    shortens it. The measure is that combination's length over the longest gradient's.
    """
    units = _units(point)
    near = [other for other in _met(run) if np.linalg.norm((other.x - point.x) / units) <= tol]
    tied = islice(run.encoder.active_codes(point.x), 1, 2 * run.n)
    slopes = [run.gradient(other) for other in (point, *near)]
    slopes += [run.branch_gradient(code, point.x) for code in tied]
    slopes = [slope * units for slope in slopes if np.isfinite(slope).all()]
    qp, measure = SimplexQP(), 1.0
    for _ in range(min(4 * run.n + 20, MOST_GRADIENTS) if slopes else 0):
        with run.solving_qp():
            shortest = qp.solve(np.array(slopes))
        measure = shortest.norm and shortest.norm / np.linalg.norm(slopes, axis=1).max()
        if measure <= tol:
            return measure, None
        trial = run.evaluate(point.x - tol * units * shortest.gradient / shortest.norm)
        if point.value - trial.value > 0.1 * tol * shortest.norm:
            return measure, lower or trial
        if not (math.isfinite(trial.value) and np.isfinite(run.gradient(trial)).all()):
            break
        slopes.append(run.gradient(trial) * units)
    return measure, lower


def _units(point: Point) -> Array:
    return np.maximum(np.abs(point.x), 1.0)


def _met(run: Run) -> deque[Point]:
    return run.state(MetPoints, lambda: deque(maxlen=min(2 * run.n + 20, MOST_GRADIENTS)))
