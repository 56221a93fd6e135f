"""The optimality conditions of the active branch, linearised, and how they respond to the limits.

In z = (x, y), each operator's output follows one arm, and the tied arms, constraints and bounds
that carry a multiplier are *held* at their limits. With their gradients A, and the Lagrangian's
Hessian H, a change dc in the limits moves z and the multipliers w by

    H dz + A' dw = 0,    A dz = dc

(Fiacco, 1976). That is the derivative of the answer if the system has one solution dz, and if it
keeps at its limit every *weak* row: one that lies there with no multiplier. The rows of A may be
dependent, as those of a complementarity are.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Mask, in_size
from branchinfo.certificate import relations
from branchinfo.certificate.local_model import NEAR
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.certificate.ties import decides_all_ties
from branchinfo.encoding.codes import reachable
from branchinfo.encoding.operators import Kind
from branchinfo.linearisation.generic import generic
from branchinfo.subproblems.saddle_point import SaddlePoint

#: A relative slack or multiplier below this is zero, once Newton's step has removed the solver's
#: error. A norm's cone gets no such step, and so the wider margin.
WEAK, WEAK_CONE = 1e-7, 1e-4
#: A variable's slopes count for at least this share of the greatest, or noise would seem strong.
LEAST_SCALE = 1e-6
#: The shift and the regularisation of the scaled system. A smaller curvature counts as none.
REGULARISATION = 1e-10
#: Refinement takes up to this many steps towards the first residual. The second is a solution's.
STEPS, ENOUGH, SOLVED = 10, 1e-12, 1e-7
#: The most factorisations. A second is needed only if a row is all but weak.
ROUNDS = 4


class Response(NamedTuple):
    """Derivatives, with a column for each change. `multipliers` count as `Program.limits` do."""

    x: Array
    fun: Array
    g: Array
    multipliers: Array
    is_differentiable: bool


class ActiveBranch:
    """That of some multipliers which make their point stationary."""

    def __init__(self, multipliers: Multipliers) -> None:
        self._multipliers, model = multipliers, multipliers.model
        self._form = form = model.form.following(_strongest_arms(multipliers))
        self._read_conditions()
        scales = np.append(multipliers.terms, multipliers.through) * form.units
        scales = np.nan_to_num(scales + multipliers.curvatures)
        scales = np.maximum(scales, LEAST_SCALE * scales.max() or 1.0)
        units = np.where(form.units > 0, form.units, 1.0)
        #: In these lengths no curvature is above 1, as in `linearisation.face`.
        self._lengths = lengths = units / np.sqrt(scales)
        self._hessian = sparse.diags(lengths) @ multipliers.hessian @ sparse.diags(lengths)
        self._normals, self._sizes = relations.equilibrated(self._slopes @ sparse.diags(lengths))
        #: What makes a multiplier, and a slack, relative.
        self._per_weight = relations.equilibrated(self._slopes @ sparse.diags(units / scales))[1]
        self._per_slack = 1 / np.maximum(in_size(self._slopes) @ units, np.finfo(float).tiny)
        self._settle()

    def respond(self, lower: Array, upper: Array) -> Response:
        """Return the response to changes in `Program.limits`, with a column for each."""
        form, held, size = self._form, self._held, self._lengths.size
        at = np.flatnonzero(self._limit >= 0)
        own = np.zeros((held.size, lower.shape[1]))
        to_upper = (1 + self._side[at, None]) / 2  # An equality moves by the mean of its sides.
        own[at] = to_upper * upper[self._limit[at]] + (1 - to_upper) * lower[self._limit[at]]
        scaled = own / self._sizes[:, None]
        right = np.vstack([np.zeros((size, own.shape[1])), scaled[held]])
        found, is_solved = self._solved(right)
        move, prices = found[:size], np.zeros_like(lower)
        changes = np.zeros_like(own)
        changes[held] = found[size:] / self._sizes[held, None]
        prices[self._limit[at]] = changes[at]
        strays = np.abs(self._normals[self._weak] @ move - scaled[self._weak])
        stays = (strays <= SOLVED * np.abs(move).max(axis=0)).all()
        dz = move * self._lengths[:, None]
        dg = form.raw.jacobian[form.operators.row_count :] @ dz
        is_smooth = bool(self._is_regular and is_solved and stays)
        return Response(dz[: form.n], -self._weights @ own, dg, prices, is_smooth)

    def _read_conditions(self) -> None:
        """List the outputs' definitions, and then the rows and the bounds that are near a limit.

        Each has `_slopes` in z, an `_excess` over its limit, a multiplier in `_weights`, and the
        `_side` of that limit, which is 0 for an equation.
        """
        multipliers, model, form = self._multipliers, self._multipliers.model, self._form
        operators, n, first = form.operators, form.n, form.operators.row_count
        at_apex = np.pad(multipliers.apex[operators.owner], (0, model.program.lbg.size))
        is_near = np.logical_or(*model.within(NEAR)) | at_apex
        is_near[form.active[form.orientation != 0]] = False
        self._rows = rows = np.flatnonzero(is_near)
        bounded = np.flatnonzero(
            np.minimum(model.room_above, model.room_below) <= NEAR * model.units
        )
        selection = sparse.diags(1.0 * ~multipliers.apex) @ form.branch.selection
        is_arm = np.pad(operators.is_arm, (0, model.program.lbg.size))[rows]
        outputs = n + operators.owner[rows[is_arm]]
        of_outputs = (-np.ones(outputs.size), (np.flatnonzero(is_arm), outputs))
        self._slopes = sparse.vstack(
            [
                selection @ form.raw.jacobian
                - relations.picking(n + np.arange(form.m), form.z.size),
                form.raw.jacobian[rows] + sparse.csr_matrix(of_outputs, (rows.size, form.z.size)),
                relations.picking(bounded, form.z.size),
            ],
            "csr",
        )
        above = np.append(model.above[rows], model.room_above[bounded])
        below = np.append(model.below[rows], model.room_below[bounded])
        side = np.where(above == below, 0.0, np.where(above < below, 1.0, -1.0))
        values = np.nan_to_num(form.point.rows)
        excess = np.where(side > 0, -above, below)
        excess[: rows.size] = np.where(at_apex[rows], values[rows], excess[: rows.size])
        followed = (selection @ values - form.z[n:]) * (operators.kind != Kind.SWITCH)
        self._excess, self._side = np.append(followed, excess), np.pad(side, (form.m, 0))
        weights = multipliers.weights[rows]
        self._weights = np.concatenate([np.zeros(form.m), weights, multipliers.bounds[bounded]])
        limits = np.full(form.m, -1), rows - first, model.program.lbg.size + bounded
        #: By condition: its place in `Program.limits`, which is negative if it has none.
        self._limit = np.concatenate(limits)

    def _settle(self) -> None:
        """Choose the held rows and factorise, until Newton's step on them confirms the choice."""
        side, size = self._side, self._lengths.size
        residual = np.pad(self._multipliers.residual, (0, self._form.m))
        weights, slacks = self._weights, -side * self._excess
        held = (side == 0) | (side * weights * self._per_weight > slacks.clip(0) * self._per_slack)
        for _ in range(ROUNDS):
            self._held = held
            self._system = SaddlePoint(
                self._hessian, self._normals[held], REGULARISATION, REGULARISATION
            )
            slopes = (residual - self._slopes.T @ (self._weights * ~held)) * self._lengths
            right = -np.append(slopes, (self._excess / self._sizes)[held])
            step = self._system.solve(right) if self._system.is_regular else 0 * right
            weights = np.zeros(held.size)
            weights[held] = self._weights[held] + step[size:] / self._sizes[held]
            slacks = -side * (self._excess + self._slopes @ (step[:size] * self._lengths))
            is_strong = side * weights * self._per_weight > WEAK
            held = (side == 0) | is_strong | (~held & (slacks * self._per_slack < -WEAK))
            if np.array_equal(held, self._held):
                break
        self._weights = weights
        self._weak = ~self._held & (slacks * self._per_slack <= WEAK)
        has_walls = False
        if self._weak.any() or self._multipliers.model.walls.size:
            is_live = self._live()
            has_walls = bool(is_live[self._multipliers.model.walls].any())
            own = self._rows[self._rows < self._form.operators.row_count]
            self._weak[self._form.m :][: own.size] &= is_live[self._form.operators.owner[own]]
        pushes = np.pad(generic(1, size).T, ((0, int(self._held.sum())), (0, 0)))
        is_isolated = self._system.is_definite and self._solved(pushes)[1]
        is_settled = np.array_equal(held, self._held) and decides_all_ties(self._multipliers)
        self._is_regular = is_isolated and is_settled and not (has_walls or self._has_weak_cones())

    def _solved(self, right: Array) -> tuple[Array, bool]:
        """Return the solutions for some columns, and whether the system has them."""
        if not (self._system.is_regular and right.size):
            return right * np.nan, self._system.is_regular
        sizes = np.abs(right).max(axis=0)
        sizes[sizes == 0] = 1.0
        found, residual = self._system.refined(right / sizes, 0 * right, ENOUGH, STEPS)
        return found * sizes, residual <= SOLVED

    def _has_weak_cones(self) -> bool:
        """Tell whether a norm at zero is about to leave it."""
        multipliers, form = self._multipliers, self._form
        pulls = form.lengths(multipliers.free[form.norm_rows])
        return bool((multipliers.apex & (pulls >= (1 - WEAK_CONE) * multipliers.adjoints)).any())

    def _live(self) -> Mask:
        """Return the operators that the objective, or a constraint near its limit, depends on."""
        form, operators = self._form, self._form.operators
        in_objective, in_rows, _ = form.encoder.compiled.lifted.uses
        counts = np.append(
            ~operators.is_arm | (form.branch.shares != 0), form.point.constraints * 0
        )
        counts[self._rows] = 1
        uses = (sparse.diags(counts) @ in_rows).tocoo()
        row, output = uses.row[uses.data != 0], uses.col[uses.data != 0]
        is_inner = row < operators.row_count
        direct = in_objective | (np.bincount(output[~is_inner], minlength=form.m) > 0)
        return reachable(direct, operators.owner[row[is_inner]], output[is_inner])


def _strongest_arms(multipliers: Multipliers) -> np.ndarray:
    """Return by operator the arm with the greatest multiplier, which is the last to let go."""
    form = multipliers.model.form
    operators, active = form.operators, form.active.copy()
    strengths = multipliers.weights[: operators.row_count] * form.orientation[operators.owner]
    rows = operators.greatest(strengths, operators.is_arm & (strengths > 0))
    active[operators.owner[rows]] = rows
    return active
