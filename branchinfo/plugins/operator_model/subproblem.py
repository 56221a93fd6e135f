"""Scale the step model into a QP, solve it, and read the step and the multipliers back.

The variables are measured in the expected length of the step, and the cost in the decrease that
such a step would bring. The solver's tolerances are then relative to the step, however short, and
to the objective's scale, whatever that is.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array
from branchinfo.base.patterns import rows_of
from branchinfo.linearisation.constrained_step_model import ConstrainedStepModel
from branchinfo.plugins.operator_model.curvature import Curvature
from branchinfo.program_run import ProgramRun
from branchinfo.subproblems.active_set import Precision, polished
from branchinfo.subproblems.libraries import InteriorPoint
from branchinfo.subproblems.presolve import solve_presolved
from branchinfo.subproblems.sparse_qp import ConeRows, QPSolution, SparseQP

#: Rows and bounds farther than this many expected steps are drawn in, which keeps the data tame.
FAR = 1e4
#: The least scaled proximal weight. Less would let the solver drift along flat directions.
LEAST_WEIGHT = 1e-11
#: With more entries than this in its rows, a QP is worth presolving.
BIG = 20_000
#: `LEAST_WEIGHT` falls with the step's length, down to this length.
SHORT = 1e-3
#: The cost is scaled so that no penalty exceeds the inverse of this.
LEAST_PRICE_SHARE = 1e-4
#: Newton's step is tried if making the Hessian convex cost this share of the predicted decrease,
#: and is taken if it predicts this share of the interior point's.
DAMPED, KEEPS_UP = 0.05, 0.5
#: A correction at a wall is made this much larger, so that what error remains is on its near side.
OVERCORRECTION = 1.5
#: In tolerances of the solver: the trace of a multiplier that an interior point leaves on each unit
#: of slack, and the error in the predicted decrease.
TRACE, NOISE = 1e3, 3
#: Of Newton's step, for a step of size 1. More regularisation would damp its flat directions.
POLISH = Precision(tolerance=1e-9, regularisation=1e-9)


@dataclass(frozen=True)
class SQPStep:
    """A minimiser of the model."""

    subproblem: Subproblem
    dx: Array
    #: The decrease in the merit that the model predicts.
    decrease: float
    #: The solver's error in `decrease`.
    noise: float
    #: The constraints' violations that the model predicts.
    violation: Array
    #: Of the step model's rows, of the model's own rows, and of the bounds on x.
    multipliers: Array
    weights: Array
    bounds: Array
    accurate: bool

    @property
    def step_model(self) -> ConstrainedStepModel:
        """The model that was minimised."""
        return self.subproblem.step_model

    @property
    def relative(self) -> Array:
        """dx in the variables' own units."""
        return self.dx / self.step_model.form.units[: self.dx.size]


