"""The optimality conditions of the active branch, linearised, and how they respond to the limits.

In z = (x, y), each operator's output follows one arm, and the tied arms, constraints and bounds
that carry a multiplier are *held* at their limits. With their gradients A, and the Lagrangian's
Hessian H, a change dc in the limits moves z and the multipliers w by

    H dz + A' dw = 0,    A dz = dc

(Fiacco, 1976). That is the derivative of the answer if the system has one solution dz, and if it
keeps at its limit every *weak* row: one that lies there with no multiplier. The rows of A may be
dependent, as those of a complementarity are.
"""

from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask, with_entries
from branchinfo.base.patterns import rows_of
from branchinfo.certificate.local_model import NEAR
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.certificate.ties import decides_all_ties
from branchinfo.encoding.codes import reachable
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.encoding.operators import Kind
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.piecewise import TIED
from branchinfo.subproblems.saddle_point import SaddlePoint

#: A relative slack or multiplier below this is zero, once Newton's step has removed the solver's
#: error. A norm's cone gets no such step, and so the wider margin.
WEAK, WEAK_CONE = 1e-7, 1e-4
#: A variable's slopes count for at least this share of the greatest, or noise would seem strong.
LEAST_SCALE = 1e-6
#: The shift and the regularisation of the scaled system. A smaller curvature counts as none.
REGULARISATION = 1e-12
#: Refinement takes up to this many steps towards the first residual. The second is a solution's.
STEPS, ENOUGH, SOLVED = 5, 1e-10, 1e-7
#: The share by which the Hessian's own uncertainty may change a derivative.
STEADY = 1e-2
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
        self._units = units = np.where(form.units > 0, form.units, 1.0)
        #: In these lengths no curvature is above 1, as in `linearisation.face`.
        self._lengths = lengths = units / np.sqrt(scales)
        hessian, slopes = multipliers.hessian, self._slopes
        factors = lengths[rows_of(hessian)] * lengths[hessian.indices]
        self._hessian = with_entries(hessian, hessian.data * factors)
        row = rows_of(slopes)

        def largest(by_column: Array) -> Array:
            sizes = np.zeros(slopes.shape[0])
            np.maximum.at(sizes, row, np.abs(slopes.data) * by_column[slopes.indices])
            return np.where(sizes > 0, sizes, 1.0)

        self._sizes = largest(lengths)
        self._normals = with_entries(
            slopes, slopes.data * lengths[slopes.indices] / self._sizes[row]
        )
        #: What makes a multiplier, and a slack, relative.
        self._per_weight, self._per_slack = largest(units / scales), 1 / largest(units)
        self._settle(1 / (self._per_slack * scales.max()))

    def respond(self, lower: Array, upper: Array) -> Response:
        """Return the response to changes in `Program.limits`, with a column for each."""
        form, held, size = self._form, self._held, self._lengths.size
        at = np.flatnonzero(self._limit >= 0)
        own = np.zeros((held.size, lower.shape[1]))
        to_upper = (1 + self._side[at, None]) / 2  # An equality moves by the mean of its sides.
        own[at] = to_upper * upper[self._limit[at]] + (1 - to_upper) * lower[self._limit[at]]
        scaled = own / self._sizes[:, None]
        right = np.vstack([np.zeros((size, own.shape[1])), scaled[held]])
        # Only an isolated minimum withstands a push in general position.
        push = np.pad(generic(1, size)[0], (0, len(right) - size))
        found, is_solved = self._solved(np.column_stack([right, push]))
        found = found[:, :-1]
        move, prices = found[:size], np.zeros_like(lower)
        changes = np.zeros_like(own)
        changes[held] = found[size:] / self._sizes[held, None]
        prices[self._limit[at]] = changes[at]
        strays = np.abs(self._normals[self._weak] @ move - scaled[self._weak])
        stays = (strays <= SOLVED * np.abs(move).max(axis=0)).all()
        dz = move * self._lengths[:, None]
        dg = form.raw.jacobian[form.operators.row_count :] @ dz
        is_smooth = bool(self._is_regular and is_solved and stays)
        is_smooth = is_smooth and self._has_steady_curvature(move @ generic(1, move.shape[1])[0])
        return Response(dz[: form.n], -self._weights @ own, dg, prices, is_smooth)

    def _read_conditions(self) -> None:
        """List the outputs' definitions, and then the rows and the bounds that are near a limit.

        Each has `_slopes` in z, an `_excess` over its limit, a multiplier in `_weights`, and the
        `_side` of that limit, which is 0 for an equation.
        """
        multipliers, model, form = self._multipliers, self._multipliers.model, self._form
        operators, n, first = form.operators, form.n, form.operators.row_count
        m = model.program.lbg.size
        at_apex = np.pad(multipliers.apex[operators.owner], (0, m))
        is_near = np.logical_or(*model.within(NEAR)) | at_apex
        is_near[form.active[form.orientation != 0]] = False
        self._rows = rows = np.flatnonzero(is_near)
        bounded = np.flatnonzero(
            np.minimum(model.room_above, model.room_below) <= NEAR * model.units
        )
        # Each condition is a combination of rows, less its own entry of z.
        shares = form.branch.shares * ~at_apex[:first]
        used, count = np.flatnonzero(shares), form.m + rows.size + bounded.size
        places = (
            np.append(operators.owner[used], form.m + np.arange(rows.size)),
            np.append(used, rows),
        )
        entries = np.append(shares[used], np.ones(rows.size))
        combination = sparse.csr_matrix((entries, places), (count, is_near.size))
        arms = np.flatnonzero(np.pad(operators.is_arm, (0, m))[rows])
        places = (
            np.r_[np.arange(form.m), form.m + arms, np.arange(count - bounded.size, count)],
            np.r_[n + np.arange(form.m), n + operators.owner[rows[arms]], bounded],
        )
        entries = np.repeat([-1.0, 1.0], [form.m + arms.size, bounded.size])
        own = sparse.csr_matrix((entries, places), (count, form.z.size))
        self._slopes = combination @ form.raw.jacobian + own
        #: By condition: its place in `Program.limits`, which is negative if it has none.
        self._limit = np.concatenate([np.full(form.m, -1), rows - first, m + bounded])
        above = np.r_[np.zeros(form.m), model.above[rows], model.room_above[bounded]]
        below = np.r_[np.zeros(form.m), model.below[rows], model.room_below[bounded]]
        self._side = 1.0 * (above < below) - (above > below)
        self._excess = combination @ np.nan_to_num(form.point.rows) + own @ form.z
        self._excess[: form.m] *= operators.kind != Kind.SWITCH
        at = np.flatnonzero(self._limit >= 0)
        self._excess[at] -= np.array(model.program.limits)[
            1 * (self._side[at] > 0), self._limit[at]
        ]
        weights = multipliers.weights[rows]
        self._weights = np.concatenate([np.zeros(form.m), weights, multipliers.bounds[bounded]])

    def _settle(self, worth: Array) -> None:
        """Choose the held rows and factorise, until Newton's step on them confirms the choice.

        At first, a row is held if its multiplier times its `worth` exceeds its relative slack.
        """
        side, size = self._side, self._lengths.size
        residual = np.pad(self._multipliers.residual, (0, self._form.m))
        weights, slacks = self._weights, -side * self._excess
        held = (side == 0) | (side * weights * worth > slacks.clip(WEAK**2) * self._per_slack)
        for _ in range(ROUNDS):
            self._held = held
            self._system = SaddlePoint(
                self._hessian, self._normals[held], REGULARISATION, REGULARISATION, pivots=True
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
        # Where kinks coincide, only a small correction means the same for each of them.
        moved = (np.abs(weights - self._weights) * self._per_weight).max()
        is_reliable = moved <= NEAR or not self._form.eliminated[self._form.orientation != 0].any()
        is_reliable &= bool((np.abs(step[:size]) * self._lengths <= NEAR * self._units).all())
        self._weights = weights
        self._weak = ~self._held & (slacks * self._per_slack <= WEAK)
        self._newton = step[: self._form.n] * self._lengths[: self._form.n]
        switches, has_walls = self._tied_switches(), False
        if self._weak.any() or switches.size:
            is_live = self._live()
            has_walls = bool(is_live[switches].any())
            own = self._rows[self._rows < self._form.operators.row_count]
            self._weak[self._form.m :][: own.size] &= is_live[self._form.operators.owner[own]]
        is_settled = np.array_equal(held, self._held) and decides_all_ties(self._multipliers)
        self._is_regular = is_settled and is_reliable and not (has_walls or self._has_weak_cones())

    def _solved(self, right: Array) -> tuple[Array, bool]:
        """Return the solutions for some columns, and whether the system has them."""
        if not self._system.is_regular:
            return right * np.nan, False
        sizes = np.abs(right).max(axis=0)
        sizes[sizes == 0] = 1.0
        found, residual = self._system.refined(right / sizes, None, ENOUGH, STEPS)
        return found * sizes, residual <= SOLVED

    def _tied_switches(self) -> Indices:
        """Return those that make no hinge. Even where arms join smoothly, the curvature jumps."""
        form, operators = self._form, self._form.operators
        tied = np.flatnonzero(operators.kind == Kind.SWITCH)
        tied = tied[form.close_ties()[operators.row(tied, 0)]] if tied.size else tied
        if (hinges := form.hinges) is not None:
            is_kink = form.orientation[hinges.selects] != 0
            tied = np.setdiff1d(tied, np.setdiff1d(hinges.switches, hinges.switches[~is_kink]))
        return np.union1d(tied, self._multipliers.model.walls)

    def _has_steady_curvature(self, move: Array) -> bool:
        """Tell whether a scaled response would be the same with the Hessian of a point beside x.

        It would not where the curvature vanishes at the answer, as that of x**4 does.
        """
        multipliers, model, form = self._multipliers, self._multipliers.model, self._form
        if multipliers.exact_hessian is None or not multipliers.exact_hessian.nnz:
            return True
        beside = model.evaluate(model.x + self._newton + TIED * model.units * generic(1, form.n)[0])
        other, dz = (
            form.encoder.hessian(cast("GraphPoint", beside), multipliers.raw_weights),
            move * self._lengths,
        )
        assert other is not None
        change = np.nan_to_num(abs(other - multipliers.exact_hessian) @ np.abs(dz))
        change *= self._lengths * generic(1, move.size)[0]
        change[form.n :] *= form.operators.kind != Kind.SWITCH
        error = self._system.solve(np.pad(change, (0, int(self._held.sum()))))[: move.size]
        own = slice(form.n)
        sizes = np.abs(np.array([error, move])[:, own] * (self._lengths / self._units)[own])
        return bool(sizes[0].max() <= STEADY * sizes[1].max())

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


def _strongest_arms(multipliers: Multipliers) -> Indices:
    """Return by operator the tied arm with the greatest multiplier, which is the last to let go."""
    model, form = multipliers.model, multipliers.model.form
    operators, active = form.operators, form.active.copy()
    arms = slice(operators.row_count)
    strengths = multipliers.weights[arms] * form.orientation[operators.owner]
    scales, slacks = model.row_scales[arms], np.minimum(model.above, model.below)[arms]
    # An interior point leaves a trace of a multiplier on arms that are only near.
    is_tied = strengths * scales**2 > slacks * (multipliers.terms * model.units).max()
    rows = operators.greatest(strengths, operators.is_arm & is_tied)
    active[operators.owner[rows]] = rows
    return active
