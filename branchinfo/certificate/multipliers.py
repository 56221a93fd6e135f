"""Check multipliers, wherever they come from. This takes a few products and no subproblem.

Only those of the constraints, the walls and the arms not taken are read, and only where their sign
is right and their row is near its limit. Those of the active arms follow by the chain rule, and
those of the bounds from what is left. So any vector at all gives a valid Lagrangian.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from branchinfo.arrays import Array, Mask, with_entries
from branchinfo.certificate.local_model import NEAR, LocalModel
from branchinfo.linearisation.branch import Branch
from branchinfo.linearisation.hessian import with_norms
from branchinfo.subproblems.negative_curvature import is_clearly_semidefinite

EPSILON = float(np.finfo(float).eps)
#: The residual's scale is at most this many times the objective's own, as opposite constraints
#: can carry multipliers of any size.
CAP = 10.0
#: What multipliers contribute to an entry is noise below this share of the largest entry's terms.
NOISE = 1e-9
#: A value is judged to be zero beside a move by x's own size, or by this if that is more.
LEAST_MOVE = 1e-4
#: An error this far within the tolerance is not improved on, as any other test would pass too.
MARGIN = 0.1


class Multipliers:
    """`weights`, one for each row. `step` is a move that curvature may balance the residual with."""

    def __init__(
        self, model: LocalModel, hint: Array | None = None, step: Array | None = None
    ) -> None:
        self.model, self.step = model, step
        form, n = model.form, model.n
        operators, transpose = form.operators, form.transposes[0]
        hint = np.zeros(model.above.size) if hint is None else np.where(np.isfinite(hint), hint, 0)
        near_above, near_below = model.within(NEAR)
        #: The multipliers that were read.
        self.free = free = np.where(np.where(hint > 0, near_above, near_below), hint, 0.0)
        free[form.active[form.orientation != 0]] = 0.0
        used = np.flatnonzero(free)
        #: The complementarity error: what the multipliers take to be tight, and is not.
        self.gap = float(np.abs(free[used]) @ np.where(free > 0, model.above, model.below)[used])
        #: The norms that count as zero. Their rows' multipliers are read too.
        self.apex, self.branch = self._at_apex(hint)
        partial = form.gradient + transpose @ free
        partial[n:] -= np.bincount(
            operators.owner, free[: operators.row_count] * operators.is_arm, form.m
        )
        #: By operator: its active arm's multiplier, or for a norm the Lagrangian's slope in it.
        self.adjoints = self.branch.adjoints(partial)
        self.weights = free + self.branch.weights(self.adjoints)
        if self.apex.any():
            rows = form.norm_rows
            along = np.bincount(operators.owner[rows], (free * form.point.rows)[rows], form.m)
            self.gap += float(np.abs(self.adjoints * form.point.y - along)[self.apex].sum())
        #: The Lagrangian's gradient in x, without the bounds.
        self.slope = (form.gradient + transpose @ self.weights)[:n]
        self.bounds = -self.slope * (self._room(self.slope) <= NEAR * model.units)
        self.residual = self.slope + self.bounds

    @cached_property
    def error(self) -> float:
        """The backward error on the active branch: the greater of the residual's and the gap's."""
        return self._least_error(0.0)

    def error_with(
        self, bending: Array | float, own_bending: Array | float, spill: Array | float = 0.0
    ) -> float:
        """The same, given how the Lagrangian's gradient and the objective's change in a unit move."""
        model, units = self.model, self.model.units
        scales = (self.terms + bending) * units
        total = scales.sum()
        if model.program.lbg.size or model.walls.size:
            cap = CAP * (model.objective_terms.sum() + np.sum(own_bending * units))
            scales, total = np.minimum(scales, cap), min(total, cap)
        noise = np.minimum(NOISE * scales.max(), 2 * (self._contributed + spill) * units)
        excess = (np.abs(self.residual) + spill + EPSILON * self.terms) * units - noise
        held = np.flatnonzero(self.bounds)
        gap = self.gap + np.abs(self.bounds[held]) @ self._room(self.slope)[held]
        errors, scales = np.append(excess, gap), np.append(scales, total)
        errors, scales = errors[errors > 0], scales[errors > 0]
        return float((errors / np.maximum(scales, errors)).max(initial=0.0))

    @cached_property
    def undecided(self) -> Mask:
        """The tied operators whose multipliers do not have the convex sign.

        If there are none, the Lagrangian lies below every branch, and one test serves them all.
        """
        model, form = self.model, self.model.form
        operators = form.operators
        shortfall = -form.orientation * self.adjoints
        if self.apex.any():
            lengths = form.lengths(self.free[form.norm_rows])
            shortfall[self.apex] = (lengths - self.adjoints)[self.apex]
        if not (shortfall > 0).any():
            return shortfall > 0
        tied = self.tight[: operators.row_count] & operators.is_arm
        shortfall *= (shortfall > 0) & (
            (np.bincount(operators.owner, tied, form.m) > 1) | self.apex
        )
        if not shortfall.any():
            return shortfall > 0
        # The slope that wrong signs could hide. Within the tolerance, they are only noise.
        tied |= self.apex[operators.owner]
        hidden = self._in_x(
            shortfall[operators.owner] * tied, np.maximum(np.abs(self.branch.shares), tied)
        )
        return (shortfall > 0) & (self._least_error(hidden) > model.tol)

    @cached_property
    def tight(self) -> Mask:
        """The rows that are taken to be at their limit: the tied ones, and all that carry weight."""
        model, form = self.model, self.model.form
        tight = np.logical_or(*model.within(model.tol))
        # Where terms cancel, a relative distance of `tol` can be a long way in value.
        arms = np.flatnonzero(tight[: form.operators.row_count] & form.operators.is_arm)
        worth = (
            np.minimum(model.above, model.below)[arms] * self.through[form.operators.owner[arms]]
        )
        tight[arms] = worth <= self.allowance / MARGIN
        tight[form.active[(form.orientation != 0) & ~form.eliminated]] = True
        return tight | (self.free != 0)

    @cached_property
    def through(self) -> Array:
        """By operator: the sum of the sizes of the terms that make up its total multiplier."""
        form = self.model.form
        row, output, value = form.in_outputs
        sizes = np.bincount(output, np.abs(value * self.weights[row]), form.m)
        return np.abs(form.gradient[form.n :]) + sizes

    @cached_property
    def terms(self) -> Array:
        """By variable: the sum of the sizes of the terms that cancel in the residual."""
        model, form = self.model, self.model.form
        operators, sizes = form.operators, np.abs(self.weights)
        owner, first = operators.owner, operators.row_count
        tied = np.logical_or(*model.within(model.tol))[:first] & operators.is_arm
        counts = np.maximum(np.bincount(owner, tied, form.m), 1)[owner]
        shares = np.where(tied, 1 / counts, np.abs(self.branch.shares) * (counts == 1))
        sizes[:first] = np.maximum(sizes[:first], (shares + self.apex[owner]) * self.through[owner])
        return (np.abs(form.gradient) + form.transposes[1] @ sizes)[: form.n] + np.abs(self.bounds)

    @cached_property
    def raw_weights(self) -> Array:
        """`weights` for the rows as the encoder has them."""
        form = self.model.form
        return np.where(form.usable, form.raw_weights(self.weights), 0.0)

    @cached_property
    def exact_hessian(self) -> sparse.csr_matrix | None:
        """Of the Lagrangian in z, without the norms, if second derivatives are to be had."""
        model, form = self.model, self.model.form
        if not model.second_derivatives:
            return None
        return model.ledger.differentiate(form.encoder.hessian, form.point, self.raw_weights)

    @cached_property
    def hessian(self) -> sparse.csr_matrix:
        """Of the Lagrangian in z. Without second derivatives, a diagonal from secants."""
        model, form, hessian = self.model, self.model.form, self.exact_hessian
        if hessian is None:
            diagonal = np.pad(model.bending(self.weights) / model.units, (0, form.m))
            hessian = sparse.diags(diagonal, format="csr")
        return with_norms(hessian, form, self.raw_weights, np.flatnonzero(self.apex))

    @cached_property
    def curvatures(self) -> Array:
        """By entry of z: the most that the Hessian changes the Lagrangian through it in a unit move."""
        units = self.model.form.units
        return with_entries(self.hessian, np.abs(self.hessian.data)) @ units * units

    @cached_property
    def is_degenerate(self) -> bool:
        """Whether they rest on a gradient that vanishes, where they can cancel any slope at all.

        Unless the Lagrangian is convex, they then bound the model only at the point itself.
        """
        model = self.model
        if not self.weights[model.form.operators.row_count :].any():
            return False
        if 100 * model.tol * self.curvatures.max() < min(
            self.terms @ model.units, model.objective_terms.sum()
        ):
            return False
        is_convex = is_clearly_semidefinite(self.hessian)
        return not is_convex and bool(self.weights[model.flat_constraints].any())

    @cached_property
    def value_scale(self) -> float:
        """|f|, unless that is zero to within the tolerance. Then the swing of a unit move serves."""
        model, value = self.model, abs(self.model.form.point.value)
        own_size = np.maximum(np.abs(model.x), LEAST_MOVE)
        is_zero = value <= model.tol and value <= model.tol * self._swing(own_size)
        return self._swing(model.units) if is_zero else value

    def rounding(self, x: Array) -> float:
        """The rounding error in the value at a point nearby."""
        form = self.model.form
        sizes = np.abs(np.concatenate([x, form.z[form.n :]]))
        return 2 * EPSILON * (abs(form.point.value) + float(self._sensitivities @ sizes))

    @cached_property
    def allowance(self) -> float:
        """By how much the value may lie above the least that is within reach."""
        return self.model.tol * self.value_scale + self.rounding(self.model.x)

    @cached_property
    def balanced(self) -> tuple[float, Array]:
        """The part of the duality gap that needs no bound on the move, and the slope that is left.

        This is Wolfe's dual of the local model: for any d, no move e within the bounds gains
        more than gap + d'Hd / 2 - (slope + H d) @ e.
        """
        choices = [(self.gap, self.slope)]
        if self.step is not None and self.hessian.nnz and np.isfinite(self.step).all():
            move = self.branch.along(self.step)
            bent = self.hessian @ move
            choices += [(self.gap + abs(move @ bent) / 2, self.slope + self.branch.pull_back(bent))]
        return min(choices, key=lambda choice: choice[0] + self._gain_in_box(choice[1]))

    @cached_property
    def duality_gap(self) -> float:
        """No move of up to one unit in each variable lowers a convex local model by more."""
        return self.balanced[0] + self._gain_in_box(self.balanced[1])

    def _swing(self, move: Array) -> float:
        """How much a move of these sizes can change the Lagrangian's terms, or 1 if that is less."""
        form, swing = self.model.form, float(self.terms @ move)
        if swing < 1 and self.hessian.nnz:
            move = np.pad(move, (0, form.m))
            move[form.n :] = form.propagated(form.magnitudes @ move)[0]
            swing += move @ (with_entries(self.hessian, np.abs(self.hessian.data)) @ move)
        return min(swing, 1.0)

    def _least_error(self, spill: Array | float) -> float:
        """Secants cost evaluations, so they are taken only if the test is not clear without."""
        model, error = self.model, self.error_with(0.0, 0.0, spill)
        if error <= MARGIN * model.tol:
            return error
        is_capped = model.program.lbg.size or model.walls.size
        own = model.bending(model.form.branch_weights()) if is_capped else 0.0
        return min(error, self.error_with(model.bending(self.weights), own, spill))

    @cached_property
    def _sensitivities(self) -> Array:
        """By entry of z: the error in the value per error in its terms, whose signs are random."""
        raw = self.model.form.raw
        squares = with_entries(raw.jacobian, raw.jacobian.data**2)
        return np.abs(raw.gradient) + np.sqrt(self.raw_weights**2 @ squares)

    @cached_property
    def _contributed(self) -> Array:
        """By variable: the size of what the multipliers that were read add to the residual."""
        form = self.model.form
        added = np.abs(self.weights - form.branch_weights())
        return (form.transposes[1] @ added)[: form.n]

    def _in_x(self, sizes: Array, shares: Array) -> Array:
        """The sizes of the slopes in x that multipliers of these sizes on operators' rows make."""
        form = self.model.form
        bound = Branch(form.magnitudes, form.operators.owner, shares, form.n)
        return bound.pull_back(form.transposes[1] @ np.pad(sizes, (0, form.point.constraints.size)))

    def _room(self, slope: Array) -> Array:
        """How far each variable can go downhill."""
        return np.where(slope > 0, self.model.room_below, self.model.room_above)

    def _gain_in_box(self, slope: Array) -> float:
        return float(np.abs(slope) @ np.minimum(self._room(slope), self.model.units))

    def _at_apex(self, hint: Array) -> tuple[Mask, Branch]:
        """The norms that are zero, or near it and pulled there, and a branch on which they stay."""
        model, form = self.model, self.model.form
        rows, apex = form.norm_rows, np.zeros(form.m, dtype=bool)
        if rows.size:
            owner = form.operators.owner[rows]
            pulled = np.bincount(owner, hint[rows] * form.normals, form.m) > 0
            apex = model.norms_within(model.tol) | (pulled & model.norms_within(NEAR))
            rows = rows[apex[owner]]
        if not rows.size:
            return apex, form.branch
        shares = form.branch.shares.copy()
        self.free[rows], shares[rows] = hint[rows], 0.0
        return apex, Branch(form.jacobian, form.operators.owner, shares, form.n)
