"""Sequential quadratic programming, as a model for the proximal bundle host.

The host calls `propose`, `amend` and `update` in turn. Together they are this iteration:

    minimise the step model, with the Hessian, the penalty and the proximal term     (propose)
    if the predicted reduction is negligible and the multipliers fit: stop
    search along the step; wall off a switch that spoilt it                           (amend)
    adapt the proximal weight; if the merit fell, move there and adapt the penalty    (update)

It gives no verdict. When it stops, its multipliers go to the certificate as a hint.
"""

from __future__ import annotations

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.base.hint import Hint
from branchinfo.certificate.backward_error import MARGIN, without_bending
from branchinfo.certificate.local_model import LocalModel
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.host import Outcome
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.linearisation.step_model import NONE
from branchinfo.plugins.operator_model.centre import Centre
from branchinfo.plugins.operator_model.control import StepControl
from branchinfo.plugins.operator_model.curvature import Curvatures
from branchinfo.plugins.operator_model.penalty import STEEP_RISE, Prices
from branchinfo.plugins.operator_model.pivots import Pivots
from branchinfo.plugins.operator_model.search import GOOD, POOR, correction_of, search
from branchinfo.plugins.operator_model.subproblem import SQPStep
from branchinfo.plugins.operator_model.units import Units
from branchinfo.plugins.operator_model.valleys import along_valley
from branchinfo.plugins.operator_model.walls import new_walls
from branchinfo.program_run import ProgramRun
from branchinfo.proximal import Proposal, ProximalModel
from branchinfo.result import Status

#: After this many steps in a row that gain nothing, the model has stalled.
PATIENCE = 10
#: After this many, what it still predicts is taken for its own error, if that is within this many
#: negligible reductions plus this share of the value.
SETTLED, SETTLED_REDUCTIONS, SETTLED_SHARE = 3, 100, 1e-6
#: Where the least value is 0, a predicted reduction of this share of the whole gain is negligible.
EXHAUSTED = 1e-13
#: Most models are solved within this many steps, so until then no subproblem is spent on polish.
EARLY_STEPS = 6
#: Every this many steps, a solve that goes on is checked for a valley of nearly parallel columns.
VALLEY_PERIOD = 15
#: The most times that one step is solved for again with a higher penalty.
STEERINGS = 3
#: Cones resolve a smooth minimum only to the root of their tolerance, which is this. They are let
#: go once a step is this many times shorter than the one that they were chosen for.
CONE_RESOLUTION, CONE_RELEASE = 1e-6, 100
#: A violation that has fallen by this share has really fallen.
NEARER = 1e-9
#: Keeps the host's ratio finite where nothing at all is predicted.
TINY = 1e-300


