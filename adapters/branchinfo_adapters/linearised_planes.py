"""The bundle hosts' model when a plugin offers a piecewise-linear one.

That model has the kinks, so the cutting planes are left only the curvature. On a smooth function
this is a plain bundle method.
"""

from __future__ import annotations

import math
from typing import TYPE_CHECKING

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.host import Outcome
from branchinfo.linear_model import Factor, KinkWatch, LinearModel, Remainder, correction
from branchinfo.proximal import Proposal
from branchinfo.result import Status
from branchinfo.subproblems.simplex import Combination
from branchinfo_adapters.cutting_planes import ControlledModel
from branchinfo_adapters.stationarity import unit_slope

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run

#: The aggregate gradient may be this many times longer than `tol`. That is stricter than for cuts
#: alone, as the last digits are cheap here.
GRADIENT_ALLOWANCE = 10.0
#: A null step's plane must explain this share of the missing decrease, or the step is shortened.
EXPLAINED = 0.9
#: The model is given up after this many steps in a row that gain nothing.
PATIENCE = 30
#: A change in the value by this share of it, or of the tolerance, is lost.
ROUNDING, NEGLIGIBLE = 1e-14, 1e-7


class Spent(Exception):
    """The model has stopped paying, and the host is to go on without it."""


class LinearisedPlanes(ControlledModel):
    """A piecewise-linear model, planes of its remainder, and a proximal weight."""

    def __init__(self, run: Run, model: LinearModel, tol: float) -> None:
        self.run, self.model, self.tol = run, model, tol
        model.centre.gradient = model.gradient
        self.tolerance = tol * unit_slope(run)
        self.length = self.long_step(model.centre)
        self.weight = float(np.linalg.norm(model.gradient)) / self.length or 1.0
        self._remainder, self._watch, self._idle_steps = Remainder(run.n), KinkWatch(), 0
        self._is_spent = False
        self.reset_control()

    def solve_subproblem(self) -> Combination:
        self._factor, self._planes = Factor(self.weight**-0.5), self._remainder.planes(self.weight)
        step = self.model.minimise(self._factor, self._planes)
        if step is None:
            raise Spent
        self._step, self.error, self.length = step, step.error, step.length
        return Combination(
            step.plane_weights, -self.weight * step.direction, self.weight * self.length
        )

    def propose(self, centre: Point) -> Proposal | Outcome:
        if self._is_spent:
            raise Spent
        self.slope, step = self.minimise().norm, self._step
        # The test leaves out the planes, which belong to other joint branches.
        value, gradient = self.model.joint_branch(step.shares)
        self._own_slope = math.sqrt(gradient @ gradient)
        stationarity = max(self._own_slope / GRADIENT_ALLOWANCE, abs(centre.value - value))
        if stationarity <= self.tolerance:
            if self.model.is_regular(math.sqrt(self.tol) / 2):
                return Outcome(Status.CONVERGED, centre, stationarity)
            raise Spent
        if not step.decrease > max(ROUNDING / 10 * abs(centre.value), NEGLIGIBLE * self.tolerance):
            raise Spent
        return Proposal(centre.x + step.direction, step.decrease, stationarity, self.model.size)

    def amend(self, proposal: Proposal, trial: Point, ratio: float) -> Array | None:
        other = correction(self.model, self._factor, self._step, trial, self._planes)
        self._first_trial, self._correction = trial, other or self._step
        return None if other is None else self.model.centre.x + other.direction

    def update(self, proposal: Proposal, trial: Point, ratio: float, serious: bool) -> None:
        has_gained = serious and self.model.centre.value - trial.value > ROUNDING * abs(trial.value)
        self._idle_steps = 0 if has_gained else self._idle_steps + 1
        self._is_spent = self._watch.is_stuck(self.model, self._own_slope, refused=not serious)
        self._is_spent |= self._idle_steps > PATIENCE
        # A trial that rose by more than it should have fallen is not worth a Jacobian.
        model = self.run.hook.linearise(run=self.run, point=trial) if ratio > -1 else None
        if model is None:
            self._is_spent |= serious
            self.scale_step(max(0.1, 0.5 / (1 - min(ratio, 0.0))))
            return
        step = self._step if trial is self._first_trial else self._correction
        rise = self._remainder.learn(self.model, model, step, serious)
        self.curvature = 2 * rise / step.length**2
        if serious:
            self.model = model
        if serious or rise >= EXPLAINED * (1 - ratio) * proposal.decrease:
            self.adapt(proposal, ratio, serious, 0.0)
        else:
            self.scale_step(0.5 / (1 - ratio))
