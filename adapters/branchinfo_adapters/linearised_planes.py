"""The bundle hosts' model when a plugin offers a piecewise-linear one.

That model has the kinks, so the cutting planes are left only the curvature. On a smooth function
this is a plain bundle method.
"""

from __future__ import annotations

import math

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.cuts import Cuts, bundle_size
from branchinfo.host import Outcome
from branchinfo.linear_model import Factor, KinkWatch, LinearModel, Remainder, correction
from branchinfo.proximal import Proposal
from branchinfo.result import Status
from branchinfo.run import Run
from branchinfo.subproblems.simplex import Combination
from branchinfo_adapters.cutting_planes import GRADIENT_ALLOWANCE, LEAST_DECREASE, ControlledModel
from branchinfo_adapters.line_searches import interpolated
from branchinfo_adapters.stationarity import NO_CHANGE, unit_slope

#: The last digits are cheap here, so the aggregate gradient may be only this many times longer than
#: `tol`. After this many steps without a gain it gets the allowance of the plain method.
STRICT_ALLOWANCE, SETTLED = 10.0, 3
#: A null step's plane must explain this share of the missing decrease, or the step is shortened.
EXPLAINED = 0.9
#: The model is given up after this many steps in a row that gain nothing.
PATIENCE = 30
#: A decrease by this share of the tolerance is lost.
NEGLIGIBLE = 1e-7


class ModelExhausted(Exception):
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
        self._is_exhausted = False
        editors = (each.plugin for each in run.hook.collect_cuts.get_hookimpls())
        self._has_editors = not all(getattr(each, "yields_to_models", False) for each in editors)
        self.reset_control()

    def solve_subproblem(self) -> Combination:
        self._factor, self._planes = (
            Factor.of_weight(self.weight),
            self._remainder.planes(self.weight),
        )
        step = self.model.minimise(self._factor, self._planes)
        if step is None:
            raise ModelExhausted
        self._step, self.error, self.length = step, step.error, step.length
        return Combination(
            step.plane_weights, -self.weight * step.direction, self.weight * self.length
        )

    def propose(self, centre: Point) -> Proposal | Outcome:
        if self._is_exhausted:
            raise ModelExhausted
        self.slope, step = self.minimise().norm, self._step
        # The test leaves out the planes, which belong to other joint branches.
        value, gradient = self.model.joint_branch(step.shares)
        self._own_slope = math.sqrt(gradient @ gradient)
        allowance = STRICT_ALLOWANCE if self._idle_steps < SETTLED else GRADIENT_ALLOWANCE
        stationarity = max(self._own_slope / allowance, abs(centre.value - value))
        if stationarity <= self.tolerance:
            if self.model.is_regular(math.sqrt(self.tol) / 2):
                return Outcome(Status.CONVERGED, centre, stationarity)
            raise ModelExhausted
        if not step.decrease > max(LEAST_DECREASE * abs(centre.value), NEGLIGIBLE * self.tolerance):
            raise ModelExhausted
        return Proposal(centre.x + step.direction, step.decrease, stationarity, self.model.size)

    def amend(self, proposal: Proposal, trial: Point, ratio: float) -> Array | None:
        other = correction(self.model, self._factor, self._step, trial, self._planes)
        self._first_trial, self._correction = trial, other or self._step
        return None if other is None else self.model.centre.x + other.direction

    def update(self, proposal: Proposal, trial: Point, ratio: float, serious: bool) -> None:
        has_gained = serious and self.model.centre.value - trial.value > NO_CHANGE * abs(
            trial.value
        )
        self._idle_steps = 0 if has_gained else self._idle_steps + 1
        self._is_exhausted = self._watch.is_stuck(self.model, self._own_slope, refused=not serious)
        self._is_exhausted |= self._idle_steps > PATIENCE or self._is_edited(trial, serious)
        # A trial that rose by more than it should have fallen is not worth a Jacobian.
        model = self.run.hook.linearise(run=self.run, point=trial) if ratio > -1 else None
        if model is None:
            self._is_exhausted |= serious
            self.scale_step(interpolated(min(ratio, 0.0)))
            return
        step = self._step if trial is self._first_trial else self._correction
        rise = self._remainder.learn(self.model, model, step, serious)
        self.curvature = 2 * rise / step.length**2
        if serious:
            self.model = model
        if serious or rise >= EXPLAINED * (1 - ratio) * proposal.decrease:
            self.adapt(proposal, ratio, serious, 0.0)
        else:
            self.scale_step(interpolated(ratio))

    def _is_edited(self, trial: Point, serious: bool) -> bool:
        """Ask the plugins for cuts. One that answers needs the host to go on with cuts."""
        if not self._has_editors:
            return False
        cuts = Cuts(self.model.centre, bundle_size(self.run.n))
        cuts.is_modelled = True
        cuts.put(self.model.gradient, 0.0, 0.0)
        if serious:
            cuts.move(trial)
        is_finite = trial.value < math.inf
        return (
            is_finite
            and self.run.hook.collect_cuts(run=self.run, cuts=cuts, trial=trial) is not None
        )
