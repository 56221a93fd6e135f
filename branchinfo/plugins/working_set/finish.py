"""The finish: Newton's method on the face of the ties, which a QP on the working set chooses.

A step that falls short of its prediction gets a second-order correction, which returns it to curved
ties, and then a greater proximal weight. Of a wide model's pinned variables, each iteration frees
those that gain most, as coordinate methods for the lasso do (Massias, Gramfort and Salmon, 2018).
"""

from __future__ import annotations

from typing import cast

import numpy as np

from branchinfo.base.arrays import EPSILON, Array, Indices
from branchinfo.base.encoder import Point
from branchinfo.base.hint import Hint
from branchinfo.certificate.backward_error import MARGIN
from branchinfo.certificate.local_model import NEAR
from branchinfo.encoding.sweeps import Swept
from branchinfo.host import Outcome
from branchinfo.linearisation.face import UNCURVED, Face, Scaled
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.hinge_model import FEW, Balance, HingeModel
from branchinfo.plugins.working_set.steps import Step, Steps
from branchinfo.result import Status
from branchinfo.run import Run
from branchinfo.subproblems.proximal import ProximalQP

#: From the end of the approach it takes a few iterations, unless the hinges miss something.
ITERATIONS = 60
#: If it is not done after this many, and has gained this share of the value, the approach had only
#: lost its metric. That is far cheaper to run again.
FEW_STEPS, FAR = 5, 5e-5
#: The proximal weight, beside curvatures of at most 1: its first value, its limits, and its change.
FIRST_WEIGHT, LEAST_WEIGHT, MOST_WEIGHT, FACTOR = 1e-4, 1e-10, 1e2, 30.0
#: The shares of the predicted decrease at which a step is taken, and at which it is good.
ACCEPTED, GOOD = 1e-2, 0.7
#: A direction is the side of a valley if its curvature is this many times the weight.
STIFF = 10.0
#: A decrease of this share of the value is not worth a step.
NEGLIGIBLE = 1e-14
#: After `CREEPING` steps that each gain less than the share `SLOW` of the tolerance, the iterates
#: are in a valley that leads nowhere. A few short steps then settle them on its floor.
SLOW, CREEPING, SETTLING = 0.05, 6, 3
#: An iteration frees this many pinned variables, or as many as are free already.
FREED = 10
#: With more free variables than this, dense derivatives no longer pay.
MOST_FREE = 2 * FEW
#: A move ends exactly on a kink in one variable if it misses that by this share of its length.
SNAP = 1e-6

_DENSE = Outcome(Status.FAILED, message="The model is not as sparse as a working set needs.")


