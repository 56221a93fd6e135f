"""Goldstein's test, for a model that does not show its kinks.

Is 0 in the convex hull of the gradients within a relative distance `tol`, which is Goldstein's
subdifferential? Let g be the shortest convex combination of the gradients found so far, with each
variable in its unit. The point passes if

    |g| <= tol S,

where S is the length of the longest gradient, cut by `_lasting_share`. Otherwise a trial point
`tol` away along -g either descends, or brings a gradient that shortens g, as a null step of a
bundle method does. Constraints enter by an exact penalty.

This is approximate Clarke stationarity. So a concave kink, as in -|x| at 0, can pass, unless one of
a few probes finds its descent.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from itertools import islice

import numpy as np

from branchinfo.base.arrays import Array, usual_units
from branchinfo.base.encoder import Encoder, Point
from branchinfo.base.ledger import Ledger
from branchinfo.encoding.penalised import PenalisedEncoder, violation_encoder
from branchinfo.frontends.program import Program
from branchinfo.linearisation.generic import generic
from branchinfo.subproblems.simplex import SimplexQP

#: The most gradients that are combined.
MOST_GRADIENTS = 500
#: The share of the predicted decrease that makes a trial a descent.
DESCENT = 0.1
#: The relative length of the secant for a branch's curvature. Scales within this ratio are alike.
SECANT = 1e-3
#: A slope counts in full if it lasts for this relative distance.
LASTING = 1e-2
#: A point that passes is compared with those a `SECANT` away along this many random directions.
PROBES = 3
#: A descent is doubled in length up to this many times, from `tol` to about a million units.
EXTENSIONS = 40
#: Exact penalties to try, as multiples of the objective's steepest slope.
WEIGHTS = (20.0, 1e3, 1e5)
#: The search takes this many gradients for each variable, where n + 1 could do, and this many more.
PER_VARIABLE, SPARE = 4, 20


def by_nearby_gradients(
    program: Program, point: Point, tol: float, ledger: Ledger, met: Sequence[Array] = ()
) -> tuple[float, Array | None]:
    """The measure, and a lower point if one was found. `met` are points to start from.

    Difference quotients leave a measure of up to their `resolution`. Within that, a descent counts
    only if it goes on to gain more than the tolerance on the value.
    """

    def test(encoder: Encoder, centre: Point) -> tuple[float, Array | None]:
        measure, lower = _goldstein(encoder, centre, tol, ledger, met)
        if lower is not None and tol < measure <= program.resolution:
            lower = _farthest(encoder, centre, lower, tol, ledger)
        if lower is None and measure <= max(tol, program.resolution):
            lower = _by_probes(encoder, centre, tol, ledger)
        return measure, lower

    if not program.is_constrained:
        return test(program.encoder, point)
    violation = violation_encoder(program.graph, program.lbg, program.ubg)
    slope = float(np.abs(ledger.differentiate(program.encoder.gradient, point)).max())
    for weight in WEIGHTS:
        weight *= slope if 0 < slope < math.inf else 1.0
        encoder = PenalisedEncoder(program.encoder, violation, program.lbx, program.ubx, weight)
        measure, lower = test(encoder, encoder.evaluate(point.x))
        if lower is None:
            break
        lower = np.clip(lower, program.lbx, program.ubx)
        # A descent that leaves the constraints may only show that the penalty is too low.
        if violation.evaluate(lower).value <= violation.evaluate(point.x).value:
            break
    return measure, lower


def _goldstein(
    encoder: Encoder, point: Point, tol: float, ledger: Ledger, met: Sequence[Array]
) -> tuple[float, Array | None]:
    """The measure is the shortest combination's length over the longest gradient's."""
    units = usual_units(point.x)
    n = point.x.size
    near = [
        ledger.measure(encoder.evaluate, x)
        for x in met
        if np.linalg.norm((x - point.x) / units) <= tol
    ]
    tied = islice(encoder.active_codes(point.x), 1, 2 * n)
    slopes = [ledger.differentiate(encoder.gradient, other) for other in (point, *near)]
    slopes += [ledger.differentiate(encoder.branch_gradient, code, point.x) for code in tied]
    slopes = [slope * units for slope in slopes if np.isfinite(slope).all()]
    if not slopes:
        return 1.0, None
    measure, lower = _shorten(encoder, point, tol, ledger, slopes, np.ones(n))
    if measure > tol:
        return measure, lower
    # A gentle slope is lost beside a steep one, so look again with each variable in its own scale.
    moved = point.x + SECANT * units * generic(1, n)[0]
    bending = np.abs(
        ledger.differentiate(encoder.branch_gradient, point.code, moved) * units - slopes[0]
    )
    scales = np.abs(slopes).max(axis=0) + np.nan_to_num(bending, posinf=0.0) / SECANT
    if scales.max() * SECANT < scales[scales > 0].min(initial=np.inf):
        return measure, None
    _, lower = _shorten(encoder, point, tol, ledger, slopes, np.where(scales > 0, scales, 1.0))
    return measure, None if lower is None else _farthest(encoder, point, lower, tol, ledger)


def _shorten(
    encoder: Encoder, point: Point, tol: float, ledger: Ledger, slopes: list[Array], scales: Array
) -> tuple[float, Array | None]:
    """Add to the `slopes`, which count in these `scales`, until they pass or a trial descends."""
    units = usual_units(point.x)
    qp = SimplexQP()
    measure = 1.0
    longest = scale = 0.0
    for _ in range(min(PER_VARIABLE * units.size + SPARE, MOST_GRADIENTS)):
        scaled = np.array(slopes) / scales
        with ledger.solving_qp():
            shortest = qp.solve(scaled)
        lengths = np.linalg.norm(scaled, axis=1)
        if lengths.max() > 2 * longest:
            longest, steepest = lengths.max(), slopes[lengths.argmax()]
            scale = longest * _lasting_share(encoder, point, steepest, ledger)
        measure = shortest.norm and shortest.norm / scale
        if measure <= tol:
            break
        direction = shortest.gradient / scales
        length = tol / np.linalg.norm(direction)
        trial = ledger.measure(encoder.evaluate, point.x - length * units * direction)
        if not math.isfinite(trial.value):
            break
        if point.value - trial.value > DESCENT * length * shortest.norm**2:
            return float(measure), trial.x
        slopes.append(ledger.differentiate(encoder.gradient, trial) * units)
        if not np.isfinite(slopes[-1]).all():
            slopes.pop()
            break
    return float(measure), None


def _by_probes(encoder: Encoder, point: Point, tol: float, ledger: Ledger) -> Array | None:
    """A way down that no gradient shows, as at a saddle."""
    units = SECANT * usual_units(point.x)
    for move in (units, *(units * generic(PROBES, units.size))):
        for probe in (point.x + move, point.x - move):
            if (lower := _farthest(encoder, point, probe, tol, ledger)) is not None:
                return lower
    return None


def _lasting_share(encoder: Encoder, point: Point, slope: Array, ledger: Ledger) -> float:
    """How much of a slope counts: its steeper secant over `LASTING` as a share of it, up to 1.

    Beside a root's zero, as at a double eigenvalue, slopes are unbounded and would hide any other.
    """
    length = float(np.linalg.norm(slope))
    move = LASTING * usual_units(point.x) * slope / length
    values = [ledger.measure(encoder.evaluate, point.x + side * move).value for side in (1, -1)]
    share = max(abs(value - point.value) for value in values) / (LASTING * length)
    return min(share, 1.0) if share > 0 else 1.0


def _farthest(
    encoder: Encoder, point: Point, lower: Array, tol: float, ledger: Ledger
) -> Array | None:
    """The lowest point along a descent, if it gains more than the tolerance on the value."""
    best = point
    for power in range(EXTENSIONS):
        trial = ledger.measure(encoder.evaluate, point.x + 2.0**power * (lower - point.x))
        if not trial.value < best.value:
            break
        best = trial
    return best.x if point.value - best.value > tol * max(abs(point.value), 1.0) else None
