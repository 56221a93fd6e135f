"""The per-operator model as the proximal bundle host sees it: steps, weights and the verdict."""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from branchinfo.arrays import Array
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.host import Outcome
from branchinfo.plugins.operator_model import switches
from branchinfo.plugins.operator_model.centre import Centre
from branchinfo.plugins.operator_model.curvature import Curvatures
from branchinfo.plugins.operator_model.escapes import Escape
from branchinfo.plugins.operator_model.gauge import Gauge
from branchinfo.plugins.operator_model.penalty import Penalty
from branchinfo.plugins.operator_model.piecewise import Piecewise
from branchinfo.plugins.operator_model.routing import NONE
from branchinfo.plugins.operator_model.search import GOOD, POOR, correction_of, descend, search
from branchinfo.plugins.operator_model.stationarity import neighbours, stationarity
from branchinfo.plugins.operator_model.subproblem import Step
from branchinfo.proximal import Proposal, ProximalModel
from branchinfo.result import Status

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run

#: After this many steps in a row that gain nothing, the model has stalled.
PATIENCE = 10
#: Most models are solved within this many steps, so until then no subproblem is spent on polish.
HASTY = 6


class SQPModel(ProximalModel):
    """Sequential quadratic programming on the convex upper model."""

    def __init__(self, run: Run, start: Point, tol: float, exact: bool = True) -> None:
        self._run, self._tol, self._first_value = run, tol, start.value
        self._curvatures = Curvatures(run, exact)
        self._penalty = Penalty(run.program.lbg.size)
        self._walls, self._gauge = NONE, Gauge()
        #: The expected relative length of the next step, and the steps since the last gain.
        self._length, self._idle, self._steps = 1.0, 0, 0
        self._step: Step | None = None
        #: The last step went as predicted, so the next may be Newton's.
        self._trusted = False
        #: The most that the weight may fall by. A failed step sets it back.
        self._boldest = 1e4
        self._move_to(start)
        # Nothing is known of the model's range yet, so the first step is about as long as x.
        self._weight = self._centre.slope / 2 if self._is_finite else 0.0

    def merit(self, point: Point) -> float:
        """The value plus the penalty. A trial that is worse only by rounding counts as better."""
        centre = self._centre
        return centre.merit(point) - (0.0 if point.x is centre.point.x else centre.rounding)

    def propose(self, centre: Point) -> Proposal | Outcome:
        if not self._is_finite:
            return Outcome(Status.STALLED, message="Stalled: a derivative at x is not finite.")
        step, self._escaping = self._steered(), False
        # A point that passes the test is still improved until next to nothing is left to gain.
        negligible = self._centre.negligible
        if self._idle >= 3:  # What the model still promises is then its own error.
            negligible = 100 * negligible + 1e-6 * abs(centre.value)
        spent = step.decrease <= negligible
        nearly = step.decrease <= 1e-13 * abs(self._first_value - centre.value)
        others = neighbours(self._centre) if spent or nearly else []
        measure = stationarity(self._run, step, others)
        strictness = 1 if self._idle >= 3 else 5 if spent else 100 if nearly else np.inf
        passed = (spent or nearly) and measure <= self._tol / strictness
        if not passed and self._idle < PATIENCE:
            x = self._within_bounds(centre.x + step.dx)
            decrease = max(step.decrease, self._centre.rounding, 1e-300)
            return Proposal(x, decrease, measure, step.multipliers.size)
        escape = Escape(self._centre, step, others)
        if escape.lower is not None:
            self._escaping, gain = True, self.merit(centre) - self.merit(escape.lower)
            return Proposal(escape.lower.x, gain, measure, step.multipliers.size)
        if self._run.program.maxcv(centre) > self._run.ledger.settings.feastol:
            if self._idle < PATIENCE and self._penalty.rise():
                return self.propose(centre)
            stuck = passed or self._penalty.is_stuck(step, self._weight)
            return Outcome(Status.INFEASIBLE if stuck else Status.STALLED, centre, measure)
        if escape.jumps:
            return Outcome(Status.DISCONTINUOUS, centre, measure)
        return Outcome(Status.CONVERGED if passed else Status.STALLED, centre, measure)

    def amend(self, proposal: Proposal, trial: Point, ratio: float) -> Array | None:
        centre, step = self._centre, self._step
        self._fraction, self._blocked, self._shortfall = 1.0, False, 0.0
        if self._escaping or step is None:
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
        gained = serious and centre.merit(centre.point) - centre.merit(trial) > centre.negligible
        self._idle = 0 if gained else self._idle + (not self._blocked)
        if self._escaping:
            self._walls, self._length = NONE, max(self._length, 1e-3)
            self._weight = min(self._weight, centre.usual_weight)
        elif not (self._blocked or (not serious and self._undervalues(step))):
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

    def examine(self) -> tuple[float, Point | None]:
        """The measure at the centre, and a lower point if the centre is not stationary."""
        if not self._is_finite:
            return 1.0, None
        point = self._centre.point
        if np.abs(point.x).max() < 1 and self._centre.evaluate(0 * point.x).value <= point.value:
            self._gauge = Gauge(extent=1.0)  # It is small by nearing the origin, not by its units.
            self._move_to(point)
        self._walls, measure, lower = switches.tied(self._centre.form), 1.0, None
        others = neighbours(self._centre)
        for length, factor in ((1e-4, 1.0), (1e-7, 1e-4), (1e-2, 1e2), (1e-4, 1e4)):
            centre = self._centre
            self._length, self._weight = length, factor * centre.usual_weight
            step = self._steered()
            measure = min(measure, stationarity(self._run, step, others))
            if measure <= self._tol:
                escape = Escape(centre, step, others, 2 * max(step.decrease, 0.0))
                return 1.0 if escape.jumps else measure, escape.lower
            found = descend(centre, step, 40)
            if centre.merit(found) < centre.merit(centre.point) - centre.rounding:
                lower = lower or found
            self._move_to(centre.point, step)
        return measure, lower or Escape(centre, step, others).lower

    def multipliers(self) -> dict[str, Array]:
        """The multipliers of the bounds and the constraints, with CasADi's signs."""
        if self._step is None:
            return {}
        first = self._centre.form.operators.row_count
        return {"lam_x": self._step.bounds, "lam_g": self._step.weights[first:]}

    def _within_bounds(self, x: Array) -> Array:
        return np.clip(x, self._run.program.lbx, self._run.program.ubx)

    def _move_to(self, point: Point, step: Step | None = None) -> None:
        form = Piecewise(self._run, switches.sided(self._run, point))
        self._is_finite = form.is_finite
        if not form.is_finite:
            return
        known = step is not None and step.accurate
        weights = form.with_link_weights(step.weights) if step and known else form.branch_weights()
        self._centre = Centre(
            self._run, form, weights, self._curvatures, self._penalty, self._gauge
        )

    def _steered(self) -> Step:
        """The step at the centre, with the penalty raised if it neglects the constraints."""
        centre = self._centre
        shape = centre.shape(centre.form, self._walls, self._length)
        for rises_left in (3, 2, 1, 0):
            step = self._step = centre.solve(
                centre.form, shape, self._weight, self._length, self._trusted, self._idle > 0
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
            self._boldest = 2.0
        elif ratio > 0.5:
            cut = (
                1e4 if abs(ratio - 1) < 1e-4 else 100 if ratio > 0.98 else 10 if ratio > GOOD else 2
            )
            self._weight /= min(cut, self._boldest) * self._fraction
            self._boldest = min(self._boldest**2, 1e4)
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
