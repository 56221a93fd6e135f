"""Switches in the per-operator model.

A continuous `if_else` is locally the maximum or the minimum of its two arms, or smooth, and the
model treats it so. Any other switch (a jump, `sign`, a compound condition) is ignored until a step
fails by crossing it. It then becomes a *wall* that steps stay behind. The certificate examines the
far side once the near side has no more to give.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import cast

import numpy as np

from branchinfo.base.arrays import Indices
from branchinfo.base.encoder import Point
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.encoding.operators import Kind
from branchinfo.linearisation.step_model import NONE
from branchinfo.plugins.operator_model.search import POOR
from branchinfo.plugins.operator_model.subproblem import SQPStep


def new_walls(
    step: SQPStep, trial: Point, walls: Indices, merit: Callable[[Point], float]
) -> Indices:
    """The switches that a failed step crossed, if crossing them is why it failed."""
    form = step.step_model.form
    arms = cast(GraphPoint, trial).arms.copy()
    own = form.point.arms
    has_crossed = (form.operators.kind == Kind.SWITCH) & (arms != own) & (own < 2)
    crossed = np.setdiff1d(np.flatnonzero(has_crossed), walls)
    if not crossed.size:
        return crossed
    selects, governing = form.encoder.compiled.rules
    unmodelled = np.setdiff1d(crossed, governing[step.step_model.shape.orientation[selects] != 0])
    crossed = unmodelled if unmodelled.size else crossed
    arms[crossed] = own[crossed]
    uncrossed = merit(form.encoder.evaluate_branch(arms, trial.x))
    return NONE if merit(trial) - POOR * step.decrease < uncrossed < np.inf else crossed
