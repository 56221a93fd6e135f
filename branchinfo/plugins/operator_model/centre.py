"""An iterate with all that its subproblems share: derivatives, curvature, scales and merit."""

from __future__ import annotations

import functools

import numpy as np

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.encoder import Point
from branchinfo.encoding.operators import Kind
from branchinfo.linearisation.constrained_step_model import ConstrainedStepModel, Shape
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.linearisation.step_model import NONE
from branchinfo.plugins.operator_model.curvature import Curvatures
from branchinfo.plugins.operator_model.penalty import Prices
from branchinfo.plugins.operator_model.subproblem import SQPStep, Subproblem
from branchinfo.plugins.operator_model.units import Units
from branchinfo.program_run import ProgramRun

#: Subproblems get the rough tolerance while steps are not yet short and the gain is clear.
SHORT, ROUGH, FINE = 1e-2, 1e-6, 1e-9
#: A gain is clear if it is this many times the solver's error, or the error of rounding.
CLEAR = 10
#: The relative error of a value, and the share of the value that is not worth an iteration.
VALUE_ERROR, NEGLIGIBLE = 1e-15, 1e-11
#: A weight of this share of the slope lets the variables move by many times their size.
USUAL_WEIGHT = 0.01
#: A 2-norm gets a cone if this many expected steps could take it to zero.
CONE_RANGE = 100
#: A step stays this share of its length inside a wall, and at least this relative distance.
WALL_MARGIN, LEAST_MARGIN = 1e-8, 1e-14
#: A step this many times longer than expected was solved for at the wrong scale.
MISJUDGED = 1e3


class Centre:
    """`weights` are estimates of the rows' multipliers."""

    def __init__(
        self,
        run: ProgramRun,
        form: Piecewise,
        weights: Array,
        curvatures: Curvatures,
        penalty: Prices,
        units: Units,
    ) -> None:
        self.run, self.form, self.point, self.penalty = run, form, form.point, penalty
        self._weights, self._curvatures, self._cones = weights, curvatures, NONE
        self._curvature = curvatures.at(form, weights, NONE)
        # The objective's own slopes: the arms' multipliers would include the constraints' share.
        own = np.abs(form.branch_weights() if run.program.lbg.size else weights)
        slopes = (np.abs(form.gradient) + form.transposes[1] @ own)[: form.n]
        bends = np.abs(self._curvature.matrix.diagonal()[: form.n])
        form.measure_in(units.floors(self.point, slopes, bends))
        slopes *= form.units[: form.n]
        size = abs(self.point.value)
        #: The largest change in the objective that a unit move of one variable makes.
        self.slope = float(
            slopes.max() or np.abs(form.gradient * form.units).max() or bends.max() or size or 1.0
        )
        violation = run.program.violations(self.point)
        penalty.refresh(form, violation, self.slope)
        #: The size of each constraint's terms.
        self.constraint_sizes = form.reach[form.operators.row_count :] + violation
        self.constraint_sizes += np.abs(self.point.constraints)
        #: How much the objective can change when all variables make a unit move.
        self.total_slope = float(slopes.sum())

    @property
    def rounding(self) -> float:
        """The error in the merit."""
        penalty = float(self.penalty.weights @ self.constraint_sizes)
        return VALUE_ERROR * (abs(self.point.value) + self.total_slope + penalty)

    @property
    def negligible(self) -> float:
        """The least decrease that is worth an iteration."""
        return NEGLIGIBLE * abs(self.point.value) + CLEAR * self.rounding

    @property
    def usual_weight(self) -> float:
        """A proximal weight that hardly holds a step back."""
        return USUAL_WEIGHT * self.slope

    def merit(self, point: Point) -> float:
        """The objective plus the penalty."""
        return point.value + self.penalty.of(self.run.program.violations(point))

    def evaluate(self, x: Array) -> Point:
        """Evaluate at the nearest point within the bounds."""
        return self.run.evaluate(np.clip(x, self.run.program.lbx, self.run.program.ubx))

    def shape(self, walls: Indices, length: float) -> Shape:
        """How to model the objective for a step of about this relative length."""
        form = self.form
        cones = np.flatnonzero(form.operators.kind == Kind.NORM)
        cones = cones[form.point.y[cones] <= CONE_RANGE * length * form.units[form.n + cones]]
        walls = walls[(form.point.arms[walls] < 2) & form.usable[form.operators.row(walls, 0)]]
        sides, hinges = form.operators.orientation, form.hinges
        if (
            hinges is not None
        ):  # An if_else whose arms meet is a maximum or a minimum, unless walled.
            sides = sides.copy()
            sides[hinges.selects] = hinges.sides * (hinges.rough & ~np.isin(hinges.switches, walls))
        return Shape(
            sides, form.active, cones, walls, margin=max(WALL_MARGIN * length, LEAST_MARGIN)
        )

    def solve(
        self,
        shape: Shape,
        weight: float,
        length: float,
        newton: bool = False,
        polish: bool = False,
    ) -> SQPStep:
        """Minimise the model.

        `newton` allows a step with the true Hessian where it is not convex, and `polish` asks for
        more than an interior point's accuracy.
        """
        run = self.run
        if not np.array_equal(self._cones, shape.cones):
            self._cones = shape.cones
            self._curvature = self._curvatures.at(self.form, self._weights, shape.cones)
        step_model = ConstrainedStepModel(self.form, shape, run.program)
        model = functools.partial(
            Subproblem, run, step_model, self._curvature, weight, self.penalty.weights
        )
        if length > SHORT:
            step = model(length, ROUGH, newton).solve()
            if step.accurate and step.decrease > CLEAR * step.noise + self.negligible:
                return step
            length = SHORT / CLEAR if step.accurate else length
        while True:
            step = model(length, FINE, newton, polish).solve()
            if (
                length >= 1
                or np.abs(step.relative).max() < (MISJUDGED if step.accurate else 1) * length
            ):
                return step
            length = min(MISJUDGED * length, 1.0)
