"""The trial steps of somebody else's proximal bundle method, from its centre and its weight.

They come from the piecewise-linear model and the planes of its remainder. Where there is no such
model, or once it creeps or cannot be trusted, they come from ordinary cutting planes.
"""

from __future__ import annotations

import math
from collections.abc import Callable

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.cuts import Cuts, bundle_size
from branchinfo.linear_model import Factor, KinkWatch, LinearModel, Remainder, Step, correction
from branchinfo.subproblems.simplex import SimplexQP

#: A step this short may pass the solver's stopping test, so the model must be regular this far.
SHORT_STEP = 1e-3
#: A cut lies below the centre by at least this share of the proximal term at its distance.
LEAST_ERROR = 0.02
#: The most that the least weight changes by after one trial.
MOST_CHANGE = 10
#: A step out of the model's domain multiplies it by this. So does one whose cut leaves the share
#: `UNCHANGED` of its predicted decrease, as the same step would come again.
RETREAT, UNCHANGED = 4, 0.9


class Proposals:
    """`evaluate` must remember the latest points, as the solver evaluates each trial itself."""

    def __init__(
        self,
        evaluate: Callable[[Array], Point],
        differentiate: Callable[[Point], Array],
        linearise: Callable[[Point], LinearModel | None],
    ) -> None:
        self._evaluate, self._differentiate, self._linearise = evaluate, differentiate, linearise
        self._model: LinearModel | None = None
        self._cuts: Cuts | None = None
        self._qp, self._watch = SimplexQP(), KinkWatch()
        #: No weight below this is used. It rises after a null step, whatever the solver's does.
        self._least_weight = 0.0
        self._trial: Array | None = None
        #: The decrease that was predicted for the trial, and whether the model is postponed.
        self._decrease, self._is_waiting = 0.0, False

    def propose(self, centre: Point, weight: float) -> tuple[Array, float]:
        """The step and its predicted decrease."""
        trial = None if self._trial is None else self._evaluate(self._trial)
        if self._is_waiting and (model := self._linearise(centre)) and not model.is_postponed:
            self._cuts, self._is_waiting, trial = None, False, None
        step = self._from_model(centre, trial, weight) if self._cuts is None else None
        if step is None:
            direction, decrease = self._from_cuts(centre, trial, weight)
        else:
            direction, decrease = step.direction, step.decrease
        self._trial, self._decrease = centre.x + direction, decrease
        return direction, decrease

    def _from_model(self, centre: Point, trial: Point | None, weight: float) -> Step | None:
        if self._model is None or trial is None:
            self._model, self._remainder = self._linearise(centre), Remainder(centre.x.size)
        elif centre.value < self._model.centre.value:
            self._learn(self._model, centre, has_moved=True)
        elif other := self._after_null_step(self._model, trial):
            return other
        if (model := self._model) is None:
            return None
        self._is_waiting = model.is_postponed
        self._weight = max(weight, self._least_weight)
        self._is_corrected = False
        self._factor, self._planes = (
            Factor.of_weight(self._weight),
            self._remainder.planes(self._weight),
        )
        step = model.minimise(self._factor, self._planes)
        if step is None or (step.length < SHORT_STEP and not model.is_regular(SHORT_STEP)):
            return None
        self._step = step
        return step

    def _after_null_step(self, model: LinearModel, trial: Point) -> Step | None:
        """The step's correction, if that is worth a trial. If not, learn why the step failed."""
        step = self._step
        if not self._is_corrected and (
            other := correction(model, self._factor, step, trial, self._planes)
        ):
            self._step, self._is_corrected = other, True
            return other
        ratio = (model.centre.value - trial.value) / step.decrease if step.decrease > 0 else 0.0
        if ratio > -1:
            self._learn(model, trial, has_moved=False)
        self._least_weight = self._weight * min(max(2 * (1 - ratio), 2), MOST_CHANGE)
        if self._watch.is_stuck(model, self._slope(model), refused=True):
            self._model = None
        return None

    def _learn(self, model: LinearModel, end: Point, has_moved: bool) -> None:
        new = self._linearise(end)
        if new is not None:
            rise = self._remainder.learn(model, new, self._step, has_moved)
            move = end.x - model.centre.x
            self._least_weight = max(
                2 * rise / float(move @ move or 1.0), self._least_weight / MOST_CHANGE
            )
        if has_moved:
            self._model = new

    def _slope(self, model: LinearModel) -> float:
        gradient = model.joint_branch(self._step.shares)[1]
        return math.sqrt(gradient @ gradient)

    def _from_cuts(self, centre: Point, trial: Point | None, weight: float) -> tuple[Array, float]:
        if self._cuts is None:
            self._cuts = Cuts(centre, bundle_size(centre.x.size))
            self._least_weight = 0.0
            trial = centre
        cuts = self._cuts
        if centre.value < cuts.centre.value:
            cuts.move(centre)
            trial = centre
        if trial is not None:
            is_learnt = trial.value < math.inf and cuts.put_tangent(
                trial, self._differentiate(trial)
            )
            if trial is centre:
                self._least_weight /= 2
            elif not (is_learnt and self._cuts_off(cuts, trial)):
                self._least_weight = RETREAT * max(weight, self._least_weight)
        if not len(cuts):
            return 0 * centre.x, 0.0
        self._weight = weight = max(weight, self._least_weight)
        errors = self._errors(cuts)
        aggregate = self._qp.solve(cuts.gradients, weight * errors)
        cuts.weigh(aggregate.weights)
        return aggregate.gradient / -weight, aggregate.norm**2 / weight + float(
            aggregate.weights @ errors
        )

    def _errors(self, cuts: Cuts) -> Array:
        return abs(cuts.errors).clip(LEAST_ERROR * self._weight * cuts.distances**2)

    def _cuts_off(self, cuts: Cuts, trial: Point) -> bool:
        """Tell whether a refused trial's cut changes the step. On a concave part it need not."""
        heights = cuts.gradients @ (trial.x - cuts.centre.x) - self._errors(cuts)
        return bool(heights.max() > -UNCHANGED * self._decrease)
