"""Affine functions of a vector, as sparse terms in NumPy arrays."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.patterns import Assembly, added_up, ranges, rows_of

#: With this many terms for each entry, on average, those in one place are added up.
MANY_TERMS = 64
_NONE = np.zeros(0, dtype=np.intp)


class Affine(NamedTuple):
    """Entry i is constants[i] plus factors[k] * z[columns[k]] for each k with rows[k] == i."""

    constants: Array
    rows: Indices = _NONE
    columns: Indices = _NONE
    factors: Array = np.zeros(0)

    @classmethod
    def of_variables(cls, first: int, count: int) -> Affine:
        """Return the map that picks `count` entries of z, from the `first`."""
        rows = np.arange(count)
        return cls(np.zeros(count), rows, first + rows, np.ones(count))

    @classmethod
    def stacked(cls, parts: Sequence[Affine]) -> Affine:
        """Return the parts, one below the other."""
        if len(parts) == 1:
            return parts[0]
        starts = np.cumsum([0] + [part.constants.size for part in parts])
        moved = [
            part._replace(rows=part.rows + at) for part, at in zip(parts, starts, strict=False)
        ]
        return cls(*map(np.concatenate, zip(*moved, strict=True)))

    def plus(self, other: Affine) -> Affine:
        """The sum with a function of the same size."""
        constants = self.constants + other.constants
        if not (self.rows.size and other.rows.size):
            return Affine(constants, *(self if self.rows.size else other)[1:])
        terms: Any = map(np.concatenate, zip(self[1:], other[1:], strict=True))
        total = Affine(constants, *terms)
        if total.rows.size <= MANY_TERMS * constants.size:
            return total
        matrix = total.matrix(int(total.columns.max()) + 1)
        return Affine(constants, rows_of(matrix), matrix.indices.astype(np.intp), matrix.data)

    def scaled(self, by: Array | float) -> Affine:
        """Entry by entry."""
        factors = self.factors * (by[self.rows] if isinstance(by, np.ndarray) else by)
        return Affine(self.constants * by, self.rows, self.columns, factors)

    def between(self, start: int, end: int) -> Affine:
        """A slice."""
        own = (self.rows >= start) & (self.rows < end)
        terms = self.rows[own] - start, self.columns[own], self.factors[own]
        return Affine(self.constants[start:end], *terms)

    def taken(self, entries: Indices) -> Affine:
        """Return these entries, in this order."""
        rows, at = self.terms_of(entries)
        return Affine(self.constants[entries], rows, self.columns[at], self.factors[at])

    def terms_of(self, entries: Indices) -> tuple[Indices, Indices]:
        """(which of these entries, the place of one of its terms)."""
        counts = np.bincount(self.rows, minlength=self.constants.size)
        order, ends = np.argsort(self.rows, kind="stable"), counts.cumsum()
        if self.rows.size == counts.size and counts.all():
            return np.arange(entries.size), order[entries]
        which, at = ranges((ends - counts)[entries], ends[entries])
        return which, order[at]

    def summed(self, into: Indices, count: int) -> Affine:
        """Return `count` sums, where each entry is added `into` one of them."""
        constants = added_up(into, self.constants, count)
        return Affine(constants, into[self.rows], self.columns, self.factors)

    def matrix(self, size: int) -> sparse.csr_matrix:
        """The Jacobian, if z has this size."""
        return Assembly(self.rows, self.columns, (self.constants.size, size)).matrix(self.factors)
