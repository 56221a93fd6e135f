"""The step of the paper's enhanced algorithm, which converges linearly on a convex maximum.

Branch selection gathers the branches that block descent, with their gradients at the iterate.
Joint-gradient reduction steps against their shortest combination, which moves along the kink.
Gap reduction steps to where their values agree, which moves onto the kink. The better step wins.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from branchinfo.base.arrays import SQUARABLE, Array
from branchinfo.base.encoder import Code, Point
from branchinfo.hookspecs import hookimpl
from branchinfo.host import Line
from branchinfo.run import Run
from branchinfo.subproblems.quartic import levelling_step
from branchinfo.subproblems.simplex import SimplexQP

#: The host takes one step in this many, since only its search lengthens steps along a valley.
HOST_EVERY = 10
#: Each of the two loops takes at most 2n branches and this many more. The paper's have no limit.
SPARE = 50
#: A step of less than this share of the host's radius is a crawl, which the host's search ends.
CRAWL = 1e-5
#: The step size doubles after a step that achieves this share of its predicted decrease.
GOOD = 0.75


@dataclass(frozen=True)
class JointAndGapReduction:
    """Replaces the host's line search wherever one of its two steps lowers the objective."""

    #: The share of the predicted decrease that ends the selection (rho_0).
    selection_decrease: float = 0.25
    #: The share of the levelling step that is taken (gamma).
    gap_step: float = 0.9

    @hookimpl
    def compute_step(self, run: Run, line: Line) -> Point | None:
        """The lower of the two steps."""
        if next(run.state(self, lambda: itertools.count(1))) % HOST_EVERY == 0:
            return None
        selection = _Selection(run, line.centre)
        if not selection.add(line.centre.code):
            return None
        joint = self._reduce_joint_gradient(run, selection, line)
        best = min(joint, self._reduce_gap(run, selection), key=lambda point: point.value)
        is_step = np.linalg.norm(best.x - line.centre.x) > CRAWL * line.radius
        return best if is_step and line.accepts(line.radius, best.value) else None

    def _reduce_joint_gradient(self, run: Run, selection: _Selection, line: Line) -> Point:
        """Select branches until a step against their combination pays, and return that step."""
        centre = line.centre
        qp = SimplexQP()
        stride = run.state(_Stride, lambda: _Stride(1 / line.rate))
        for _ in range(2 * run.n + SPARE):
            with run.solving_qp():
                shortest = qp.solve(np.array(selection.gradients))
            if stride.size * shortest.norm <= line.shortest:
                stride.size = max(stride.size / 2, line.radius / line.rate)
                break
            trial = run.evaluate(centre.x - stride.size * shortest.gradient)
            ratio = (centre.value - trial.value) / (stride.size * shortest.norm**2)
            if ratio >= self.selection_decrease:
                stride.size *= 2 if ratio > GOOD else 1
                return trial
            if trial.value == math.inf or not selection.add(trial.code):
                stride.size /= 2
        return centre

    def _reduce_gap(self, run: Run, selection: _Selection) -> Point:
        """Level the selected branches, and any other that the step runs into."""
        trial = centre = selection.centre
        # The quartic term would swamp a problem whose gradients are short.
        unit = min(1.0, float(np.linalg.norm(selection.gradients[0]))) or 1.0
        while 1 < len(selection.values) <= 2 * run.n + SPARE:
            with run.solving_qp():
                values = np.array(list(selection.values.values()))
                step = levelling_step(np.array(selection.gradients) / unit, values / unit)
            trial = run.evaluate(centre.x - self.gap_step * step)
            if trial.value == math.inf or not selection.add(trial.code):
                break
        return trial


@dataclass
class _Stride:
    """The multiple of the combination that is tried as a step (alpha)."""

    size: float


class _Selection:
    """The selected branches (C), with their values and gradients at the iterate."""

    def __init__(self, run: Run, centre: Point) -> None:
        self.run, self.centre = run, centre
        self.values: dict[Code, float] = {}
        self.gradients: list[Array] = []

    def add(self, code: Code) -> bool:
        """Select a branch, unless it is selected already or is undefined at the iterate."""
        run, centre = self.run, self.centre
        if code in self.values:
            return False
        is_active = code == centre.code
        value = centre.value if is_active else run.branch_value(code, centre.x)
        if not abs(value) < SQUARABLE:
            return False
        gradient = run.gradient(centre) if is_active else run.branch_gradient(code, centre.x)
        if not np.abs(gradient).max() < math.sqrt(SQUARABLE):  # It enters a quartic.
            return False
        self.values[code] = value
        self.gradients.append(gradient)
        return True
