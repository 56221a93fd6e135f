"""The certificate's own convex program, for multipliers and for a direction of descent.

It is a step of sequential quadratic programming in dz = (dx, dy):

    minimise g'dz + dz'B dz / 2 subject to the linearised rows, the bounds and a box,

where g is the objective's gradient, and B is a diagonal or the convexified Hessian. How an operator
enters depends on the sides on which the model uses it (`relations.positions`).

- In a convex position, a maximum y gets its epigraph a_k <= y, and a norm near zero
  gets a second-order cone. That covers all of its branches.
- In a concave position, y equals the active arm, and the others are dropped. For a
  maximum, that underestimates y, and so overestimates the objective.
- If both sides are used, y equals the active arm, and the others must not overtake that. In a
  relaxed model it gets its epigraph instead.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.certificate import relations
from branchinfo.certificate.basis import Basis
from branchinfo.certificate.local_model import NEAR, LocalModel
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.subproblems.convexify import convexified
from branchinfo.subproblems.libraries import InteriorPoint
from branchinfo.subproblems.presolve import solve_presolved
from branchinfo.subproblems.sparse_qp import ConeRows, QPSolution, SparseQP

#: The interior-point solver's tolerance, relative to the largest term of the cost.
ACCURACY = 1e-11
#: Keeps a step from drifting along flat directions, in the same scale.
LEAST_WEIGHT = 1e-10
#: The proximal weight of a variable with no slope of its own, beside that of the steepest.
IDLE_WEIGHT = 1e-3
#: The expected relative length of a step that only finds multipliers; and the value to which scaled
#: slacks and bounds are clipped, so that distant ones do not spoil the solver's accuracy.
SHORT, FAR = 1e-4, 1e4
#: The solver's error is relative to the largest term. It stays well below the gap's allowance if no
#: term changes by more than this many times the `value_scale`.
RESOLVED = 1e3


class ModelMinimiser(NamedTuple):
    """A minimiser `dx` of the local model, the `decrease` that it predicts, and its multipliers."""

    dx: Array
    decrease: float
    weights: Array


def proximal_step(estimate: Multipliers) -> ModelMinimiser:
    """The step whose multipliers have the least backward error, in a least-squares sense.

    B is diag((t_k + b_k) / u_k), in the symbols of `backward_error`, with t and b from an
    `estimate`. The dual of that program minimises C + sum_k r_k^2 u_k / (2 (t_k + b_k)).
    """
    model = estimate.model
    scales = (estimate.terms + model.bending(estimate.weights)) * model.units
    scales = np.maximum(scales, IDLE_WEIGHT * (scales.max() or 1.0))
    metric = sparse.diags(np.pad(scales / model.units**2, (0, model.form.m)), format="csr")
    program = _Program(model, metric, sparse.diags(SHORT * model.units), model.within(NEAR))
    return program.solve(scales.max() * SHORT, np.inf)


def newton_step(multipliers: Multipliers, lengths: Array | float) -> ModelMinimiser:
    """The least point of the quadratic model in the trust region |dx_k| <= lengths_k u_k."""
    model = multipliers.model
    moves = sparse.diags(lengths * model.units)
    program = _Program(model, multipliers.hessian, moves, model.within(np.max(lengths)))
    return program.solve(0.0, 1.0)


def resolved_lengths(multipliers: Multipliers) -> Array:
    """By variable: the longest relative move, up to 1, with which a small gain is still seen."""
    most = RESOLVED * multipliers.duality.value_scale
    terms = multipliers.terms * multipliers.model.units
    return most / np.maximum(terms, most) if most else np.ones(terms.size)


def orthogonal_steps(multipliers: Multipliers, basis: Basis) -> Iterator[ModelMinimiser]:
    """Newton steps in a box along a basis: as long as x itself, and if that is far, a short one.

    The short one changes the objective's terms by about its value, so that a small gain is seen.
    """
    yield _orthogonal_step(multipliers, basis.stretched(basis.extent))
    if basis.extent > RESOLVED:
        yield _orthogonal_step(multipliers, basis)


def _orthogonal_step(multipliers: Multipliers, basis: Basis) -> ModelMinimiser:
    """Variables outside the basis move by up to a unit."""
    model, columns = multipliers.model, basis.columns
    others = np.setdiff1d(np.arange(model.n), columns)
    moves = sparse.hstack(
        [
            relations.picking(columns, model.n).T
            @ sparse.csr_matrix(np.c_[basis.directions, basis.idle]),
            relations.picking(others, model.n).T @ sparse.diags(model.units[others]),
        ]
    )
    inside = np.zeros(model.form.z.size)
    inside[columns] = 1.0
    hessian = multipliers.hessian
    hessian = hessian - sparse.diags(inside) @ hessian @ sparse.diags(inside)
    limited = np.isfinite(model.above), np.isfinite(model.below)
    return _Program(model, hessian, moves, limited, basis.curvature).solve(0.0, 1.0)


class _Program:
    """The program in scaled variables v: dx = moves @ v[:k], and then the outputs that matter.

    `limited` says which rows' limits above and below to keep, and `block` adds to the Hessian in v.
    """

    def __init__(
        self,
        model: LocalModel,
        hessian: sparse.csr_matrix,
        moves: sparse.spmatrix,
        limited: tuple[Mask, Mask],
        block: Array | None = None,
    ) -> None:
        self._model, self._moves, form = model, moves.tocsr(), model.form
        self._classify(hessian, *limited)
        direct = abs(form.jacobian[:, : form.n] @ self._moves) @ np.ones(moves.shape[1])
        self._units = form.propagated(direct)[0]
        outputs = sparse.diags(self._units, format="csr", shape=(form.m, form.m))[:, self._needed]
        self._scaling = sparse.block_diag([self._moves, outputs], format="csr")
        self._cost = self._scaling.T @ form.gradient
        self._hessian = (self._scaling.T @ hessian @ self._scaling).tocsr()
        if block is not None:
            added = sparse.csr_matrix(block)
            added.resize(self._hessian.shape)
            self._hessian += added

    def solve(self, gain: float, radius: float) -> ModelMinimiser:
        """Solve within a box of this `radius` in v[:k], for a decrease that may be about `gain`."""
        model, size = self._model, self._cost.size
        k = self._moves.shape[1]
        hessian = convexified(self._hessian)
        gain = max(gain, np.abs(self._cost).max()) or abs(hessian).max() or 1.0
        # A variable with much curvature moves little, and is measured in that move.
        shrink = 1 / np.sqrt(np.maximum(hessian.diagonal() / gain, 1.0))
        scaling = self._scaling @ sparse.diags(shrink)
        hessian = sparse.diags(shrink) @ hessian @ sparse.diags(shrink / gain)
        hessian += sparse.diags(LEAST_WEIGHT * (np.arange(size) < k))
        rows, slacks, lower, upper = self._inequalities(radius)
        lower, upper = (
            np.where(np.isfinite(b), np.clip(b / shrink, -FAR, FAR), b) for b in (lower, upper)
        )
        rows, row_scales = relations.equilibrated(rows @ scaling)
        equalities, equality_scales = relations.equilibrated(self._equalities() @ scaling)
        cones = self._cones(scaling)
        qp = SparseQP(
            hessian.tocsc(),
            self._cost * shrink / gain,
            rows.tocsc(),
            np.minimum(slacks / row_scales, FAR),
            lower,
            upper,
            equalities.tocsc() if equalities.shape[0] else None,
            cones,
        )
        with model.ledger.solving_qp():
            solution = solve_presolved(
                qp, lambda small: InteriorPoint(model.ledger.check_time).solve(small, ACCURACY)
            )
        v = np.nan_to_num(solution.v)
        decrease = -gain * float(qp.c @ v + v @ (qp.P @ v) / 2)
        weights = gain * self._weights(solution, row_scales, equality_scales)
        return ModelMinimiser((scaling @ v)[: model.n], decrease, weights)

    def _classify(self, hessian: sparse.csr_matrix, above: Mask, below: Mask) -> None:
        """Decide how each operator and each row enters."""
        model, form = self._model, self._model.form
        operators, owner = form.operators, form.operators.owner
        near_zero, at_zero = model.norms_within(NEAR), model.norms_within(model.tol)
        found = relations.positions(form, above, below, near_zero)
        convex, concave = found.sides(form.orientation + near_zero)
        # These get an epigraph or a cone. Any other norm at zero is `pinned` there or to a ray, and
        # the remaining outputs, the followers, equal their active arms.
        free = convex & (~concave | model.is_relaxed) & ((form.orientation != 0) | near_zero)
        curved = np.zeros(form.z.size, dtype=bool)
        curved[hessian.indices[hessian.data != 0]] = True
        needed = relations.with_inputs(form, found.used | curved[form.n :])
        self._needed = np.flatnonzero(needed)
        self._in_cones, pinned = free & near_zero, found.used & at_zero & ~free
        self._tangent_planes = pinned & ~convex & (form.lengths(model.tangents) > 0)
        self._followers = np.flatnonzero(needed & ~free & ~pinned)
        #: The rows of the norms that stay at zero, or on one ray from it.
        self._pinned = (pinned & ~self._tangent_planes)[owner[form.norm_rows]]
        self._rays = np.flatnonzero(pinned & ~self._tangent_planes)

        kept = np.ones(above.size, dtype=bool)
        kept[: owner.size] = ~operators.is_arm | convex[owner]
        kept[form.active[~free & (form.orientation != 0)]] = False
        both = kept & (model.above == 0) & (model.below == 0)
        self._fixed = np.flatnonzero(both)
        self._above, self._below = (np.flatnonzero(kept & side & ~both) for side in (above, below))

    def _inequalities(self, radius: float) -> tuple[sparse.csr_matrix, Array, Array, Array]:
        """rows @ dz <= slacks, and the bounds on v."""
        model, form, moves = self._model, self._model.form, self._moves
        k = moves.shape[1]
        lower, upper = np.full((2, self._cost.size), [[-np.inf], [np.inf]])
        if model.is_relaxed:  # An output that is used on its concave side would have no limit.
            lower[k:], upper[k:] = -FAR, FAR
        lower[:k], upper[:k] = -radius, radius
        rays = k + np.searchsorted(self._needed, self._rays)
        lower[rays] = 0.0
        upper[rays[form.lengths(model.tangents)[self._rays] == 0]] = 0.0
        # The bounds of a variable that moves alone stay bounds. The others become rows.
        alone = np.flatnonzero(np.diff(moves.indptr) == 1)
        own, lengths = moves.indices[moves.indptr[alone]], moves.data[moves.indptr[alone]]
        ends = np.sort([-model.room_below[alone] / lengths, model.room_above[alone] / lengths], 0)
        np.maximum.at(lower, own, ends[0])
        np.minimum.at(upper, own, ends[1])
        mixed = np.diff(moves.indptr) > 1
        capped, floored = (
            np.flatnonzero(mixed & np.isfinite(room))
            for room in (model.room_above, model.room_below)
        )
        parts = [
            (relations.excess(form, self._above), model.above[self._above]),
            (-relations.excess(form, self._below), model.below[self._below]),
            (relations.picking(capped, form.z.size), model.room_above[capped]),
            (-relations.picking(floored, form.z.size), model.room_below[floored]),
        ]
        rows, slacks = zip(*parts, strict=True)
        return sparse.vstack(rows, "csr"), np.concatenate(slacks), lower, upper

    def _equalities(self) -> sparse.csr_matrix:
        """Rows whose product with dz is zero. Those whose multipliers are read come first."""
        model, form = self._model, self._model.form
        pinned = relations.excess(form, form.norm_rows[self._pinned], model.tangents[self._pinned])
        following = relations.following(form, self._followers)
        # A norm in a concave position lies above its tangent, on the ray or off it.
        norms = np.flatnonzero(self._tangent_planes)
        planes = relations.along_tangents(form, norms, model.tangents)
        return sparse.vstack(
            [relations.excess(form, self._fixed), pinned, following, planes], "csr"
        )

    def _cones(self, scaling: sparse.csr_matrix) -> ConeRows | None:
        """|r + dr| <= y + dy for each norm y = |r| that gets a cone. The *head* of a cone is y."""
        form = self._model.form
        norms = np.flatnonzero(self._in_cones)
        if not norms.size:
            return None
        rows = form.norm_rows[self._in_cones[form.operators.owner[form.norm_rows]]]
        owner = np.r_[norms, form.operators.owner[rows]]
        order = np.argsort(owner, kind="stable")
        heads = relations.picking(form.n + norms, form.z.size)
        matrix = sparse.vstack([heads, form.jacobian[rows]], "csr")[order] @ scaling
        #: The row of each entry of the cones, or -1 for a norm itself, and its scale.
        self._cone_rows: Indices = np.r_[np.full(norms.size, -1), rows][order]
        self._cone_scales = self._units[owner[order]]
        offset = np.r_[form.point.y[norms], form.point.rows[rows]][order] / self._cone_scales
        matrix = sparse.diags(1 / self._cone_scales) @ matrix
        return ConeRows(matrix.tocsc(), offset, 1 + form.operators.width[norms])

    def _weights(self, solution: QPSolution, row_scales: Array, equality_scales: Array) -> Array:
        """The multipliers of the model's rows, before the cost's scale."""
        form = self._model.form
        weights = np.zeros(self._model.above.size)
        of_rows = solution.rows / row_scales
        count = self._above.size
        weights[self._above] += of_rows[:count]
        weights[self._below] -= of_rows[count : count + self._below.size]
        held = np.r_[self._fixed, form.norm_rows[self._pinned]]
        if held.size and solution.equalities is not None:
            weights[held] = (solution.equalities / equality_scales)[: held.size]
        if solution.cones is not None:
            direct = self._cone_rows >= 0
            weights[self._cone_rows[direct]] = -(solution.cones / self._cone_scales)[direct]
        return weights
