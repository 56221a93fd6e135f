"""The cutting-plane model that both bundle hosts minimise.

On a nonconvex function a tangent plane may lie above the centre, or pass through it by accident
from far away. So each cut is shifted down to lie below the centre by the size of its error, and
by at least a multiple of its squared distance, which grows with the concavity seen. The stopping
test looks at the aggregate gradient, error and distance, never at the predicted decrease, which
a large weight would make small.
"""

from __future__ import annotations

import math
from abc import abstractmethod

import numpy as np

from branchinfo.base.arrays import RESOLVED, TINY, Array
from branchinfo.base.encoder import Point
from branchinfo.cuts import LEAST_CUTS, Cuts, bundle_size
from branchinfo.host import Outcome
from branchinfo.proximal import Proposal, ProximalModel
from branchinfo.result import Status
from branchinfo.run import Run
from branchinfo.subproblems.simplex import Combination, SimplexQP
from branchinfo_adapters.line_searches import interpolated
from branchinfo_adapters.stationarity import (
    NO_CHANGE,
    NO_GRADIENT,
    NOISE,
    RELAXED,
    RESOLUTION,
    jumps,
    mean_length,
    unit_slope,
)

#: The aggregate gradient may be this many times longer than `tol`, which bounds the error.
GRADIENT_ALLOWANCE = 100.0
#: How many fresh starts may bring no progress before a solve has stalled.
RESTARTS = 2
#: How many times a plugin may confirm its cuts without progress in between.
CONFIRMATIONS = 8
#: The cuts and their QP take about this many arrays of their size.
COPIES = 4
#: The first step has length 1, or this share of the largest variable if that is more.
FIRST_STEP = 1e-3
#: A step is lost below this length, and a decrease below this share of the value.
SHORTEST, LEAST_DECREASE = 1e-30, 1e-15
#: A solve has stalled after this many steps without a gain, and this many more for each variable.
PATIENCE, PATIENCE_PER_VARIABLE = 200, 20
#: A step out of the model's domain is shortened to this share.
RETREAT = 0.25
#: A new cut that leaves this share of the predicted decrease would give the same step again.
UNCHANGED = 0.9
#: A trial that is this many predicted decreases above its cut met curvature that no plane shows.
UNEXPLAINED = 3
#: The shift is this multiple of the concavity seen, and at least `locality` times the weight over
#: the second number, for concavity that has not shown yet.
CONCAVITY_MARGIN, UNSEEN = 4, 50
#: One part of the stopping test is amply met, or a gain is clear, by this factor on the tolerance.
AMPLE = 10
#: A fresh start has made progress if it has gained this share of the tolerance.
PROGRESS = 1e-3


class ControlledModel(ProximalModel):
    """A model with a proximal weight (u). A mixin says how the weight is chosen."""

    weight: float
    #: Of the last step proposed: its length, and the aggregate gradient's length and error.
    length: float
    slope: float
    error: float
    tolerance: float
    #: The curvature that the last step met, if the model can tell it from kinks. A lower weight
    #: would overshoot.
    curvature = 0.0

    @abstractmethod
    def solve_subproblem(self) -> Combination:
        """The aggregate gradient for the present weight. It sets the aggregate `error` too."""

    @abstractmethod
    def reset_control(self) -> None:
        """Start the control of the step afresh, from `weight` and `length`."""

    @abstractmethod
    def minimise(self) -> Combination:
        """Choose the weight, and solve the subproblem with it."""

    @abstractmethod
    def adapt(self, proposal: Proposal, ratio: float, serious: bool, error: float) -> None:
        """Change the next step after a trial whose cut has this error."""

    @abstractmethod
    def scale_step(self, factor: float) -> None:
        """Make the next step about this many times as long."""

    @staticmethod
    def long_step(centre: Point) -> float:
        """The length of a first step."""
        return max(1.0, FIRST_STEP * float(np.abs(centre.x).max()))


