"""The Newton system of an interior-point method, condensed as far as its structure allows.

The program is: minimise f(z) subject to c(z) + s = 0, with s in the `Cones` and then s = 0 for the
equalities. With C the Jacobian, H the Lagrangian's Hessian and D the `Scaling`, a step solves

    H dz + C' dy = -r,    C dz - dy / D = -b.

An inequality's dy is eliminated, which adds d c c' to H. So is the output t of a maximum of two
arms, in closed form: with the rows a1 - t and a2 - t, all that is left is

    d1 d2 / (d1 + d2) (a1 - a2) (a1 - a2)'.

A 2-norm's output goes in the same way.
Equalities, and rows so long that their outer product would fill the matrix, stay as equations.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from scipy import sparse

from branchinfo.arrays import Array, Indices, in_size, with_entries
from branchinfo.subproblems.bordered import SMALL, BorderedFactors, BorderedPattern
from branchinfo.subproblems.cones import Cones, Scaling
from branchinfo.subproblems.links import Link, Places
from branchinfo.patterns import Assembly, Triangle, as_slice, compressed, ranges, rows_of

if TYPE_CHECKING:
    from branchinfo.subproblems.conic import Values

#: A row with more entries than this stays an equation.
LONG = 32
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
    #: By cone: its head's entry of z if that is as free as a pair's output, and otherwise -1.
    heads: Indices
    tall: Places
    wide: Places


class NewtonPattern:
    """The symbolic part, which serves every iteration of every solve."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        jacobian, hessian, cones = layout.jacobian, layout.hessian, layout.cones
        self.size, self.equalities = jacobian.shape[1], jacobian.shape[0] - cones.size
        present = np.ones(self.size, dtype=bool)
        #: The cones whose heads are eliminated, and those entries of z.
        self.is_headless, self.heads = layout.heads >= 0, layout.heads[layout.heads >= 0]
        present[layout.pairs] = present[self.heads] = False
        self._condense(present)
        condensed = self.condensed.pattern
        row, column, starts = rows_of(condensed), condensed.indices, condensed.indptr
        stays = starts[1:] - starts[:-1] > (SMALL if present.sum() <= SMALL else LONG)
        stays[starts.size - 1 - self.equalities :] = True
        #: The condensed rows that stay, and their entries.
        self.staying, self.kept = np.flatnonzero(stays), np.flatnonzero(stays[row])
        #: Every two entries of each other row.
        short = np.flatnonzero(~stays[row])
        which, self.right = ranges(short, starts[1:][row[short]])
        self.left = short[which]
        equation = self.size + stays.cumsum() - 1
        self.bordered = bordered = BorderedPattern(
            np.concatenate([column[self.left], hessian.rows, equation[row[self.kept]]]),
            np.concatenate([column[self.right], hessian.columns, column[self.kept]]),
            np.concatenate([present, np.ones(self.staying.size, dtype=bool)]),
            layout.tall,
            self.size + np.arange(self.staying.size - self.equalities),
        )
        #: The map from the inequalities' weights to the matrix's entries, and the other terms' places.
        slots, shape = bordered.slots, (starts.size - 1 - self.equalities, bordered.entries)
        self.weighing = compressed(row[self.left], slots[: which.size], np.ones(which.size), shape).T
        self.fixed_slots = slots[which.size :]
        #: The long inequalities, and the places of their entries on the diagonal.
        self.long = self.staying[: self.staying.size - self.equalities]
        self.long_slots = bordered.diagonal[bordered.position[self.size : self.size + self.long.size]]
        #: Those of them that are in the orthant, as rows of the program; first the pairs' first arms.
        pairs, in_orthant = layout.pairs.size, self.long[self.long < cones.orthant - layout.pairs.size]
        self.long_rows, self.long_pairs = in_orthant + pairs * (in_orthant >= pairs), in_orthant[in_orthant < pairs]
        self.pairs = as_slice(layout.pairs)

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
    """The numerical part, for one solve: `linearise`, `factorise`, and then `solve` at will."""

    def __init__(self, pattern: NewtonPattern, tall: Link | None, wide: Link | None) -> None:
        self._pattern, self._links = pattern, (tall, wide)
        self._jacobian: sparse.csr_matrix | None = None
        #: It is factorised without pivoting although it is indefinite, so it needs regularising.
        self._is_saddle = bool(pattern.staying.size or wide)

    def linearise(self, values: Values, hessian: Array, units: Array) -> None:
        """Take the derivatives at an iterate, and the natural size of each variable."""
        pattern, triangle = self._pattern, self._pattern.layout.hessian
        if values.jacobian is not self._jacobian or hessian is not self._hessian:
            self._jacobian, self._transpose, self._hessian = values.jacobian, values.transpose, hessian
            if not pattern.layout.cones.count:
                self._take_rows(pattern.signs)
        scale = np.abs(values.gradient * units).max()
        if hessian.size:
            bends = hessian * units[triangle.rows] * units[triangle.columns]
            scale = max(scale, np.abs(bends).max())
        #: By variable: the curvature at which a unit move changes its slope by the largest slope.
        self.natural = (scale or 1.0) / (units * units)
        added = np.zeros(pattern.size + pattern.staying.size)
        added[: pattern.size] = (SADDLE if self._is_saddle else DEFINITE) * self.natural
        if pattern.equalities:
            reach = (in_size(values.jacobian) @ units)[-pattern.equalities :]
            added[-pattern.equalities :] = -SADDLE / (scale or 1.0) * (reach * reach + (reach == 0))
        #: By variable: what is added to the diagonal for stability alone.
        self.regularisation = added[: pattern.size]
        self._added = added[pattern.bordered.unknowns]

    def factorise(self, scaling: Scaling, shift: Array | None = None, share: float = 0.0) -> None:
        """With `shift` added to the Hessian's diagonal, and every pivot grown by a `share`."""
        pattern, bordered, layout = self._pattern, self._pattern.bordered, self._pattern.layout
        pairs, weights, self._scaling = layout.pairs.size, scaling.weights, scaling
        if pairs:
            first, second = weights[:pairs], weights[pairs : 2 * pairs]
            self._total = first + second
            self._share = first / self._total
            self._coupled = self._share * second
            weights = np.concatenate([self._coupled, weights[2 * pairs :]])
        if layout.cones.count:
            scaling, self._lean, self._softness = scaling.without_heads(pattern.is_headless)
            self._scaling = scaling
            self._take_rows(np.concatenate([pattern.signs, scaling.axis[pattern.on_axis]]))
            weights = np.concatenate([weights, scaling.axis_weights])
        entries, self._negatives = self._weighing @ weights, pattern.equalities
        entries += self._fixed
        if pattern.long.size:
            entries[pattern.long_slots] = -1 / weights[pattern.long]
            self._negatives += np.count_nonzero(weights[pattern.long] > 0)
        if shift is not None:
            entries[bordered.diagonal] += np.append(shift, np.zeros(pattern.staying.size))[bordered.order]
        self._factors = BorderedFactors(bordered, entries, (self._added, share), self._links, self._is_saddle)

    @property
    def is_definite(self) -> bool:
        """Whether the condensed Hessian is positive definite where the equalities hold."""
        return self._factors.negatives == self._negatives

    @property
    def is_regular(self) -> bool:
        """The same for a convex program, as far as that costs nothing to tell."""
        return self._is_saddle or self._factors.has_definite_border

    def solve(self, r: Array, b: Array, refine: bool) -> tuple[Array, Array, Array]:
        """dz, C dz and dy. The links' outputs have no part in `r`.

        To `refine` is to undo most of the regularisation, by a second solve.
        """
        pattern, layout, scaling = self._pattern, self._pattern.layout, self._scaling
        pairs, cones, k = layout.pairs.size, layout.cones, layout.cones.size
        first, second, others = slice(pairs), slice(pairs, 2 * pairs), slice(2 * pairs, k)
        dy = np.zeros(b.size)  # what it would be if dz were zero
        dy[others] = scaling.times(b[others], 2 * pairs)
        if pairs:
            apart, of_outputs = b[first] - b[second], layout.sides * r[pattern.pairs]
            dy[first] = self._coupled * apart + self._share * of_outputs
            dy[second] = of_outputs - dy[first]
        long, long_pairs = pattern.long_rows, pattern.long_pairs
        if long.size:  # Their multipliers are solved for, since D would magnify the error in dz.
            dy[long] = 0.0
            if long_pairs.size:
                dy[long_pairs] = (self._share * of_outputs)[long_pairs]
                dy[second] = of_outputs - dy[first]
            of_long, before = np.append(b[long], np.zeros(pattern.long.size - long.size)), dy[long]
            of_long[: long_pairs.size] -= b[pairs + long_pairs]
        else:
            of_long = np.zeros(pattern.long.size)
        if pattern.heads.size:
            (head, tail), of_heads = cones.split(dy), r[layout.heads] * pattern.is_headless
            head[pattern.is_headless] = r[pattern.heads]
            tail += self._lean * of_heads[cones.owner]
        right = r + self._transpose @ dy
        if pattern.staying.size:
            right = np.concatenate([right, of_long, b[k:]])
        answer = self._factors.solve(np.negative(right, out=right), refine and self._is_saddle)
        dz = answer[: pattern.size]
        rows = self._jacobian @ dz
        dy[others] += scaling.times(rows[others], 2 * pairs)
        dy[k:] = answer[answer.size - pattern.equalities :]
        if pairs:
            moved = rows[first] - rows[second]
            dy[first] += self._coupled * moved
        if long.size:
            dy[long] = before + answer[pattern.size : pattern.size + long.size]
        if pairs:
            dy[second] = of_outputs - dy[first]
            rise = rows[second] + b[second] + self._share * (moved + apart) - of_outputs / self._total
            dz[pattern.pairs] = layout.sides * rise
            rows[first] -= rise
            rows[second] -= rise
        if pattern.heads.size:
            (head, tail), (b_head, b_tail) = cones.split(rows), cones.split(b)
            rise = b_head - self._softness * of_heads + cones.sums(self._lean * (tail + b_tail))
            dz[pattern.heads] = rise = rise[pattern.is_headless]
            head[pattern.is_headless] = -rise
        return dz, rows, dy

    def _take_rows(self, factors: Array) -> None:
        """Form the condensed rows, their outer products, and the terms that no weight changes."""
        pattern = self._pattern
        assert self._jacobian is not None
        rows = pattern.condensed.entries(self._jacobian.data[pattern.entry] * factors)
        self._weighing = with_entries(pattern.weighing, rows[pattern.left] * rows[pattern.right])
        terms = np.concatenate([self._hessian, rows[pattern.kept]])
        self._fixed = np.bincount(pattern.fixed_slots, terms, pattern.bordered.entries)
