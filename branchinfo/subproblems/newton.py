"""The Newton system of an interior-point method, condensed as far as its structure allows.

The program is: minimise f(z) subject to c(z) + s = 0, with s in the `Cones` and then s = 0 for the
equalities. With C the Jacobian, H the Lagrangian's Hessian and D the `Scaling`, a step solves

    H dz + C' dy = -r,    C dz - dy / D = -b.

An inequality's dy is eliminated, which adds d c c' to H. So is the output t of a maximum of two
arms, in closed form: with the rows a1 - t and a2 - t, all that is left is

    d1 d2 / (d1 + d2) (a1 - a2) (a1 - a2)'.

Equalities, and rows so long that their outer product would fill the matrix, stay as equations.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from branchinfo.arrays import Array, Indices, in_size
from branchinfo.subproblems.bordered import SMALL, BorderedFactors, BorderedPattern
from branchinfo.subproblems.cones import Cones, Scaling
from branchinfo.subproblems.links import Link, Places
from branchinfo.subproblems.patterns import Assembly, Triangle, ranges, rows_of

if TYPE_CHECKING:
    from branchinfo.subproblems.conic import Values

#: A row with more entries than this stays an equation.
LONG = 32
#: Added to the diagonal, as a share of it, so that rounding cannot make a pivot negative.
ROUNDING = 1e-15
#: In the natural scale of each variable and equality, the regularisation that keeps a saddle-point
#: matrix stable without pivoting, near the root of the machine epsilon; and that of a definite one.
SADDLE, DEFINITE = 1e-9, 1e-14


@dataclass(frozen=True)
class Layout:
    """What is fixed about a program. Its first rows are the first arms, and then the second."""

    jacobian: sparse.csr_matrix
    hessian: Triangle
    cones: Cones
    #: The outputs of those pairs of arms. No other row, and no curvature, involves them.
    pairs: Indices
    #: By pair: +1 if its rows are a - t, as for a maximum, and -1 if they are t - a.
    sides: Array
    tall: Places
    wide: Places


class NewtonPattern:
    """The symbolic part, which serves every iteration of every solve."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        jacobian, hessian, cones = layout.jacobian, layout.hessian, layout.cones
        self.size, self.equalities = jacobian.shape[1], jacobian.shape[0] - cones.size
        present = np.ones(self.size, dtype=bool)
        present[layout.pairs] = False
        self._condense(present)
        condensed = self.condensed.pattern
        row, column, starts = rows_of(condensed), condensed.indices, condensed.indptr
        stays = starts[1:] - starts[:-1] > (SMALL if present.sum() <= SMALL else LONG)
        stays[starts.size - 1 - self.equalities :] = True
        #: The condensed rows that stay, and their entries.
        self.staying, self.kept = np.flatnonzero(stays), np.flatnonzero(stays[row])
        #: Every two entries of each other row, and that row.
        short = np.flatnonzero(~stays[row])
        which, self.right = ranges(short, starts[1:][row[short]])
        self.left = short[which]
        self.weighed_by = row[self.left]
        equation = self.size + stays.cumsum() - 1
        self.bordered = BorderedPattern(
            np.concatenate([column[self.left], hessian.rows, equation[row[self.kept]]]),
            np.concatenate([column[self.right], hessian.columns, column[self.kept]]),
            np.concatenate([present, np.ones(self.staying.size, dtype=bool)]),
            layout.tall,
        )

    def _condense(self, present: np.ndarray) -> None:
        """The rows to weigh: a1 - a2, the other inequalities, each cone's axis, the equalities."""
        jacobian, cones, pairs = self.layout.jacobian, self.layout.cones, self.layout.pairs.size
        entry = np.flatnonzero(present[jacobian.indices])
        row = rows_of(jacobian)[entry]
        self.signs = np.where((row >= pairs) & (row < 2 * pairs), -1.0, 1.0)
        target = row - pairs * (row >= pairs) + cones.count * (row >= cones.size)
        in_cones = (row >= cones.orthant) & (row < cones.size)
        #: The place in the axis of each entry that is used a second time, for its cone's axis.
        self.on_axis = row[in_cones] - cones.orthant
        cone = np.concatenate([np.arange(cones.count), cones.owner])[self.on_axis]
        self.entry = np.concatenate([entry, entry[in_cones]])
        self.condensed = Assembly(
            np.concatenate([target, cones.size - pairs + cone]),
            jacobian.indices[self.entry],
            (jacobian.shape[0] - pairs + cones.count, self.size),
        )


