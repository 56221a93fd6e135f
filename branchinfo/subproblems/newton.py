"""The Newton system of an interior-point method, condensed as far as its structure allows.

The program is: minimise f(z) subject to c(z) + s = 0, with s in the `Cones` and then s = 0 for the
equalities. With C the Jacobian, H the Lagrangian's Hessian and y the duals, a step solves

    H dz + C' dy = -r,    C dz - D^-1 dy = -b.

r is the Lagrangian's gradient, and D is the `ConeScaling`, whose entries are the rows' *weights*.
For a plain inequality d = y / s, and b = c + mu / y aims at s y = mu. For an equality 1 / d = 0 and
b = c.

An inequality's dy is eliminated, which adds d a a' to H, for its gradient a. So are the outputs of
most operators, in closed form (`eliminations`). Equalities, and *long* rows, whose outer product
would fill the matrix, *stay* as equations. What is left is factorised as its shape suggests
(`bordered`).
"""

from typing import Any, Protocol

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, in_size, with_entries
from branchinfo.base.patterns import added_up, times
from branchinfo.subproblems.bordered import BorderedFactors
from branchinfo.subproblems.cones import ConeScaling
from branchinfo.subproblems.eliminations import Heads, Pairs
from branchinfo.subproblems.links import Link
from branchinfo.subproblems.newton_pattern import NewtonPattern

#: Static regularisation, relative to `natural`. It is added to the variables' diagonal, and
#: `SADDLE` is subtracted from the equalities', which makes a convex program's matrix
#: quasi-definite: it then needs no pivoting. `SADDLE`, near the root of the machine epsilon, is for
#: a matrix with rows that stay; `WOODBURY` for one whose only equations are wide data; and
#: `DEFINITE` for any other.
SADDLE, WOODBURY, DEFINITE = 1e-9, 1e-12, 1e-14


class FirstDerivatives(Protocol):
    """The first derivatives of f and c at an iterate."""

    @property
    def gradient(self) -> Array: ...
    @property
    def jacobian(self) -> sparse.csr_matrix: ...
    @property
    def transpose(self) -> sparse.csc_matrix: ...


