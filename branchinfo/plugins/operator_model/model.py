"""The per-operator model as the proximal bundle host sees it: its steps and their control.

It gives no verdict. When it has no more to gain, it ends with its multipliers as a hint.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.certificate.backward_error import MARGIN, without_bending
from branchinfo.certificate.local_model import LocalModel
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.host import Hint, Outcome
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.plugins.operator_model import switches
from branchinfo.plugins.operator_model.centre import Centre
from branchinfo.plugins.operator_model.curvature import Curvatures
from branchinfo.plugins.operator_model.gauge import Gauge
from branchinfo.plugins.operator_model.penalty import Penalty
from branchinfo.plugins.operator_model.pivots import Pivots
from branchinfo.plugins.operator_model.routing import NONE
from branchinfo.plugins.operator_model.search import GOOD, POOR, correction_of, search
from branchinfo.plugins.operator_model.subproblem import Step
from branchinfo.plugins.operator_model.valleys import along_valley
from branchinfo.proximal import Proposal, ProximalModel
from branchinfo.result import Status

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run

#: After this many steps in a row that gain nothing, the model has stalled; after the second, if it
#: predicts next to nothing too.
PATIENCE, SETTLED = 10, 3
#: Most models are solved within this many steps, so until then no subproblem is spent on polish.
HASTY = 6
#: Every this many steps, a solve that goes on is checked for a valley of nearly parallel columns.
SURVEY = 15


class SQPModel(ProximalModel):
    """Sequential quadratic programming on the convex upper model."""

    def __init__(self, run: Run, start: Point, tol: float, exact: bool, penalty: float) -> None:
        self._run, self._tol, self._first_value, self._exact = run, tol, start.value, exact
        self._curvatures = Curvatures(run, exact)
        self._penalty = Penalty(run.program.lbg.size, penalty)
        self._walls, self._gauge, self._pivots = NONE, Gauge(), Pivots(run.rng)
        #: The expected relative length of the next step, and the steps since the last gain.
        self._length, self._idle, self._steps = 1.0, 0, 0
        self._step: Step | None = None
        #: The point along a valley that was last proposed in place of a step.
        self._leap: Point | None = None
        #: The last step went as predicted, so the next may be Newton's.
        self._trusted = False
        #: The most that the weight may fall by. A failed step sets it back.
        self._largest_cut = 1e4
        self._move_to(start)
        # Nothing is known of the model's range yet, so the first step is about as long as x.
        self._weight = self._centre.slope / 2 if self._is_finite else 0.0

    def resume(self, point: Point) -> None:
        """Go on from a lower point that the certificate found."""
        self._walls, self._idle, self._trusted, self._leap = NONE, 0, False, None
        self._length = max(self._length, 1e-3)
        self._move_to(point, self._step)
        if self._is_finite:
            self._weight = min(self._weight, self._centre.usual_weight) or self._centre.slope / 2

    def merit(self, point: Point) -> float:
        """The value plus the penalty. A trial that is worse only by rounding counts as better."""
        centre = self._centre
        return centre.merit(point) - (0.0 if point.x is centre.point.x else centre.rounding)

    def propose(self, centre: Point) -> Proposal | Outcome:
        if not self._is_finite:
            return Outcome(Status.STALLED, message="Stalled: a derivative at x is not finite.")
        step = self._steered()
        multipliers = self._checked(step)
        measure, is_done = self._progress(step, multipliers)
        if not is_done and (self._leap is not None or self._steps % SURVEY == SURVEY - 1):
            self._leap = along_valley(self._centre, multipliers, step.decrease)
            if self._leap is not None:
                gain = self.merit(centre) - self.merit(self._leap)
                return Proposal(self._leap.x, gain, measure, step.multipliers.size)
        if not is_done and self._idle < PATIENCE:
            x = self._within_bounds(centre.x + step.dx)
            decrease = max(step.decrease, self._centre.rounding, 1e-300)
            return Proposal(x, decrease, measure, step.multipliers.size)
        is_infeasible = self._run.program.maxcv(centre) > self._run.ledger.settings.feastol
        if is_infeasible and self._idle < PATIENCE and self._penalty.rise():
            return self.propose(centre)
        hint = Hint(step.weights, step.dx, second_derivatives=self._exact)
        return Outcome(Status.STALLED, centre, measure, hint=hint)

    def amend(self, proposal: Proposal, trial: Point, ratio: float) -> Array | None:
        centre, step = self._centre, self._step
        self._fraction, self._blocked, self._shortfall = 1.0, False, 0.0
        if step is None or self._leap is not None:
            return None
        if step.decrease <= centre.rounding + step.noise:  # The values cannot judge such a step.
            correction = correction_of(centre, step, trial) if ratio < 0 else None
            return None if correction is None else self._within_bounds(trial.x + correction)
        self._shortfall = (1 - ratio) * proposal.decrease
        self._blocked = ratio < POOR and self._raise_walls(step, trial)
        best, self._fraction = search(centre, step, trial, 10, self._steps > HASTY)
        return None if best is trial else best.x

    def update(self, proposal: Proposal, trial: Point, ratio: float, serious: bool) -> None:
        centre, step = self._centre, self._step
        assert step is not None
        if self._leap is not None:
            self._idle, self._steps = 0, self._steps + 1
            self._move_to(trial, step)
            return
        gained = serious and centre.merit(centre.point) - centre.merit(trial) > centre.negligible
        self._idle = 0 if gained else self._idle + (not self._blocked)
        if not (self._blocked or (not serious and self._undervalues(step))):
            self._adjust_weight(step, ratio)
            moved = np.abs(step.relative).max() * self._fraction
            self._length = min(max(moved, 1e-5 * self._length, 1e-11), 100.0)
        if self._idle == PATIENCE // 2:
            self._curvatures.forget()
        self._steps += 1
        self._trusted = ratio > POOR and self._fraction >= 1 and self._steps > HASTY / 2
        if serious:
            self._move_to(trial, step)
            self._penalty.follow(step, ratio > GOOD, self._centre.slope)

    def multipliers(self) -> dict[str, Array]:
        """The multipliers of the bounds and the constraints, with CasADi's signs."""
        if self._step is None:
            return {}
        first = self._centre.form.operators.row_count
        return {"lam_x": self._step.bounds, "lam_g": self._step.weights[first:]}

    def _within_bounds(self, x: Array) -> Array:
        return np.clip(x, self._run.program.lbx, self._run.program.ubx)

    def _checked(self, step: Step) -> Multipliers:
        run, walls = self._run, step.routed.shape.walls
        model = LocalModel(
            run.program, run.ledger, self._centre.form, self._tol, walls, self._exact
        )
        return Multipliers(model, step.weights)

    def _progress(self, step: Step, multipliers: Multipliers) -> tuple[float, bool]:
        """The backward error of the step's multipliers, and whether the centre is worth testing.

        A point that would pass is still improved, until next to nothing is left to gain.
        """
        centre, value = self._centre, self._centre.point.value
        if self._idle >= SETTLED:  # What the model still promises is then its own error.
            is_small = step.decrease <= 100 * centre.negligible + 1e-6 * abs(value)
            return multipliers.error, is_small and multipliers.error <= self._tol
        if step.decrease <= centre.negligible:
            return multipliers.error, multipliers.error <= MARGIN * self._tol
        if step.decrease <= 1e-13 * abs(self._first_value - value):  # The least value may be 0.
            return multipliers.error, multipliers.error <= MARGIN**2 * self._tol
        return without_bending(multipliers), False

    def _move_to(self, point: Point, step: Step | None = None) -> None:
        form = Piecewise(self._run.ledger, self._run.encoder, point)
        self._is_finite = form.is_finite
        if not form.is_finite:
            return
        if step is not None and step.accurate:
            form, weights = self._pivots.choose(form, step), step.weights * form.has_multiplier
        else:
            weights = form.branch_weights()
        self._centre = Centre(
            self._run, form, weights, self._curvatures, self._penalty, self._gauge
        )

    def _steered(self) -> Step:
        """The step at the centre, with the penalty raised if it neglects the constraints."""
        centre = self._centre
        shape = centre.shape(self._walls, self._length)
        for rises_left in (3, 2, 1, 0):
            step = self._step = centre.solve(
                shape, self._weight, self._length, self._trusted, self._idle > 0
            )
            if not (rises_left and self._penalty.is_too_low(step) and self._penalty.rise()):
                break
            self._idle = 0
        # Cones resolve a smooth minimum only to the root of their tolerance, so let them go.
        moved = max(np.abs(step.relative).max(), 1e-6)
        if shape.cones.size and step.decrease <= centre.negligible and moved < self._length / 100:
            self._length = moved
            return self._steered()
        return step

    def _adjust_weight(self, step: Step, ratio: float) -> None:
        centre, squared = self._centre, float(step.relative @ step.relative)
        if not step.accurate and ratio < POOR:
            self._weight = max(100 * self._weight, 1e-6 * centre.slope)
        elif step.decrease <= step.noise or (step.decrease <= centre.negligible and ratio > 0):
            self._weight /= 100
        elif self._fraction < 1 or ratio < POOR:
            # The weight that would have foreseen the shortfall, or have given the shorter step.
            foreseen = min(2 * self._shortfall, step.decrease / self._fraction)
            self._weight = max(4 * self._weight, foreseen / squared if squared else 0.0)
            self._largest_cut = 2.0
        elif ratio > 0.5:
            cut = (
                1e4 if abs(ratio - 1) < 1e-4 else 100 if ratio > 0.98 else 10 if ratio > GOOD else 2
            )
            self._weight /= min(cut, self._largest_cut) * self._fraction
            self._largest_cut = min(self._largest_cut**2, 1e4)
        # A step of more than some thousand times x would be solved for too roughly.
        least = step.decrease / squared / 100 if squared > 100 else 1e-16 * centre.slope
        self._weight = min(max(self._weight, least), 1e20 * centre.slope)

    def _undervalues(self, step: Step) -> bool:
        """Raise the penalty if a refused step came nearer to feasibility."""
        program, centre = self._run.program, self._centre
        if program.maxcv(centre.point) <= self._run.ledger.settings.feastol:
            return False
        prices, after = self._penalty.weights, centre.evaluate(centre.point.x + step.dx)
        nearer = prices @ program.violations(after) < (1 - 1e-9) * prices @ step.routed.violation
        return bool(nearer) and self._penalty.rise(100)

    def _raise_walls(self, step: Step, trial: Point) -> bool:
        """Wall the switches that a failed step crossed, if crossing them is why it failed."""
        form = self._centre.form
        crossed = np.setdiff1d(switches.crossed(form, trial), self._walls)
        if not crossed.size:
            return False
        selects, governing = form.encoder.compiled.rules
        unmodelled = np.setdiff1d(crossed, governing[step.routed.shape.orientation[selects] != 0])
        crossed = unmodelled if unmodelled.size else crossed
        arms = cast(GraphPoint, trial).arms.copy()
        arms[crossed] = form.point.arms[crossed]
        uncrossed = self.merit(form.encoder.evaluate_branch(arms, trial.x))
        if self.merit(trial) - POOR * step.decrease < uncrossed < np.inf:
            return False
        self._walls = np.union1d(self._walls, crossed)
        return True