class SQPModel(ProximalModel):
    """The state of one solve."""

    def __init__(
        self, run: ProgramRun, start: Point, tol: float, exact: bool, penalty: float
    ) -> None:
        self._run, self._tol, self._first_value, self._exact = run, tol, start.value, exact
        self._curvatures, self._control = Curvatures(run, exact), StepControl()
        self._penalty = Prices(run.program.lbg.size, penalty)
        self._walls, self._units, self._pivots = NONE, Units(), Pivots(run.rng)
        #: The steps in all, and those since the last gain.
        self._steps = self._idle_steps = 0
        self._step: SQPStep | None = None
        #: The point along a valley that was last proposed in place of a step.
        self._valley_point: Point | None = None
        #: The last step went as predicted, so the next may use the Hessian where it is not convex.
        self._allows_newton = False
        if self._move_to(start):
            self._control.begin(self._centre)

    def resume(self, point: Point) -> None:
        """Go on from a lower point that the certificate found."""
        self._walls, self._idle_steps = NONE, 0
        self._allows_newton, self._valley_point = False, None
        if self._move_to(point, self._step):
            self._control.resume(self._centre)

    def merit(self, point: Point) -> float:
        """The value plus the penalty. A trial that is worse only by rounding counts as better."""
        centre = self._centre
        return centre.merit(point) - (0.0 if point.x is centre.point.x else centre.rounding)

    def propose(self, centre: Point) -> Proposal | Outcome:
        if not self._is_finite:
            return Outcome(Status.STALLED, message="Stalled: a derivative at x is not finite.")
        step = self._step = self._solve_with_steering()
        multipliers = self._multipliers_of(step)
        error, is_done = self._test(step, multipliers)
        if not is_done and (point := self._search_valley(step, multipliers)):
            gain = self.merit(centre) - self.merit(point)
            return Proposal(point.x, gain, error, step.multipliers.size)
        if self._idle_steps < PATIENCE:
            if not is_done:
                reduction = max(step.decrease, self._centre.rounding, TINY)
                return Proposal(
                    self._clipped(centre.x + step.dx), reduction, error, step.multipliers.size
                )
            if self._is_infeasible() and self._penalty.rise():
                return self.propose(centre)
        hint = Hint(step.weights, step.dx, second_derivatives=self._exact)
        return Outcome(Status.STALLED, centre, error, hint=hint)

    def amend(self, proposal: Proposal, trial: Point, ratio: float) -> Array | None:
        centre, step = self._centre, self._step
        self._fraction, self._met_wall, self._shortfall = 1.0, False, 0.0
        if step is None or self._valley_point is not None:
            return None
        if step.decrease <= centre.rounding + step.noise:  # The values cannot judge such a step.
            correction = correction_of(centre, step, trial) if ratio < 0 else None
            return None if correction is None else self._clipped(trial.x + correction)
        self._shortfall = (1 - ratio) * proposal.decrease
        if ratio < POOR and (walls := new_walls(step, trial, self._walls, self.merit)).size:
            self._walls = np.union1d(self._walls, walls)
            self._met_wall = True
        best, self._fraction = search(centre, step, trial, thorough=self._steps > EARLY_STEPS)
        return None if best is trial else best.x

    def update(self, proposal: Proposal, trial: Point, ratio: float, serious: bool) -> None:
        centre, step = self._centre, self._step
        assert step is not None
        self._steps += 1
        if self._valley_point is not None:
            self._idle_steps = 0
            self._move_to(trial, step)
            return
        has_gained = (
            serious and centre.merit(centre.point) - centre.merit(trial) > centre.negligible
        )
        self._idle_steps = 0 if has_gained else self._idle_steps + (not self._met_wall)
        # A new wall or a higher penalty changes the next step, so the weight need not.
        if not (self._met_wall or (not serious and self._raises_penalty(step))):
            self._control.adapt(centre, step, ratio, self._fraction, self._shortfall)
        if self._idle_steps == PATIENCE // 2:
            self._curvatures.forget()
        self._allows_newton = ratio > POOR and self._fraction >= 1 and self._steps > EARLY_STEPS / 2
        if serious:
            self._move_to(trial, step)
            self._penalty.follow(step, ratio > GOOD, self._centre.slope)

    def multipliers(self) -> dict[str, Array]:
        """The multipliers of the bounds and the constraints, with CasADi's signs."""
        if self._step is None:
            return {}
        first = self._centre.form.operators.row_count
        return {"lam_x": self._step.bounds, "lam_g": self._step.weights[first:]}

    def _move_to(self, point: Point, step: SQPStep | None = None) -> bool:
        """Linearise at a new iterate. False if a derivative there is not finite."""
        form = Piecewise(self._run.ledger, self._run.encoder, point)
        self._is_finite = form.is_finite
        if not form.is_finite:
            return False
        if step is not None and step.accurate:
            form, weights = self._pivots.choose(form, step), step.weights * form.has_multiplier
        else:
            weights = form.branch_weights()
        self._centre = Centre(
            self._run, form, weights, self._curvatures, self._penalty, self._units
        )
        return True

    def _solve_with_steering(self) -> SQPStep:
        """The step, with the penalty raised while it neglects the constraints.

        These are the steering rules of Byrd, Nocedal and Waltz (2008).
        """
        centre, control, penalty = self._centre, self._control, self._penalty
        shape = centre.shape(self._walls, control.length)
        for rises_left in range(STEERINGS, -1, -1):
            polish = self._idle_steps > 0
            step = centre.solve(shape, control.weight, control.length, self._allows_newton, polish)
            if not (rises_left and penalty.is_too_low(step) and penalty.rise()):
                break
            self._idle_steps = 0
        moved = max(np.abs(step.relative).max(), CONE_RESOLUTION)
        is_settled = step.decrease <= centre.negligible and moved < control.length / CONE_RELEASE
        if shape.cones.size and is_settled:
            control.length = moved
            return self._solve_with_steering()
        return step

    def _multipliers_of(self, step: SQPStep) -> Multipliers:
        run, walls = self._run, step.step_model.shape.walls
        model = LocalModel(
            run.program, run.ledger, self._centre.form, self._tol, walls, self._exact
        )
        return Multipliers(model, step.weights)

    def _test(self, step: SQPStep, multipliers: Multipliers) -> tuple[float, bool]:
        """The backward error of the step's multipliers, and whether to stop.

        A point that would pass the certificate is still improved, until next to nothing is left.
        """
        centre, value = self._centre, self._centre.point.value
        if self._idle_steps >= SETTLED:
            own_error = SETTLED_REDUCTIONS * centre.negligible + SETTLED_SHARE * abs(value)
            return multipliers.error, step.decrease <= own_error and multipliers.error <= self._tol
        if step.decrease <= centre.negligible:
            return multipliers.error, multipliers.error <= MARGIN * self._tol
        if step.decrease <= EXHAUSTED * abs(self._first_value - value):
            return multipliers.error, multipliers.error <= MARGIN**2 * self._tol
        return without_bending(multipliers), False

    def _search_valley(self, step: SQPStep, multipliers: Multipliers) -> Point | None:
        """Search in orthogonal coordinates, now and then, and for as long as that pays."""
        if self._valley_point is not None or self._steps % VALLEY_PERIOD == VALLEY_PERIOD - 1:
            self._valley_point = along_valley(self._centre, multipliers, step.decrease)
        return self._valley_point

    def _raises_penalty(self, step: SQPStep) -> bool:
        """Raise the penalty if a refused step came nearer to feasibility."""
        if not self._is_infeasible():
            return False
        prices = self._penalty.weights
        after = self._centre.evaluate(self._centre.point.x + step.dx)
        before = (1 - NEARER) * prices @ step.step_model.violation
        return bool(prices @ self._run.program.violations(after) < before) and self._penalty.rise(
            STEEP_RISE
        )

    def _is_infeasible(self) -> bool:
        return self._run.program.maxcv(self._centre.point) > self._run.ledger.settings.feastol

    def _clipped(self, x: Array) -> Array:
        return np.clip(x, self._run.program.lbx, self._run.program.ubx)