class Subproblem:
    """The model with its curvature, proximal weight and penalties, for steps of about `length`."""

    def __init__(
        self,
        run: ProgramRun,
        step_model: ConstrainedStepModel,
        curvature: Curvature,
        weight: float,
        penalties: Array,
        length: float,
        tolerance: float,
        newton: bool = False,
        polish: bool = False,
    ) -> None:
        self._tolerance, self._newton, self._polish = tolerance, newton, polish
        self._run, self.step_model, self.curvature = run, step_model, curvature
        n, wide = run.n, curvature.wide
        units, self._cost = step_model.units(), step_model.cost.copy()
        self._cost[step_model.violation_columns] = penalties
        #: Where the curvature's coordinates lie among the variables.
        self._curved = np.arange(n)
        if wide is not None:
            self._curved = np.r_[self._curved, step_model.size + np.arange(wide.shape[0])]
            units = np.r_[units, abs(wide) @ units[:n]]
            self._cost = np.r_[self._cost, np.zeros(wide.shape[0])]
        proximal = weight / units[:n] ** 2
        # Near feasibility the penalty is no part of the gain, however high its price.
        own, priced = (
            length * np.abs(c * units[: c.size]).max() for c in (step_model.cost, self._cost)
        )
        owed = min((penalties * step_model.violation).max(initial=0.0), priced)
        self._gain = max(own, owed, LEAST_PRICE_SHARE * priced) or weight * length**2
        stiffness = np.pad(proximal, (0, units.size - n))
        stiffness[self._curved] += curvature.convex.diagonal()
        moves = length * units
        self._scale = moves / np.sqrt(np.maximum(stiffness * moves**2 / self._gain, 1.0))
        #: The proximal term, scaled.
        least = LEAST_WEIGHT * min(max(length, SHORT), 1.0)
        self._held = np.maximum(proximal * self._scale[:n] ** 2 / self._gain, least)
        self.qp = self._scaled()

    def solve(self, errors: Array | None = None) -> SQPStep:
        """The minimiser. `errors` are added to the rows' values, for a second-order correction."""
        qp = self.qp if errors is None else self._shifted(errors)
        with self._run.solving_qp():
            solve = partial(
                self._run.state(
                    InteriorPoint, partial(InteriorPoint, self._run.ledger.check_time)
                ).solve,
                tolerance=self._tolerance,
            )
            solution = solve_presolved(qp, solve) if qp.G.nnz > BIG else solve(qp)
        step = self._read(solution, qp, self.curvature.convex)
        damped = self._newton and step.accurate and self._is_damped(step)
        if qp.cones is not None or not (damped or self._polish or not step.accurate):
            return step
        # Newton's method on the active rows is exact, and needs convexity only along them.
        curvature = self.curvature.matrix if self._newton else self.curvature.convex
        v = solution.v
        exact = replace(qp, P=self._hessian(curvature))
        room = np.where(solution.bounds > 0, qp.upper - v, v - qp.lower)
        sides = np.sign(solution.bounds) * (np.abs(solution.bounds) > room)
        active = self.step_model.binding(solution.rows, qp.h - qp.G @ v)
        with self._run.solving_qp():
            newton = polished(exact, active, sides, POLISH)
        if newton is None:
            return step
        better = self._read(newton, exact, curvature)
        keeps_up = better.decrease >= KEEPS_UP * step.decrease - step.noise
        return better if keeps_up or not step.accurate else step

    def _is_damped(self, step: SQPStep) -> bool:
        """Whether making the Hessian convex has cost this step much."""
        curvature, dx = self.curvature, step.dx
        if curvature.is_convex:
            return False
        moves = dx if curvature.wide is None else np.r_[dx, curvature.wide @ dx]
        added = moves @ (curvature.convex @ moves - curvature.matrix @ moves)
        return added > DAMPED * max(step.decrease, step.noise)

    def _scaled(self) -> SparseQP:
        step_model, scale, program = self.step_model, self._scale, self._run.program
        n, size, x = self._run.n, scale.size, step_model.form.x
        row, column, value = step_model.entries()
        value = value * scale[column]
        self._row_scale = np.zeros(step_model.gap.size)
        np.maximum.at(self._row_scale, row, np.abs(value))
        self._row_scale[self._row_scale == 0] = 1.0
        rows = sparse.csc_matrix(
            (value / self._row_scale[row], (row, column)), (step_model.gap.size, size)
        )
        lower, upper = np.full(size, -np.inf), np.full(size, np.inf)
        lower[:n], upper[:n] = program.lbx - x, program.ubx - x
        lower[step_model.violation_columns] = np.where(
            program.lbg < program.ubg, -step_model.violation, -np.inf
        )
        lower, upper = (
            np.where(np.isfinite(b), np.clip(b / scale, -FAR, FAR), b) for b in (lower, upper)
        )
        return SparseQP(
            self._hessian(self.curvature.convex),
            self._cost * scale / self._gain,
            rows,
            np.minimum(step_model.gap / self._row_scale, FAR),
            lower,
            upper,
            self._wide_rows(),
            self._cones(),
        )

    def _hessian(self, curvature: sparse.csr_matrix) -> sparse.csc_matrix:
        scale, n = self._scale, self._run.n
        row = self._curved[rows_of(curvature)]
        column, own = self._curved[curvature.indices], np.arange(n)
        values = np.concatenate(
            [curvature.data * scale[row] * scale[column] / self._gain, self._held]
        )
        places = np.concatenate([row, own]), np.concatenate([column, own])
        return sparse.csc_matrix((values, places), (scale.size, scale.size))

    def _wide_rows(self) -> sparse.csc_matrix | None:
        wide = self.curvature.wide
        if wide is None:
            return None
        count = wide.shape[0]
        size = self.step_model.size
        between = sparse.csr_matrix((count, size - wide.shape[1]))
        rows = sparse.hstack([wide, between, -sparse.identity(count)], format="csc")
        return (sparse.diags(1 / self._scale[size:]) @ rows @ sparse.diags(self._scale)).tocsc()

    def _cones(self) -> ConeRows | None:
        step_model = self.step_model
        if not step_model.cones.size:
            return None
        matrix, offset, self._cone_source, norm = step_model.cone_rows()
        matrix.resize(offset.size, self._scale.size)
        self._cone_scale = self._scale[step_model.column[norm]]
        matrix = sparse.diags(1 / self._cone_scale) @ matrix @ sparse.diags(self._scale)
        return ConeRows(
            matrix.tocsc(), offset / self._cone_scale, np.unique(norm, return_counts=True)[1]
        )

    def _shifted(self, errors: Array) -> SparseQP:
        step_model, cones = self.step_model, self.qp.cones
        errors = np.r_[errors, step_model.tangents @ errors if step_model.norms.size else [], 0.0]
        shift = step_model.side * errors[step_model.row]
        shift[(step_model.target == step_model.root) & (shift > 0)] *= OVERCORRECTION
        if cones is not None:
            cones = replace(
                cones, offset=cones.offset + errors[self._cone_source] / self._cone_scale
            )
        return replace(
            self.qp, h=np.clip((step_model.gap - shift) / self._row_scale, -FAR, FAR), cones=cones
        )

    def _read(self, solution: QPSolution, qp: SparseQP, curvature: sparse.csr_matrix) -> SQPStep:
        step_model, program, n = self.step_model, self._run.program, self._run.n
        v = np.nan_to_num(solution.v)
        moves = v * self._scale
        x = step_model.form.x
        bent = moves[self._curved]
        decrease = -self._cost @ moves - bent @ (curvature @ bent) / 2
        multipliers = np.where(
            solution.rows > TRACE * self._tolerance * np.abs(qp.h - qp.G @ v), solution.rows, 0.0
        )
        multipliers = np.where(
            step_model.reached(multipliers > 0)[step_model.target], multipliers, 0.0
        )
        multipliers *= self._gain / self._row_scale
        room = np.where(solution.bounds > 0, qp.upper - v, v - qp.lower)[:n]
        bounds = np.where(
            np.abs(solution.bounds[:n]) > TRACE * self._tolerance * room, solution.bounds[:n], 0.0
        )
        weights = step_model.weights(multipliers)
        if solution.cones is not None:
            direct = self._cone_source >= 0
            weights[self._cone_source[direct]] -= (solution.cones * self._gain / self._cone_scale)[
                direct
            ]
        return SQPStep(
            self,
            np.clip(x + moves[:n], program.lbx, program.ubx) - x,
            float(decrease),
            NOISE * self._tolerance * self._gain,
            np.maximum(step_model.violation + moves[step_model.violation_columns], 0.0),
            multipliers,
            weights,
            bounds * self._gain / self._scale[:n],
            solution.accurate,
        )