class NewtonSystem:
    """The numerical part, for one solve: `linearise`, `factorise`, and then `solve` at will."""

    def __init__(self, pattern: NewtonPattern, tall: Link | None, wide: Link | None) -> None:
        self._pattern = pattern
        self._links = tall, wide
        self._jacobian: Any = None
        self._hessian = self._fixed = np.zeros(0)
        #: It is factorised without pivoting although it is indefinite, so it needs regularising.
        self._is_saddle = bool(pattern.staying.size or wide)
        self._level = SADDLE if pattern.staying.size else WOODBURY if wide else DEFINITE

    def linearise(
        self, values: FirstDerivatives, hessian: Array, units: Array, scale: float = 0.0
    ) -> None:
        """Take the derivatives at an iterate, the variables' natural sizes, and any known S."""
        pattern = self._pattern
        triangle = pattern.layout.hessian
        if values.jacobian is not self._jacobian or hessian is not self._hessian:
            self._jacobian, self._transpose = values.jacobian, values.transpose
            self._hessian = hessian
            if not pattern.layout.cones.count:
                self._take_rows(pattern.signs)
        if not scale:
            bends = hessian * units[triangle.rows] * units[triangle.columns]
            scale = max(np.abs(values.gradient * units).max(), np.abs(bends).max(initial=0.0))
        #: By variable: the scale of curvature, S / u_k^2. u is the unit, and S is the largest entry
        #: of the gradient or the Hessian when the variables are measured in their units.
        self.natural = (scale or 1.0) / (units * units)
        added = np.zeros(pattern.size + pattern.staying.size)
        added[: pattern.size] = self._level * self.natural
        if pattern.equalities:
            reach = times(in_size(values.jacobian), units)[-pattern.equalities :]
            added[-pattern.equalities :] = -SADDLE / (scale or 1.0) * (reach * reach + (reach == 0))
        #: By variable: what is added to the diagonal for stability alone.
        self.regularisation = added[: pattern.size]
        self._added = added[pattern.bordered.unknowns]

    def factorise(
        self, scaling: ConeScaling, shift: Array | None = None, share: float = 0.0
    ) -> None:
        """Factorise, with `shift` added to H's diagonal, and the whole diagonal times 1 + share."""
        pattern = self._pattern
        bordered, layout = pattern.bordered, pattern.layout
        self._eliminated: list[Pairs | Heads] = []
        weights = scaling.weights
        if layout.pairs.size:
            self._eliminated.append(pairs := Pairs(pattern, weights))
            weights = np.concatenate([pairs.weights, weights[2 * layout.pairs.size :]])
        if layout.cones.count:
            self._eliminated.append(heads := Heads(pattern, scaling))
            scaling = heads.scaling
            self._take_rows(np.concatenate([pattern.signs, scaling.axis[pattern.on_axis]]))
            weights = np.concatenate([weights, scaling.axis_weights])
        self._scaling = scaling
        entries = times(self._weighing, weights)
        entries += self._fixed
        self._negatives = pattern.equalities
        if pattern.long.size:
            entries[pattern.long_slots] = -1 / weights[pattern.long]
            self._negatives += np.count_nonzero(weights[pattern.long] > 0)
        if shift is not None:
            padded = np.append(shift, np.zeros(pattern.staying.size))
            entries[bordered.diagonal] += padded[bordered.order]
        self._factors = BorderedFactors(
            bordered, entries, (self._added, share), self._links, self._is_saddle
        )

    @property
    def is_definite(self) -> bool:
        """Return whether the condensed Hessian is positive definite where the equalities hold.

        By Sylvester's law of inertia, it is if the matrix has one negative eigenvalue for each
        equality, and for each long row with a positive weight.
        """
        return self._factors.negatives == self._negatives

    @property
    def is_regular(self) -> bool:
        """Return whether a convex program's matrix is definite, as far as that is free to tell."""
        return self._is_saddle or self._factors.has_definite_border

    def solve(self, r: Array, b: Array, refine: bool) -> tuple[Array, Array, Array]:
        """Return dz, C dz and dy. The links' outputs have no part in `r`.

        To `refine` is to undo most of the regularisation, by a second solve.
        """
        pattern = self._pattern
        size = pattern.size
        long = pattern.long_rows
        k = pattern.layout.cones.size
        skipped = 2 * pattern.layout.pairs.size
        others = slice(skipped, k)
        dy = np.zeros(b.size)  # what it would be if dz were zero
        dy[others] = self._scaling.times(b[others], skipped)
        if long.size:  # Their dy is solved for, since D would magnify the error in dz.
            dy[long] = 0.0
        for part in self._eliminated:
            part.reduce(r, b, dy)
        right = r + times(self._transpose, dy)
        if pattern.staying.size:
            right = np.concatenate([right, self._of_long_rows(b), b[k:]])
        answer = self._factors.solve(np.negative(right, out=right), refine and self._is_saddle)
        dz = answer[:size]
        rows = times(self._jacobian, dz)
        change = self._scaling.times(rows[others], skipped)
        if long.size:
            change[long[pattern.long_pairs.size :] - skipped] = 0.0
            dy[long] += answer[size : size + long.size]
        dy[others] += change
        dy[k:] = answer[answer.size - pattern.equalities :]
        for part in self._eliminated:
            part.recover(b, dz, rows, dy)
        return dz, rows, dy

    def _of_long_rows(self, b: Array) -> Array:
        """Return the right-hand side of the long inequalities. That of a cone's axis is zero."""
        pattern = self._pattern
        right = np.zeros(pattern.long.size)
        if right.size:
            right[: pattern.long_rows.size] = b[pattern.long_rows]
            right[: pattern.long_pairs.size] -= b[pattern.layout.pairs.size + pattern.long_pairs]
        return right

    def _take_rows(self, factors: Array) -> None:
        """Form the condensed rows, their outer products, and the terms that no weight changes."""
        pattern = self._pattern
        rows = pattern.condensed.entries(self._jacobian.data[pattern.entry] * factors)
        self._weighing = with_entries(pattern.weighing, rows[pattern.left] * rows[pattern.right])
        terms = np.concatenate([self._hessian, rows[pattern.kept]])
        self._fixed = added_up(pattern.fixed_slots, terms, pattern.bordered.entries)
