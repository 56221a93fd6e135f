"""Sparse matrices whose pattern is worked out once, and whose entries are then filled in."""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import EPSILON, Array, Indices, with_entries
from branchinfo.base.scipy_internals import times as times
from branchinfo.base.scipy_internals import unchecked as unchecked

#: An array with more entries than this is worth the time that it takes to keep it small.
LARGE = 500_000


class Assembly:
    """A CSR matrix that is a sum of terms, each of which has a fixed place."""

    def __init__(self, rows: Indices, columns: Indices, shape: tuple[int, int]) -> None:
        keys = rows.astype(np.int64, copy=False) * shape[1] + columns
        order = np.argsort(keys, kind="stable")  # Fast, as the terms come in a few sorted runs.
        keys = keys[order]
        is_first = np.ones(keys.size, dtype=bool)
        np.not_equal(keys[1:], keys[:-1], out=is_first[1:])
        #: By term: the entry that it goes into.
        self.slots = compact(np.empty(keys.size, dtype=np.intp))
        self.slots[order] = is_first.cumsum() - 1
        order = order[is_first]
        self.pattern = compressed(rows[order], columns[order], blank(order.size), shape)

    def entries(self, terms: Array) -> Array:
        """Return the matrix's entries, in the order of its pattern."""
        return added_up(self.slots, terms, self.pattern.data.size)

    def matrix(self, terms: Array) -> sparse.csr_matrix:
        """Return the sum of these terms."""
        return with_entries(self.pattern, self.entries(terms))


def compressed(
    rows: Indices, columns: Indices, entries: Array, shape: tuple[int, int]
) -> sparse.csr_matrix:
    """Return a CSR matrix of entries that are sorted by row, which keeps them in that order."""
    starts = np.zeros(shape[0] + 1, dtype=np.int32)
    starts[1:] = np.bincount(rows, minlength=shape[0]).cumsum()
    return unchecked(sparse.csr_matrix, entries, columns.astype(np.int32), starts, shape)


def transposed(matrix: sparse.csr_matrix) -> sparse.csc_matrix:
    """Return the transpose, which shares the matrix's arrays."""
    parts = matrix.data, matrix.indices, matrix.indptr
    return unchecked(sparse.csc_matrix, *parts, matrix.shape[::-1])


def blank(size: int) -> Array:
    """Return the entries of a pattern: ones, which take no memory if they are many."""
    return np.broadcast_to(1.0, size) if size > LARGE else np.ones(size)


def compact(numbers: Any, dtype: type = np.int32) -> Any:
    """Return many whole numbers in a narrower type. Few are faster to use as they are."""
    return numbers.astype(dtype) if numbers.size > LARGE else numbers


def added_up(places: Indices, values: Array, size: int) -> Array:
    """Return a vector of this size, with each value added into its place."""
    return np.bincount(places, values, size).astype(float, copy=False)


def as_slice(indices: Indices) -> Indices | slice:
    """Return the same entries as a slice, which is faster, if they are consecutive."""
    is_run = indices.size and indices[-1] - indices[0] == indices.size - 1
    if is_run and (indices[1:] > indices[:-1]).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


def rows_of(matrix: sparse.csr_matrix) -> Indices:
    """Return the row of each entry."""
    starts = matrix.indptr
    return np.arange(starts.size - 1).repeat(starts[1:] - starts[:-1])


def ranges(starts: Indices, ends: Indices) -> tuple[Indices, Indices]:
    """Return every number from each start up to its end: (which range it is in, the number)."""
    counts = ends - starts
    which = np.arange(counts.size).repeat(counts)
    return which, np.arange(which.size) + (ends - counts.cumsum()).repeat(counts)


def entries_in(matrix: sparse.csr_matrix, rows: Indices) -> tuple[Indices, Indices]:
    """Return the entries of `matrix[rows]`: (the row there, the place in `matrix.data`)."""
    return ranges(matrix.indptr[rows], matrix.indptr[rows + 1])


class Triangle:
    """Symmetric matrices, each given by the entries of a lower triangle with this pattern."""

    def __init__(self, pattern: sparse.csr_matrix) -> None:
        self.pattern = pattern
        self._size = pattern.shape[0]
        self.rows, self.columns = rows_of(pattern), pattern.indices.astype(np.intp)
        self._on_diagonal = np.flatnonzero(self.rows == self.columns)

    def diagonal(self, entries: Array) -> Array:
        """Return the matrix's diagonal."""
        diagonal = np.zeros(self._size)
        diagonal[self.rows[self._on_diagonal]] = entries[self._on_diagonal]
        return diagonal

    def times(self, entries: Array, v: Array) -> Array:
        """Return the product with a vector."""
        below = added_up(self.rows, entries * v[self.columns], self._size)
        if self._on_diagonal.size == entries.size:
            return below
        mirrored = entries * v[self.rows]
        mirrored[self._on_diagonal] = 0.0
        return below + added_up(self.columns, mirrored, self._size)

    def matrix(self, entries: Array) -> sparse.csr_matrix:
        """Return the whole matrix."""
        pattern, source = self._whole
        return with_entries(pattern, entries[source])

    @cached_property
    def _whole(self) -> tuple[sparse.csr_matrix, Indices]:
        below = np.flatnonzero(self.rows != self.columns)
        rows = np.concatenate([self.rows, self.columns[below]])
        order = np.argsort(rows, kind="stable")
        columns = np.concatenate([self.columns, self.rows[below]])[order]
        source = np.concatenate([np.arange(self.rows.size), below])[order]
        return compressed(rows[order], columns, np.ones(order.size), self.pattern.shape), source

    def margins(self, entries: Array) -> Array:
        """Return each diagonal entry less the rest of its row. With none < 0 it is semidefinite."""
        sums = self.times(np.abs(entries), np.ones(self._size))
        return 2 * self.diagonal(entries) - (1 - 4 * EPSILON) * sums