class Finish:
    """One solve, from near an answer or from where most variables are pinned."""

    def __init__(self, run: Run, start: Point, tol: float) -> None:
        self._tol = tol
        self._run, self._qp = run, ProximalQP(run.ledger, polishes=False)
        self._bounds = run.program.lbx, run.program.ubx
        self._model = HingeModel(cast("Swept", run.encoder), start, run.ledger)
        self._multipliers = np.zeros(self._model.rows.size)
        #: By variable: the side of a bound that the last step ended on. None before the first.
        self._sides: Array | None = None
        self._weight = FIRST_WEIGHT
        #: The latest steps in a row that gained far less than the tolerance, and next to nothing.
        self._slow_steps = self._idle_steps = 0
        #: Whether it has ended because the approach had stopped far from an answer.
        self.is_far = False

    def solve(self, may_hand_back: bool = False) -> Outcome:
        """Return the last iterate, with its multipliers if no step is left to take."""
        is_wide, first = self._run.n > FEW, self._model.point.value
        for done in range(ITERATIONS if not is_wide or self._model.has_only_pins else 0):
            model = self._model
            gain = first - model.point.value
            self.is_far = may_hand_back and done >= FEW_STEPS and gain > FAR * abs(first)
            if self.is_far:
                break
            own = model.balance(0.0 * self._multipliers)
            balance = model.balance(self._multipliers) if self._multipliers.any() else own
            if (free := self._free(balance)).size > MOST_FREE:
                break
            self._scaled = scaled = Scaled(model, balance, free, self._bounds)
            if not np.isfinite(scaled.scales).all():
                break
            self._steps = Steps(scaled, balance, own.gradient, self._qp)
            step, trial = self._search(balance)
            if step is None:
                break
            if trial is None and (trial := self._beyond_concave_kinks()) is None:
                hint = Hint(hinges=(scaled, step.multipliers))
                return Outcome(Status.STALLED, model.point, hint=hint)
            self._model = HingeModel(model.encoder, trial, self._run.ledger)
            reached = balance._replace(multipliers=step.multipliers)
            self._multipliers = self._model.carried(model, reached, step.ties)
            self._sides = scaled.move(step.sides)
            self._run.end_iteration(trial, step.ties.size)
        return _DENSE if is_wide else Outcome(Status.STALLED, self._model.point)

    def _beyond_concave_kinks(self) -> Point | None:
        """Return a lower point among the few nearby that `certify` would try, if there is one."""
        model = self._model
        moves = NEAR * model.units * generic(2, model.x.size)
        points = (
            self._run.evaluate((model.x + move).clip(*self._bounds)) for move in (*moves, *-moves)
        )
        lowest, value = min(points, key=lambda point: point.value), model.point.value
        if lowest.value >= value - SLOW * self._tol * abs(value):
            return None
        self._slow_steps = self._idle_steps = 0
        return lowest

    def _free(self, balance: Balance) -> Indices:
        """Return the variables that are not held, and the held ones that gain most."""
        is_held, gains, _ = self._model.pinning(balance, self._bounds)
        is_free = ~is_held
        pulled = np.flatnonzero(is_held & (gains > 0))
        is_free[pulled[np.argsort(-gains[pulled])[: max(FREED, np.count_nonzero(is_free))]]] = True
        return np.flatnonzero(is_free)

    def _search(self, balance: Balance) -> tuple[Step | None, Point | None]:
        """Return a step and the lower point that it leads to, unless it gains nothing."""
        scaled, model = self._scaled, self._model
        if (guess := self._guess(balance)) is None:
            return None, None
        face = scaled.face(balance, guess.ties, guess.sides != 0)
        value = model.point.value
        terms = abs(value) + float(scaled.scales @ np.abs(model.x[scaled.free]))
        negligible = NEGLIGIBLE * abs(value) + EPSILON * terms
        if self._slow_steps >= CREEPING:
            self._weight = max(self._weight, FIRST_WEIGHT)
        while self._weight < MOST_WEIGHT:
            if (step := self._step(self._steps, face, guess, model.gaps)) is None:
                break
            if self._is_last(step, face, abs(step.decrease) <= negligible):
                return step, None
            trial = self._reach(step)
            bent = face.curvatures.clip(0) @ (step.move @ face.along) ** 2 / 2
            promised = max(step.decrease - bent, abs(step.decrease) / 2)
            if -np.inf < value - trial.value < GOOD * promised - negligible:
                trial = self._corrected(face, guess, step, trial)
            gain = value - trial.value + negligible
            if gain > ACCEPTED * promised:
                lighter = FACTOR if gain > GOOD * promised else 1.0
                self._weight = max(self._weight / lighter, LEAST_WEIGHT)
                is_slow = gain < SLOW * self._tol * abs(value)
                self._slow_steps = self._slow_steps + 1 if is_slow else 0
                return step, trial
            self._weight *= FACTOR
        return None, None

    def _is_last(self, step: Step, face: Face, is_negligible: bool) -> bool:
        """Tell whether to stop short of a step.

        One that gains nothing is still taken once if the certificate needs it: to cancel a slope
        that is above its margin, or one in a flat direction, which needs all its digits.
        """
        self._idle_steps = self._idle_steps + 1 if is_negligible else 0
        has_flats = bool(face.curvatures.min(initial=1.0) < UNCURVED and step.move.any())
        slopes = face.along @ (face.curvatures * (step.move @ face.along))
        allowed = MARGIN * self._tol * self._scaled.scales * self._scaled.lengths
        is_needed = has_flats or bool((2 * np.abs(slopes) > allowed).any())
        return self._idle_steps > is_needed or self._slow_steps >= CREEPING + SETTLING

    def _guess(self, balance: Balance) -> Step | None:
        """Return the last step's ties and bounds, or at first those of a step with no Hessian."""
        free = self._scaled.free
        if self._sides is None:
            if (step := self._steps.by_qp(None, 0.0, self._model.gaps)) is None:
                return None
            multipliers = np.zeros(step.multipliers.size)
            multipliers[step.ties] = step.multipliers[step.ties]
            return step._replace(multipliers=multipliers)
        multipliers = balance.multipliers * (self._scaled.steepness > 0)
        return Step(
            np.zeros(free.size),
            0.0,
            multipliers,
            np.flatnonzero(multipliers),
            np.sign(self._sides[free]),
        )

    def _step(self, steps: Steps, face: Face, guess: Step, gaps: Array) -> Step | None:
        weight = self._weight
        return steps.on_face(face, guess, weight, gaps) or steps.by_qp(face, weight, gaps)

    def _corrected(self, face: Face, guess: Step, step: Step, trial: Point) -> Point:
        """Return a trial, or the lower end of the step whose model is shifted to be exact there.

        The gaps are shifted, and so are the slopes up the sides of a valley.
        """
        scaled, model = self._scaled, self._model
        gaps = model.gaps_at(trial) + step.move @ scaled.normals
        is_stiff = face.curvatures > STIFF * self._weight
        sides = face.along[:, is_stiff]
        change = scaled.slopes(model.change(scaled.balance, trial.x - model.x)) @ sides
        errors = sides @ np.nan_to_num(change - face.curvatures[is_stiff] * (step.move @ sides))
        other = self._step(self._steps.corrected(errors), face, guess, gaps)
        return trial if other is None else min(trial, self._reach(other), key=lambda p: p.value)

    def _reach(self, step: Step) -> Point:
        """Evaluate a step's end, exactly on its bounds and on its kinks in one variable."""
        model, scaled, (lower, upper) = self._model, self._scaled, self._bounds
        move, sides = scaled.move(step.move), scaled.move(step.sides)
        normals = model.normals(scaled.free)[:, step.ties]
        place, tie = np.nonzero(normals * (np.count_nonzero(normals, axis=0) == 1))
        variables, exact = scaled.free[place], model.gaps[step.ties[tie]] / normals[place, tie]
        is_near = np.abs(exact - move[variables]) <= SNAP * np.abs(move).max()
        move[variables[is_near]] = exact[is_near]
        x = np.select([sides > 0, sides < 0], [upper, lower], (model.x + move).clip(lower, upper))
        return self._run.evaluate(x)
