"""The per-operator model as the proximal bundle host sees it: steps, weights and the verdict."""

from __future__ import annotations

import math
from collections.abc import Iterable, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from branchinfo.arrays import Array, Indices
from branchinfo.encoding.operators import Kind
from branchinfo.host import Outcome
from branchinfo.plugins.operator_model import switches
from branchinfo.plugins.operator_model.curvature import Curvature, Curvatures
from branchinfo.plugins.operator_model.penalty import Penalty
from branchinfo.plugins.operator_model.piecewise import Piecewise
from branchinfo.plugins.operator_model.routing import NONE, Routed, Shape
from branchinfo.plugins.operator_model.stationarity import neighbours, stationarity
from branchinfo.plugins.operator_model.subproblem import Step, Subproblem
from branchinfo.plugins.operator_model.ties import other_arms
from branchinfo.proximal import Proposal, ProximalModel
from branchinfo.result import Status

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run

GOOD, POOR = 0.75, 0.25
#: After this many steps in a row that gain nothing, the model has stalled.
PATIENCE = 10


class SQPModel(ProximalModel):
    """Sequential quadratic programming on the convex upper model."""

    def __init__(self, run: Run, centre: Point, tol: float, exact: bool = True) -> None:
        self._run, self._tol = run, tol
        self._curvatures = Curvatures(run, exact)
        self._penalty = Penalty(run.program.lbg.size)
        self._walls = NONE
        self._length, self._idle = 1.0, 0
        self._step: Step | None = None
        self._escaping = False
        self._form = Piecewise(run, centre)
        self._first_value = centre.value
        if self._form.is_finite:
            self._weights = self._form.branch_weights()
            self._settle()
            self._weight = 0.01 * self._slope

    def merit(self, point: Point) -> float:
        """The value plus the penalty. A trial that is worse only by rounding counts as better."""
        penalty = self._penalty.weights @ self._run.program.violations(point)
        return point.value + penalty - (0.0 if point is self._form.point else self._rounding)

    def propose(self, centre: Point) -> Proposal | Outcome:
        if not self._form.is_finite:
            return Outcome(Status.STALLED, message="Stalled: a derivative at x is not finite.")
        step = self._step = self._steered()
        self._escaping = False
        spent = step.decrease <= self._negligible or self._idle >= 3
        nearly = step.decrease <= 1e-13 * abs(self._first_value - centre.value)
        others = neighbours(self._run, self._form) if spent or nearly else []
        measure = stationarity(self._run, step, others)
        passed = measure <= self._tol * (1.0 if spent else 0.01 if nearly else -1.0)
        if not passed and self._idle < PATIENCE:
            x = self._within_bounds(centre.x + step.dx)
            return Proposal(
                x, max(step.decrease, self._rounding, 1e-300), measure, step.multipliers.size
            )
        return self._conclude(step, measure, passed, others)

    def amend(self, proposal: Proposal, trial: Point, ratio: float) -> Array | None:
        self._fraction, self._blocked = 1.0, False
        if self._escaping or self._step is None or self._step.decrease <= self._rounding:
            return None
        if ratio < POOR:
            self._blocked = self._raise_walls(self._step, trial)
        self._overshoot = (1 - ratio) * proposal.decrease
        best, self._fraction = self._search(self._step, trial, halvings=5)
        return None if best is trial else best.x

    def update(self, proposal: Proposal, trial: Point, ratio: float, serious: bool) -> None:
        step = self._step
        assert step is not None
        gain = self.merit(self._form.point) - self.merit(trial) - self._rounding
        self._idle = 0 if serious and gain > self._negligible else self._idle + (not self._blocked)
        if self._escaping:
            self._walls, self._length = NONE, max(self._length, 1e-3)
            self._weight = min(self._weight, 0.01 * self._slope)
        else:
            self._adjust_weight(step, ratio)
            moved = np.abs(step.relative).max() * min(self._fraction, 1.0)
            self._length = max(moved, 1e-3 * self._length, 1e-11)
        if step.accurate:
            self._weights = self._form.with_link_weights(step.weights)
        if serious:
            pressed = step.weights[self._form.operators.row(self._walls, 0)] != 0
            self._walls = self._walls[pressed | self._blocked]
            self._form = Piecewise(self._run, trial)
            if self._form.is_finite:
                self._settle()
                self._penalty.follow(step, ratio > GOOD, self._slope)

    def examine(self) -> tuple[float, Point | None]:
        """The measure at the centre, and a lower point if the centre is not stationary."""
        if not self._form.is_finite:
            return 1.0, None
        form, others, measure, lower = self._form, neighbours(self._run, self._form), 1.0, None
        for self._length, weight in ((1e-4, 1.0), (1e-7, 1e-4), (1e-2, 1e2), (1e-4, 1e4)):
            self._weight, self._walls = weight * 0.01 * self._slope, switches.tied(form)
            step = self._step = self._steered()
            measure = min(measure, stationarity(self._run, step, others))
            if measure <= self._tol:
                return measure, self._escape(step, others)
            self._weights, self._curvature = form.with_link_weights(step.weights), None
            lower = lower or self._lower([self._along(step, 40)])
        return measure, lower or self._escape(step, others)

    def multipliers(self) -> dict[str, Array]:
        """The multipliers of the bounds and the constraints, with CasADi's signs."""
        if self._step is None:
            return {}
        return {
            "lam_x": self._step.bounds,
            "lam_g": self._step.weights[self._form.operators.row_count :],
        }

    def _settle(self) -> None:
        """Measure the objective's scales at a new centre."""
        form = self._form
        terms = np.abs(form.gradient) * form.units
        own = np.abs(self._weights[: form.operators.row_count])
        slopes = (
            np.abs(form.gradient[: form.n])
            + (form.magnitudes.T @ np.pad(own, (0, form.point.constraints.size)))[: form.n]
        )
        slopes *= form.units[: form.n]
        self._slope = float(slopes.max() or terms.max() or abs(form.point.value) or 1.0)
        self._rounding = 1e-15 * (abs(form.point.value) + slopes.sum())
        self._penalty.refresh(form, self._run.program.violations(form.point), self._slope)
        self._rounding += 1e-15 * self._penalty.weights @ form.reach[form.operators.row_count :]
        self._negligible = 1e-11 * abs(form.point.value) + 10 * self._rounding
        self._curvature: tuple[Indices, Curvature] | None = None

    def _shape(self, form: Piecewise, walls: Indices, length: float) -> Shape:
        near = form.point.y <= 100 * length * form.units[form.n :]
        cones = np.flatnonzero((form.operators.kind == Kind.NORM) & near)
        walls = walls[form.point.arms[walls] < 2]
        margin = max(1e-8 * length, 1e-14)
        return Shape(
            switches.orientation(self._run, form, walls), form.active, cones, walls, margin
        )

    def _solve(self, form: Piecewise, shape: Shape, weight: float, length: float) -> Step:
        run = self._run
        if self._curvature is None or not np.array_equal(self._curvature[0], shape.cones):
            self._curvature = (
                shape.cones,
                self._curvatures.at(self._form, self._weights, shape.cones),
            )
        routed = Routed(form, shape, run.program.lbg, run.program.ubg)
        return Subproblem(
            run, routed, self._curvature[1], weight, self._penalty.weights, length
        ).solve()

    def _steered(self) -> Step:
        """The step at the centre, with the penalty raised if it neglects the constraints."""
        shape = self._shape(self._form, self._walls, self._length)
        step = self._solve(self._form, shape, self._weight, self._length)
        for _ in range(3):
            if not self._penalty.is_too_low(step):
                break
            self._penalty.rise()
            self._idle = 0
            step = self._solve(self._form, shape, self._weight, self._length)
        return step

    def _search(self, step: Step, trial: Point, halvings: int) -> tuple[Point, float]:
        """Improve on the full step: stretch it, or correct it for curvature and shorten it."""
        base = step.routed.form.point
        level = self.merit(base)

        def at(fraction: float, correction: Array | float = 0.0) -> Point:
            return self._run.evaluate(
                self._within_bounds(base.x + fraction * step.dx + fraction**2 * correction)
            )

        def pays(point: Point, fraction: float) -> bool:
            return level - self.merit(point) >= POOR * fraction * step.decrease

        if pays(trial, 1.0):
            fraction = 1.0
            if level - self.merit(trial) > 1.05 * step.decrease:
                while fraction < 64 and self.merit(longer := at(2 * fraction)) < self.merit(trial):
                    trial, fraction = longer, 2 * fraction
            return trial, fraction
        correction = self._correction(step, trial)
        for fraction in 0.5 ** np.arange(0 if correction.any() else 1, halvings + 1):
            shorter = at(fraction, correction)
            if correction.any() and fraction < 1:
                shorter = min(shorter, at(fraction), key=self.merit)
            trial = min(trial, shorter, key=self.merit)
            if pays(shorter, fraction):
                break
        return trial, fraction

    def _correction(self, step: Step, trial: Point) -> Array:
        """What the step changes by when the rows take the errors that the trial revealed."""
        form = step.routed.form
        if not math.isfinite(trial.value) or not step.weights.any():
            return np.zeros(form.n)
        errors = form.errors_at(trial)
        if (
            np.abs(errors).max(initial=0.0) == 0
            or np.abs(errors)
            @ (np.abs(step.weights) + np.pad(self._penalty.weights, (form.operators.row_count, 0)))
            < 0.1 * step.decrease
        ):
            return np.zeros(form.n)
        corrected = step.subproblem.solve(errors)
        correction = corrected.dx - step.dx
        return correction if corrected.accurate else np.zeros(form.n)

    def _adjust_weight(self, step: Step, ratio: float) -> None:
        squared = step.relative @ step.relative
        if self._blocked:
            return
        if step.decrease <= self._negligible and ratio > 0:
            self._weight /= 100
        elif self._fraction < 1 or ratio < POOR:
            # The weight that would have foreseen the shortfall, or have given the shorter step.
            foreseen = (
                min(2 * self._overshoot, step.decrease / self._fraction)
                if step.decrease > self._rounding
                else 0.0
            )
            self._weight = max(4 * self._weight, foreseen / squared if squared else 0.0)
        elif ratio > GOOD:
            self._weight /= 100 if ratio > 0.98 else 10
        self._weight = min(max(self._weight, 1e-16 * self._slope), 1e20 * self._slope)

    def _raise_walls(self, step: Step, trial: Point) -> bool:
        """Wall the switches that a failed step crossed, if crossing them is why it failed."""
        form = self._form
        crossed = np.setdiff1d(switches.crossed(form, trial.arms), self._walls)
        if not crossed.size:
            return False
        selects, governing = form.encoder.compiled.rules
        unmodelled = np.setdiff1d(crossed, governing[step.routed.shape.orientation[selects] != 0])
        crossed = unmodelled if unmodelled.size else crossed
        arms = trial.arms.copy()
        arms[crossed] = form.point.arms[crossed]
        uncrossed = self.merit(form.encoder.evaluate_branch(arms, trial.x))
        if uncrossed > self.merit(trial) - POOR * step.decrease:
            return False
        self._walls = np.union1d(self._walls, crossed)
        return True

    def _conclude(
        self, step: Step, measure: float, passed: bool, others: list[Piecewise]
    ) -> Proposal | Outcome:
        """The model sees no way down. Look where it is blind, and then give the verdict."""
        centre = self._form.point
        if (point := self._escape(step, others)) is not None:
            self._escaping, gain = True, self.merit(centre) - self.merit(point)
            return Proposal(point.x, gain, measure, step.multipliers.size)
        if self._run.program.maxcv(centre) > self._run.ledger.settings.feastol:
            if not self._penalty.is_spent and self._idle < PATIENCE:
                self._penalty.rise()
                return self.propose(centre)
            return Outcome(Status.INFEASIBLE if passed else Status.STALLED, centre, measure)
        if self._jumps:
            return Outcome(Status.DISCONTINUOUS, centre, measure)
        return Outcome(Status.CONVERGED if passed else Status.STALLED, centre, measure)

    def _escape(self, step: Step, others: list[Piecewise]) -> Point | None:
        self._jumps = False
        return self._lower(self._escapes(step, others))

    def _lower(self, points: Iterable[Point]) -> Point | None:
        """The first of these points that is lower than the centre by more than rounding."""
        level = self.merit(self._form.point) - self._negligible - self._rounding
        return next((point for point in points if self.merit(point) < level), None)

    def _escapes(self, step: Step, others: list[Piecewise]) -> Iterator[Point]:
        """Points that may be lower: by other tied arms, across switches, and off a saddle."""
        form, shape, run = self._form, step.routed.shape, self._run
        for active in other_arms(step, run.rng):
            yield self._descend(form, replace(shape, active=active), 30)
        on = switches.tied(form)
        for x in switches.beyond(run, form, on) if on.size else ():
            point = run.evaluate(x)
            rise = self.merit(point) - self.merit(form.point)
            if rise > 1e3 * switches.ACROSS * (self._slope + 1e15 * self._rounding):
                rows = form.operators.row(
                    np.intersect1d(shape.walls, switches.crossed(form, point.arms)), 0
                )
                self._jumps |= math.isfinite(rise) and bool(
                    (step.weights[rows] * form.point.rows[rows]).any()
                )
            elif (other := Piecewise(run, point)).is_finite:
                yield point
                yield self._descend(other, self._shape(other, on, 1e-3), 20)
        yield from (other.point for other in others)
        curvature = step.subproblem.curvature
        if others and curvature.convex is not curvature.matrix:
            yield self._descend(others[0], self._shape(others[0], shape.walls, 1e-3), 2)

    def _descend(self, form: Piecewise, shape: Shape, halvings: int) -> Point:
        """The best point along another model's step."""
        return self._along(self._solve(form, shape, 0.01 * self._slope, 1e-2), halvings)

    def _along(self, step: Step, halvings: int) -> Point:
        form = step.routed.form
        if step.decrease <= self._negligible:
            return form.point
        return self._search(
            step, self._run.evaluate(self._within_bounds(form.x + step.dx)), halvings
        )[0]

    def _within_bounds(self, x: Array) -> Array:
        return np.clip(x, self._run.program.lbx, self._run.program.ubx)