class CuttingPlanes(ControlledModel):
    """The greatest of the cuts."""

    _idle_steps: int
    _has_estimates: bool

    def __init__(self, run: Run, tol: float, max_cuts: int, locality: float) -> None:
        capacity = max(max_cuts, LEAST_CUTS) if max_cuts else bundle_size(run.n)
        run.require_memory(COPIES * capacity * run.n, "the bundle of cuts")
        self.run, self.tol, self.locality = run, tol, locality
        self.cuts, self.qp = Cuts(run.centre, capacity), SimplexQP()
        self.unit = unit_slope(run)
        self.tolerance = tol * self.unit
        self._concavity = self._least_shift = 0.0
        self._restarts = self._confirmations = 0
        self._restarted_at = self._confirmed_at = math.inf
        self._begin(self.long_step(self.cuts.centre))

    def solve_subproblem(self) -> Combination:
        errors = self._shifted_errors()
        with self.run.solving_qp():
            aggregate = self.qp.solve(self.cuts.gradients, self.weight * errors)
        self.error = float(aggregate.weights @ errors)
        return aggregate

    def propose(self, centre: Point) -> Proposal | Outcome:
        if not len(self.cuts):
            return NO_GRADIENT
        aggregate = self.minimise()
        self.cuts.weigh(aggregate.weights)
        self.slope = aggregate.norm
        self.stationarity = max(self.slope / GRADIENT_ALLOWANCE, self.error)
        if self.stationarity <= self.tolerance:
            if self._has_estimates:
                return self._confirm()
            if self._is_local():
                return Outcome(Status.CONVERGED, centre, self.stationarity)
            if self._least_shift < self.unit:
                self._least_shift = self.unit
                return self.propose(centre)
        self.step, self.length = aggregate.gradient / -self.weight, aggregate.norm / self.weight
        decrease = aggregate.norm * self.length + self.error
        if (
            self.length <= max(RESOLVED * float(np.abs(centre.x).max()), SHORTEST)
            or decrease <= LEAST_DECREASE * abs(centre.value)
            or self._idle_steps > PATIENCE + PATIENCE_PER_VARIABLE * self.run.n
        ):
            return self._stall()
        return Proposal(centre.x + self.step, decrease, self.stationarity, len(self.cuts))

    def update(self, proposal: Proposal, trial: Point, ratio: float, serious: bool) -> None:
        rise = trial.value - self.cuts.centre.value
        self._idle_steps = (
            0 if serious and -rise > NO_CHANGE * abs(trial.value) else self._idle_steps + 1
        )
        if trial.value == math.inf:
            self.scale_step(RETREAT)
            return
        if serious:
            self.cuts.move(trial)
        else:
            self._refused = trial
        learnt = self._learn(trial)
        error = 0.0
        if not serious:
            height, error = self._newest_cut() if learnt else (-math.inf, 0.0)
            if height <= -UNCHANGED * proposal.decrease:
                self.scale_step(interpolated(ratio))
                return
            if rise - height > UNEXPLAINED * proposal.decrease:
                self.scale_step(1 / 2)
                return
        self.adapt(proposal, ratio, serious, error)
        self._balance(proposal)

    def _shifted_errors(self) -> Array:
        for_concavity = min(self.locality * self.weight, CONCAVITY_MARGIN * self._concavity)
        shift = max(for_concavity, self.locality * self.weight / UNSEEN, self._least_shift)
        return np.maximum(np.abs(self.cuts.errors), shift * self.cuts.distances**2)

    def _is_local(self) -> bool:
        return bool(self.cuts.weights @ self.cuts.distances**2 <= self.tol)

    def _learn(self, trial: Point) -> bool:
        """Add what a trial teaches to the cuts, and say whether there was anything."""
        run, cuts = self.run, self.cuts
        learnt = None
        if cuts.centre.value < self._restarted_at - AMPLE * self.tolerance:
            learnt = run.hook.collect_cuts(run=run, cuts=cuts, trial=trial)
            self._has_estimates |= learnt is not None
        if learnt is None:
            learnt = cuts.put_tangent(trial, run.gradient(trial))
        above = (cuts.errors < -NOISE * abs(cuts.centre.value)) & (cuts.distances > TINY)
        if above.any():
            concavity = -cuts.errors[above] / cuts.distances[above] ** 2
            self._concavity = max(self._concavity, float(concavity.max()))
        return learnt

    def _newest_cut(self) -> tuple[float, float]:
        """The height above the centre of the highest new cut at the trial point, and its error."""
        new = np.flatnonzero(self.cuts.is_new)
        errors = self._shifted_errors()[new]
        heights = self.cuts.gradients[new] @ self.step - errors
        return (heights.max(), errors[heights.argmax()]) if new.size else (-math.inf, 0.0)

    def _balance(self, proposal: Proposal) -> None:
        """Near the end, trade the part of the test that is met for the part that is not."""
        if self.error < self.tolerance / AMPLE and proposal.decrease < self.tolerance:
            self.scale_step(2.0)
        elif self.error > self.tolerance > AMPLE * self.slope / GRADIENT_ALLOWANCE:
            self.scale_step(1 / 2)

    def _confirm(self) -> Proposal | Outcome:
        """Have the plugin's estimates made exact; if that keeps failing, do without them."""
        run, cuts = self.run, self.cuts
        radius = math.sqrt(self.tol) / 2
        gain = self._confirmed_at - cuts.centre.value
        self._confirmed_at = cuts.centre.value
        self._confirmations = 0 if gain > self.tolerance else self._confirmations + 1
        may_ask = self._confirmations < CONFIRMATIONS
        if not (may_ask and run.hook.confirm_cuts(run=run, cuts=cuts, radius=radius)):
            return self._restart(radius)
        self._has_estimates = False
        cuts.put(run.gradient(cuts.centre), 0.0, 0.0)
        return self.propose(cuts.centre)

    def _stall(self) -> Proposal | Outcome:
        """Start afresh, or end: rounding now hides every step."""
        cuts, centre = self.cuts, self.cuts.centre
        distance = float(np.linalg.norm(self._refused.x - centre.x))
        steepest = float(np.linalg.norm(cuts.gradients, axis=1).max())
        if distance < self.tol and jumps(
            centre, self._refused.value - centre.value, distance, steepest
        ):
            return Outcome(Status.DISCONTINUOUS)
        relaxed = RELAXED * max(
            self.tolerance, RESOLUTION * mean_length(cuts.gradients, cuts.weights)
        )
        if self._restarted_at - centre.value > PROGRESS * self.tolerance + NOISE * abs(
            centre.value
        ):
            self._restarts = 0
        elif self.stationarity <= relaxed and self._is_local() and not self._has_estimates:
            return Outcome(Status.CONVERGED, centre, self.stationarity)
        elif self._restarts >= RESTARTS:
            return Outcome(Status.STALLED, centre, self.stationarity)
        self._restarts += 1
        return self._restart(self.long_step(self.cuts.centre))

    def _restart(self, length: float) -> Proposal | Outcome:
        """Forget the cuts, and ask no plugin for more until the value has clearly fallen."""
        self._restarted_at = self.cuts.centre.value
        self._begin(length)
        return self.propose(self.cuts.centre)

    def _begin(self, length: float) -> None:
        """Start with one cut at the centre, and the weight that makes a step of this length."""
        self._refused = centre = self.cuts.centre
        self._idle_steps = 0
        self._has_estimates = False
        self.length = length
        self.cuts.keep([])
        gradient = self.run.gradient(centre)
        if self.cuts.put(gradient, 0.0, 0.0):
            self.weight = float(np.linalg.norm(gradient)) / length or 1.0
        self.reset_control()