class NewtonSystem:
    """The numerical part, for one solve: `assemble`, `factorise`, and then `solve` at will."""

    def __init__(self, pattern: NewtonPattern, tall: Link | None, wide: Link | None) -> None:
        self._pattern, self._links = pattern, (tall, wide)
        self._jacobian: sparse.csr_matrix | None = None
        #: It is factorised without pivoting although it is indefinite, so it needs regularising.
        self.is_saddle = bool(pattern.staying.size or wide)

    def assemble(self, values: Values, hessian: Array, by: Scaling, units: Array) -> None:
        """Take the derivatives at an iterate, its scaling, and the natural size of each variable."""
        jacobian, transpose = values.jacobian, values.transpose
        self._regularise(values, hessian, units)
        pattern, layout = self._pattern, self._pattern.layout
        pairs, weights, self._scaling = layout.pairs.size, by.weights, by
        if jacobian is not self._jacobian or layout.cones.count:
            self._jacobian, self._transpose = jacobian, transpose
            factors = pattern.signs
            if layout.cones.count:
                factors = np.concatenate([factors, by.axis[pattern.on_axis]])
            rows = pattern.condensed.entries(jacobian.data[pattern.entry] * factors)
            self._products, self._kept = rows[pattern.left] * rows[pattern.right], rows[pattern.kept]
        first, second = weights[:pairs], weights[pairs : 2 * pairs]
        self._total = first + second
        self._share = first / self._total
        self._coupled = self._share * second
        axes = [by.axis_weights] if layout.cones.count else []
        weights = np.concatenate([self._coupled, weights[2 * pairs :], *axes])
        diagonal = np.zeros(pattern.size + pattern.staying.size)
        long = pattern.staying[: pattern.staying.size - pattern.equalities]
        diagonal[pattern.size : pattern.size + long.size] = -1 / weights[long]
        self._expected = pattern.equalities + np.count_nonzero(weights[long] > 0)
        terms = self._products * weights[pattern.weighed_by]
        bordered = pattern.bordered
        self._entries = bordered.assembly.entries(
            np.concatenate([terms, hessian, self._kept, diagonal[bordered.order]])
        )

    def _regularise(self, values: Values, hessian: Array, units: Array) -> None:
        pattern, triangle = self._pattern, self._pattern.layout.hessian
        scale = np.abs(values.gradient * units).max()
        if hessian.size:
            bends = hessian * units[triangle.rows] * units[triangle.columns]
            scale = max(scale, np.abs(bends).max())
        scale = scale or 1.0
        #: By variable: the curvature at which a unit move changes the slope by the largest one.
        self.natural = scale / (units * units)
        self.regularisation = (SADDLE if self.is_saddle else DEFINITE) * self.natural
        self._of_equalities = np.zeros(0)
        if pattern.equalities:
            reach = (in_size(values.jacobian) @ units)[-pattern.equalities :]
            self._of_equalities = (-SADDLE / scale) * (reach * reach + (reach == 0))

    def factorise(self, shift: Array | None = None) -> None:
        """With `shift` added to the Hessian's diagonal."""
        pattern, bordered, entries = self._pattern, self._pattern.bordered, self._entries
        added = np.zeros(pattern.size + pattern.staying.size)
        if shift is not None:
            added[: pattern.size], entries = shift, entries.copy()
            entries[bordered.diagonal] += added[bordered.order]
        added[: pattern.size] = self.regularisation
        added[added.size - pattern.equalities :] = self._of_equalities
        added[pattern.layout.tall.outputs] = 0.0
        added = added[bordered.order]
        added[: bordered.last] += ROUNDING * entries[bordered.diagonal[: bordered.last]]
        self._factors = BorderedFactors(bordered, entries, added, self._links, self.is_saddle)

    @property
    def is_regular(self) -> bool:
        """False if the dense part has the wrong inertia, which costs nothing to tell."""
        return self.is_saddle or self._factors.has_definite_border

    @property
    def is_definite(self) -> bool:
        """Whether the condensed Hessian is positive definite where the equalities hold."""
        return self._factors.negatives == self._expected

    def solve(self, r: Array, b: Array, refinements: int = 0) -> tuple[Array, Array, Array]:
        """dz, C dz and dy. The links' outputs have no part in `r`."""
        pattern, layout = self._pattern, self._pattern.layout
        pairs, k, size = layout.pairs.size, layout.cones.size, pattern.size
        first, second = slice(pairs), slice(pairs, 2 * pairs)
        # What dy would be if dz were zero.
        dy = np.zeros(b.size)
        dy[:k] = self._scaling.times(b[:k])
        if pairs:
            apart, of_outputs = b[first] - b[second], layout.sides * r[layout.pairs]
            dy[first] = self._coupled * apart + self._share * of_outputs
            dy[second] = of_outputs - dy[first]
        right = -(r + self._transpose @ dy)
        if pattern.staying.size:
            long = np.zeros(pattern.staying.size - pattern.equalities)
            right = np.concatenate([right, long, -b[k:]])
        answer = self._factors.solve(right.copy() if refinements else right)
        for _ in range(refinements):
            residual = right - self._factors.times(answer)
            if self._links[1]:
                self._links[1].pull(residual)
            answer += self._factors.solve(residual)
        dz = answer[:size]
        rows = self._jacobian @ dz
        change = self._scaling.times(rows[:k])
        if pairs:
            moved = rows[first] - rows[second]
            change[first] = self._coupled * moved
            change[second] = -change[first]
            rise = rows[second] + b[second] + self._share * (moved + apart)
            rise -= of_outputs / self._total
            dz[layout.pairs] = layout.sides * rise
            rows[first] -= rise
            rows[second] -= rise
        dy[:k] += change
        dy[k:] = answer[answer.size - pattern.equalities :]
        return dz, rows, dy
