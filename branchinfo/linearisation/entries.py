"""The pattern of the operators' Jacobian as index arrays, so that using it builds no matrix."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.patterns import entries_in, rows_of
from branchinfo.encoding.operators import Kind, Linearisation, Operators

#: Nesting is counted up to this depth.
DEEP = 12
#: A link that at most this many rows use is replaced by its own row, which causes little fill.
FEW_USES = 4


class Entries(NamedTuple):
    """The places of a sparse matrix's entries, and where each one's value is in a list."""

    row: Indices
    column: Indices
    source: Indices

    def selected(self, which: Mask) -> Entries:
        """Some of them."""
        return Entries(self.row[which], self.column[which], self.source[which])


class Pattern:
    """The entries in x and in y, once the links that depend on x alone have been substituted."""

    def __init__(self, operators: Operators, jacobian: sparse.csr_matrix) -> None:
        self._indptr, self._indices = jacobian.indptr, jacobian.indices
        n, self._count = jacobian.shape[1] - operators.count, jacobian.indptr[operators.row_count]
        #: The row of each value.
        self.rows = rows_of(jacobian)[: self._count]
        every = Entries(
            self.rows, jacobian.indices[: self._count].astype(np.intp), np.arange(self._count)
        )
        self.in_x, in_y = every.selected(every.column < n), every.selected(every.column >= n)
        self.in_y = in_y = in_y._replace(column=in_y.column - n)

        is_plain = operators.kind == Kind.LINK
        if is_plain.any():
            is_plain[operators.owner[in_y.row]] = False
            is_plain &= np.bincount(in_y.column, minlength=operators.count) <= FEW_USES
        self._links = np.flatnonzero(is_plain)
        if self._links.size:
            uses, self.in_y = (
                in_y.selected(is_plain[in_y.column]),
                in_y.selected(~is_plain[in_y.column]),
            )
            use, inner = entries_in(jacobian, operators.row(uses.column, 0))
            #: The values whose products are the new entries.
            self._factors = uses.source[use], inner
            new = Entries(uses.row[use], every.column[inner], self._count + np.arange(use.size))
            is_own = is_plain[operators.owner[self.in_x.row]]
            own, kept = self.in_x.selected(is_own), self.in_x.selected(~is_own)
            self._own = own._replace(row=n + operators.owner[own.row])
            self.in_x = Entries(*map(np.concatenate, zip(kept, new, strict=True)))
            self.rows = np.concatenate([self.rows, new.row])
        self._n, self.depth = n, _depth(operators, self.in_y)

    def fits(self, jacobian: sparse.csr_matrix) -> bool:
        """Whether this is a Jacobian's pattern. That of a product of matrices can change."""
        if jacobian.indices is self._indices:
            return True
        same_rows = np.array_equal(jacobian.indptr, self._indptr)
        return same_rows and np.array_equal(jacobian.indices, self._indices)

    def values(self, first: Linearisation) -> tuple[Array, Array]:
        """The objective's slopes in x and y, and the values that the entries refer to."""
        slopes = first.gradient
        values = first.jacobian.data[: self._count]
        if not self._links.size:
            return slopes, values
        link, column, source = self._own
        slopes = slopes + np.bincount(column, slopes[link] * values[source], slopes.size)
        slopes[self._n + self._links] = 0.0
        return slopes, np.concatenate([values, values[self._factors[0]] * values[self._factors[1]]])


def _depth(operators: Operators, in_y: Entries) -> int:
    """How many operators the longest chain has below its top, up to `DEEP`."""
    outer = operators.owner[in_y.row]
    inner = in_y.column
    for depth in range(DEEP):
        if not outer.size:
            return depth
        is_outer = np.zeros(operators.count, bool)
        is_outer[outer] = True
        outer, inner = outer[is_outer[inner]], inner[is_outer[inner]]
    return DEEP
