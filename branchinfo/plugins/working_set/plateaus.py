"""Bring back variables that have lost all influence, as a breakpoint outside the data has.

No gradient leads off such a plateau, but the hinges show where it ends. Beyond a concave one the
value falls at once. So the idle variables are moved just across one, and the approach goes on.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.encoder import Point
from branchinfo.encoding.sweeps import Swept
from branchinfo.linearisation.hinge_model import HingeModel
from branchinfo.plugins.working_set.approach import descend
from branchinfo.run import Run

#: The approach is resumed up to this many times, while each gains this share of the value.
REVIVALS, WORTHWHILE = 3, 1e-3
#: The hinges that are tried, and how far the move goes as a multiple of the way to each.
CANDIDATES, BEYOND = 5, 1.1


def approach_off_plateaus(run: Run, start: Point, units: Array | float) -> Point:
    """Return the lowest end of the approach, which is resumed from the edge of each plateau."""
    best, idle = descend(run, start, units)
    for _ in range(REVIVALS):
        if not idle.size or (edge := _beyond_an_edge(run, best, idle)) is None:
            break
        (point, idle), before = descend(run, edge, units), best.value
        best = point if point.value < before else best
        if before - point.value <= WORTHWHILE * abs(before):
            break
    return best


def _beyond_an_edge(run: Run, point: Point, idle: Indices) -> Point | None:
    """Return the lowest point beyond those concave hinges that are steepest for their distance."""
    model = HingeModel(cast("Swept", run.encoder), point, run.ledger)
    normals, capacities = model.normals(idle), model.balance(0.0 * model.sides).capacities
    squares = np.einsum("ij,ij->j", normals, normals)
    arms = np.flatnonzero((squares > 0) & (capacities < 0) & (model.gaps > 0))
    trials = []
    for arm in arms[np.argsort(model.gaps[arms] / (squares * -capacities)[arms])[:CANDIDATES]]:
        x = point.x.copy()
        x[idle] += BEYOND * model.gaps[arm] / squares[arm] * normals[:, arm]
        trials.append(run.evaluate(x.clip(run.program.lbx, run.program.ubx)))
    return min((t for t in trials if t.value < np.inf), key=lambda t: t.value, default=None)
