"""Switches in the per-operator model.

A continuous `if_else` is locally the maximum or the minimum of its two arms, or smooth, and the
model treats it so. Any other switch (a jump, `sign`, a compound condition) is ignored until a step
fails by crossing it. It then becomes a *wall* that steps stay behind. The certificate examines the
far side once the near side has no more to give.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from branchinfo.base.arrays import Array, Indices
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.encoding.operators import Kind
from branchinfo.linearisation.piecewise import Piecewise

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point


def orientation(form: Piecewise, walls: Indices) -> Array:
    """By operator: +1 for a maximum, -1 for a minimum, 0 for one that follows its active arm."""
    sides, hinges = form.operators.orientation, form.hinges
    if hinges is not None:
        sides = sides.copy()
        sides[hinges.selects] = hinges.sides * (hinges.rough & ~np.isin(hinges.switches, walls))
    return sides


def crossed(form: Piecewise, other: Point) -> Indices:
    """The switches that are on another side at `other`, among those that have a side."""
    own, arms = form.point.arms, cast(GraphPoint, other).arms
    return np.flatnonzero((form.operators.kind == Kind.SWITCH) & (arms != own) & (own < 2))
