"""The Lagrangian of any multipliers. It takes a few products and no subproblem.

With a multiplier w_i for each row, the Lagrangian is

    L = f + sum of w_i (row i - its limit),

where an arm's limit is its operator's output. So w_i >= 0 at an upper limit, as for the arms of a
maximum, and w_i <= 0 at a lower one. The point is stationary on the active branch if L has no slope
in x or in the outputs, and no row with a slack has a multiplier.

Only the multipliers of the constraints, the walls and the arms not taken are read, and only where
their sign is right and their row is near its limit. Those of the active arms follow by the chain
rule, so that L has no slope in the outputs, and those of the bounds from what is left. So any
vector at all gives a valid Lagrangian. An active arm's may get the wrong sign; see `ties`.

Take |x| + x / 2 at 0, with the arm x active. If the arm -x is given 3/4, the arm x gets 1 - 3/4,
and the slope of L is 1/4 - 3/4 + 1/2 = 0.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Mask, with_entries
from branchinfo.certificate.local_model import NEAR, LocalModel
from branchinfo.linearisation.branch import Branch
from branchinfo.linearisation.hessian import with_norms

#: Without second derivatives, up to this many variables get a whole Hessian, and more its diagonal.
FEW = 100


class Lagrangian:
    """`weights` are the w_i, completed from a `hint` for them.

    `step` is the dx of the quadratic program that gave them, for `DualityGap`. `bounds` are the
    multipliers of the bounds on x, and `residual` is L's gradient in x with those included.
    """

    def __init__(
        self, model: LocalModel, hint: Array | None = None, step: Array | None = None
    ) -> None:
        self.model, self.step = model, step
        form, n = model.form, model.n
        operators = form.operators
        transpose = form.transposes[0]
        hint = np.zeros(model.above.size) if hint is None else np.where(np.isfinite(hint), hint, 0)
        near_above, near_below = model.within(NEAR)
        #: The multipliers that were read.
        self.free = free = np.where(np.where(hint > 0, near_above, near_below), hint, 0.0)
        free[form.active[form.orientation != 0]] = 0.0
        used = np.flatnonzero(free)
        #: The complementarity error without the bounds: the sum of |w_i| times the slack of row i.
        self.gap = float(np.abs(free[used]) @ np.where(free > 0, model.above, model.below)[used])
        #: The norms that count as zero, and so are at the apex of their cone. The multipliers of
        #: their rows are read too, as a subgradient.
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
        self.bounds = -self.slope * (model.room_downhill(self.slope) <= NEAR * model.units)
        self.residual = self.slope + self.bounds

    @cached_property
    def through(self) -> Array:
        """By operator j: |df/dy_j| + sum of |w_i d(row i)/dy_j|.

        This is its total multiplier with no cancellation: what a change of 1 in y_j can be worth.
        """
        form = self.model.form
        row, output, value = form.in_outputs
        sizes = np.bincount(output, np.abs(value * self.weights[row]), form.m)
        return np.abs(form.gradient[form.n :]) + sizes

    @cached_property
    def terms(self) -> Array:
        """By variable: t_k, the sum of the sizes of the terms that cancel in the residual.

            t_k = |df/dx_k| + sum of |w_i d(row i)/dx_k| + |the bound's multiplier|.

        Here each tied arm counts with at least an equal share of its operator's `through`, so that
        the scale does not depend on which of them happens to carry the multiplier.
        """
        model, form = self.model, self.model.form
        operators = form.operators
        sizes = np.abs(self.weights)
        owner, first = operators.owner, operators.row_count
        tied = np.logical_or(*model.within(model.tol))[:first] & operators.is_arm
        counts = np.maximum(np.bincount(owner, tied, form.m), 1)[owner]
        shares = np.where(tied, 1 / counts, np.abs(self.branch.shares) * (counts == 1))
        sizes[:first] = np.maximum(sizes[:first], (shares + self.apex[owner]) * self.through[owner])
        return (np.abs(form.gradient) + form.transposes[1] @ sizes)[: form.n] + np.abs(self.bounds)

    @cached_property
    def raw_weights(self) -> Array:
        """`weights`, completed for the outputs that `Piecewise` eliminated."""
        form = self.model.form
        return np.where(form.usable, form.raw_weights(self.weights), 0.0)

    @cached_property
    def exact_hessian(self) -> sparse.csr_matrix | None:
        """The Lagrangian's Hessian in z without the norms, if there are second derivatives."""
        model, form = self.model, self.model.form
        if not model.second_derivatives:
            return None
        return model.ledger.differentiate(form.encoder.hessian, form.point, self.raw_weights)

    @cached_property
    def hessian(self) -> sparse.csr_matrix:
        """The Lagrangian's Hessian in z: exact, or else from differences or secants."""
        model, form, hessian = self.model, self.model.form, self.exact_hessian
        if hessian is None and model.n <= FEW:
            hessian = sparse.csr_matrix(model.differenced_hessian(self.raw_weights))
            hessian.resize(form.z.size, form.z.size)
        elif hessian is None:
            diagonal = np.pad(model.bending(self.weights) / model.units, (0, form.m))
            hessian = sparse.diags(diagonal, format="csr")
        return with_norms(hessian, form, self.raw_weights, np.flatnonzero(self.apex))

    @cached_property
    def curvatures(self) -> Array:
        """By entry of z: u_k (|H| u)_k, for the `hessian` H and the units u."""
        units = self.model.form.units
        return with_entries(self.hessian, np.abs(self.hessian.data)) @ units * units

    def _at_apex(self, hint: Array) -> tuple[Mask, Branch]:
        """The norms |r| that count as zero, and the branch on which their outputs do not move.

        Those are the norms within `tol` of zero, and those within `NEAR` whose rows' multipliers w
        in the hint have w'r > 0. Their w is copied into `free`.
        """
        model, form = self.model, self.model.form
        rows = form.norm_rows
        apex = np.zeros(form.m, dtype=bool)
        if rows.size:
            owner = form.operators.owner[rows]
            pulled = np.bincount(owner, hint[rows] * form.normals, form.m) > 0
            apex = model.norms_within(model.tol) | (pulled & model.norms_within(NEAR))
            rows = rows[apex[owner]]
        if not rows.size:
            return apex, form.branch
        shares = form.branch.shares.copy()
        self.free[rows] = hint[rows]
        shares[rows] = 0.0
        return apex, Branch(form.jacobian, form.operators.owner, shares, form.n)
