"""The symbolic part of the Newton system: which term goes where. It is made once for a model.

The *condensed* rows are those whose weighted outer products go into the matrix. The two arms of a
pair make one, a1 - a2 (see `eliminations`). A cone keeps its rows, and gets one more for the
rank-one part of its scaling: the sum of its rows times the entries of `Scaling.axis`.

The matrix's entries are linear in the rows' weights. So each factorisation assembles them by one
sparse product, `weighing` @ weights, and adds the terms that have no weight at `fixed_slots`.
"""

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.patterns import (
    Assembly,
    Triangle,
    as_slice,
    blank,
    compact,
    compressed,
    ranges,
    rows_of,
    transposed,
)
from branchinfo.subproblems.bordered import BorderedPattern
from branchinfo.subproblems.cones import Cones
from branchinfo.subproblems.factors import SMALL_SYSTEM
from branchinfo.subproblems.links import LinkPlaces

#: A row with more entries than this stays an equation, as its outer product would be a dense block.
#: In a `SMALL_SYSTEM`, which is dense anyway, none does.
LONG = 32


@dataclass(frozen=True)
class Layout:
    """What is fixed about a program.

    A *pair* is the two arms of an operator whose output t can be eliminated. The program's rows
    begin with the first arm of every pair, and then the second of every pair. `tall` and `wide` are
    where the data matrices act (see `bordered`).
    """

    jacobian: sparse.csr_matrix
    hessian: Triangle
    cones: Cones
    #: The outputs of those pairs of arms. No other row, and no curvature, involves them.
    pairs: Indices
    #: By pair: +1 if its rows are a - t, as for a maximum, and -1 if they are t - a.
    sides: Array
    #: By cone: its head's entry of z if that is as free as a pair's output, and otherwise -1.
    heads: Indices
    tall: LinkPlaces
    wide: LinkPlaces


class NewtonPattern:
    """The unknowns are the entries of z, and then a multiplier for each row that stays."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        rows, self.size = layout.jacobian.shape
        self.equalities = rows - layout.cones.size
        self.pairs = as_slice(layout.pairs)
        #: The cones whose heads are eliminated, and those entries of z.
        self.is_headless = layout.heads >= 0
        self.heads = layout.heads[self.is_headless]
        present = np.ones(self.size, dtype=bool)
        present[layout.pairs] = present[self.heads] = False
        self._condense(present)
        longest = SMALL_SYSTEM if present.sum() <= SMALL_SYSTEM else LONG
        stays = np.diff(self.condensed.pattern.indptr) > longest
        stays[stays.size - self.equalities :] = True
        #: The condensed rows that stay as equations: the long inequalities, then the equalities.
        self.staying = np.flatnonzero(stays)
        self.long = self.staying[: self.staying.size - self.equalities]
        # Those in the orthant, as rows of the program. The pairs' first arms come first.
        pairs = layout.pairs.size
        in_orthant = self.long[self.long < layout.cones.orthant - pairs]
        self.long_rows = in_orthant + pairs * (in_orthant >= pairs)
        self.long_pairs = in_orthant[in_orthant < pairs]
        self._place_terms(present, stays)

    def _condense(self, present: Mask) -> None:
        """Form the rows to weigh: a1 - a2, the other inequalities, the cones' axes, equalities."""
        jacobian, cones = self.layout.jacobian, self.layout.cones
        pairs = self.layout.pairs.size
        entry = np.flatnonzero(present[jacobian.indices])
        row = rows_of(jacobian)[entry]
        self.signs = compact(np.where((row >= pairs) & (row < 2 * pairs), -1.0, 1.0), np.int8)
        target = row - pairs * (row >= pairs) + cones.count * (row >= cones.size)
        in_cones = (row >= cones.orthant) & (row < cones.size)
        #: The place in the axis of each entry that is used a second time, for its cone's axis.
        self.on_axis = row[in_cones] - cones.orthant
        cone = np.concatenate([np.arange(cones.count), cones.owner])[self.on_axis]
        self.entry = compact(np.concatenate([entry, entry[in_cones]]))
        self.condensed = Assembly(
            np.concatenate([target, cones.size - pairs + cone]),
            jacobian.indices[self.entry],
            (jacobian.shape[0] - pairs + cones.count, self.size),
        )

    def _place_terms(self, present: Mask, stays: Mask) -> None:
        """Place the short rows' outer products, then the Hessian, then the rows that stay."""
        condensed = self.condensed.pattern
        hessian = self.layout.hessian
        row = rows_of(condensed)
        column = condensed.indices
        #: The condensed entries of the rows that stay, and every two entries of each other row.
        self.kept, short = np.flatnonzero(stays[row]), np.flatnonzero(~stays[row])
        which, right = ranges(short, condensed.indptr[1:][row[short]])
        self.left, self.right = compact(short[which]), compact(right)
        equation = self.size + stays.cumsum() - 1
        long = self.size + np.arange(self.long.size)
        self.bordered = bordered = BorderedPattern(
            np.concatenate([column[self.left], hessian.rows, equation[row[self.kept]]]),
            np.concatenate([column[self.right], hessian.columns, column[self.kept]]),
            np.concatenate([present, np.ones(self.staying.size, dtype=bool)]),
            self.layout.tall,
            long,
        )
        weighed, self.fixed_slots = bordered.slots[: which.size], bordered.slots[which.size :]
        shape = stays.size - self.equalities, bordered.entries
        #: The pattern of the map from the inequalities' weights to the matrix's entries.
        self.weighing = transposed(compressed(row[self.left], weighed, blank(which.size), shape))
        self.long_slots = bordered.diagonal[bordered.position[long]]
