"""Switches in the per-operator model.

A continuous `if_else` is locally the maximum or the minimum of its two arms, or smooth, and the
model treats it so. Any other switch (a jump, `sign`, a compound condition) is ignored until a step
fails by crossing it. It then becomes a *wall* that steps stay behind, and the far side is examined
once the near side has no more to give.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from branchinfo.arrays import Array, Indices
from branchinfo.encoding.graph_encoder import GraphEncoder, GraphPoint
from branchinfo.encoding.operators import Kind
from branchinfo.plugins.operator_model.piecewise import Piecewise

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run

#: Relative distances: within the first a switch is tied, and the second crosses it.
TIED, ACROSS = 1e-9, 1e-7


def orientation(run: Run, form: Piecewise, walls: Indices) -> Array:
    """By operator: +1 for a maximum, -1 for a minimum, 0 for one that follows its active arm."""
    kind = form.operators.kind
    sides = form.operators.orientation.copy()
    if not (kind == Kind.SELECT).any():
        return sides
    selects, switches = form.encoder.compiled.rules
    free = ~np.isin(switches, walls)
    selects, switches = selects[free], switches[free]
    row, rows = form.operators.row, form.point.rows
    otherwise, then, switch = row(selects, 0), row(selects, 1), row(switches, 0)
    # For a continuous rule, the arms' difference is a multiple of the switch's argument: the same
    # multiple in value as in slope, which a few random directions measure.
    probes = form.units[: form.n, None] * run.rng.standard_normal((form.n, 3))
    slopes = form.jacobian @ form.along(probes)
    apart, across = slopes[then] - slopes[otherwise], slopes[switch]
    with np.errstate(all="ignore"):
        multiple = (apart * across).sum(1) / (across**2).sum(1)
        skew = np.abs(apart - multiple[:, None] * across).sum(1) / np.abs(apart).sum(1)
        difference, expected = rows[then] - rows[otherwise], multiple * rows[switch]
        rounding = 1e-13 * (form.reach[then] + form.reach[otherwise] + np.abs(rows[then]))
        agrees = np.abs(difference - expected) <= 0.4 * np.abs(expected) + rounding
    holds_above = form.point.arms[selects] == form.point.arms[switches]
    hinged = agrees & (skew < 0.5) & (form.point.arms[switches] < 2)
    sides[selects[hinged]] = (np.sign(multiple) * np.where(holds_above, 1, -1))[hinged]
    return sides


def sided(run: Run, evaluated: Point) -> Point:
    """The point with a side taken by each `sign` or `==` at zero, if that changes no value."""
    encoder, point = cast(GraphEncoder, run.encoder), cast(GraphPoint, evaluated)
    on = (encoder.operators.kind == Kind.SWITCH) & (point.arms == 2)
    if not on.any():
        return point
    other = encoder.evaluate_branch(np.where(on, 1.0, point.arms), point.x)
    same = other.value == point.value and np.array_equal(other.constraints, point.constraints)
    return other if same else point


def crossed(form: Piecewise, other: Point) -> Indices:
    """The switches that are on another side at `other`, among those that have a side."""
    own, arms = form.point.arms, cast(GraphPoint, other).arms
    return np.flatnonzero((form.operators.kind == Kind.SWITCH) & (arms != own) & (own < 2))


def tied(form: Piecewise) -> Indices:
    """The switches that the point lies on."""
    switches = np.flatnonzero(form.operators.kind == Kind.SWITCH)
    rows = form.operators.row(switches, 0)
    return switches[
        (np.abs(form.point.rows[rows]) <= TIED * form.reach[rows]) & (form.reach[rows] > 0)
    ]


def beyond(run: Run, form: Piecewise, switches: Indices) -> Iterator[Array]:
    """Points just off these switches: across them all, back from them all, and a few mixtures.

    If the switches' normals are independent, the first two cells hold every edge between them.
    """
    rows, units = form.operators.row(switches, 0), form.units[: form.n]
    slopes = form.jacobian[rows] @ sparse.vstack([sparse.identity(form.n), form.tangent], "csr")
    slopes = sparse.diags(1 / form.reach[rows]) @ slopes @ sparse.diags(units)
    for attempt in range(1 if switches.size == 1 else 3):
        sides = np.sign(slopes @ run.rng.standard_normal(form.n))
        if attempt == 0:
            levels = form.point.rows[rows]
            sides = np.where(levels == 0, sides, -np.sign(levels))
        offset = lsqr(slopes, sides, iter_lim=200)[0]
        offset *= ACROSS / max(np.abs(offset).max() / 100, 1.0) * units
        for x in (form.x + offset, form.x - offset):
            yield np.clip(x, run.program.lbx, run.program.ubx)
