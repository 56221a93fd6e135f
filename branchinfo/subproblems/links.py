"""Data matrices in a Newton system. A *link* says that some unknowns are u = A x for others x.

The sparse matrix is assembled in x and u as if they were independent, so that a dense A never
enters its pattern. `bordered` then applies A by BLAS.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.patterns import as_slice


class LinkPlaces(NamedTuple):
    """Where a data matrix acts: v[outputs] = matrix @ v[inputs]."""

    inputs: Indices
    outputs: Indices


class Link:
    """A data matrix, dense or sparse. It is held as its transpose, whose long rows suit BLAS."""

    def __init__(self, places: LinkPlaces, parts: Sequence[Any]) -> None:
        """The matrix is its `parts`, one below the other."""
        self.inputs, self.outputs = places
        self._from, self._to = map(as_slice, places)
        self.is_sparse = any(map(sparse.issparse, parts))
        if self.is_sparse:
            self.transpose = sparse.hstack([sparse.csr_matrix(part.T) for part in parts], "csr")
        else:
            whole = parts[0] if len(parts) == 1 else np.vstack(parts)
            self.transpose = np.ascontiguousarray(whole.T)
        self.matrix = self.transpose.T
        self._equations: Array | None = None
        self._last_gram: tuple[Array, Array] | None = None

    def push(self, v: Array) -> None:
        """Set the outputs from the inputs."""
        v[self._to] = self.matrix @ v[self._from]

    def pull(self, gradient: Array) -> None:
        """Pass the slopes in the outputs on to the inputs, by the chain rule."""
        gradient[self._from] += self.transpose @ gradient[self._to]
        gradient[self._to] = 0.0

    @cached_property
    def by_rows(self) -> Any:
        """Return the matrix in the layout that a product with a sparse one needs."""
        return self.matrix.tocsr() if self.is_sparse else np.ascontiguousarray(self.matrix)

    @cached_property
    def magnitudes(self) -> "Link":
        """Return the link whose entries are the sizes of this one's."""
        return Link(LinkPlaces(self.inputs, self.outputs), [abs(self.matrix)])

    def equations(self, position: Indices, size: int) -> Array:
        """Return the rows A x - u, for `size` unknowns in these positions and the multipliers."""
        if self._equations is None:
            count = self.outputs.size
            self._equations = np.zeros((count, size + count))
            self._equations[:, as_slice(position[self.inputs])] = as_dense(self.matrix)
            self._equations[np.arange(count), position[self.outputs]] = -1.0
        return self._equations

    def gram_diagonal(self, weights: Array) -> Array:
        """Return the diagonal of `gram`."""
        transpose = self.transpose
        return (transpose.power(2) if self.is_sparse else np.square(transpose)) @ weights

    def gram(self, weights: Array) -> Array:
        """Return A' diag(weights) A. A sum of squares has the same weights every time."""
        if self._last_gram is None or not np.array_equal(self._last_gram[0], weights):
            if self.is_sparse:
                gram = (self.transpose @ sparse.diags(weights) @ self.matrix).toarray()
            else:
                gram = weighted_gram(self.transpose, weights)
            self._last_gram = weights, gram
        return self._last_gram[1]


def weighted_gram(rows: Array, weights: Array) -> Array:
    """Return rows @ diag(weights) @ rows.T, in half the operations if no weight is negative."""
    if weights.min(initial=0.0) < 0:
        return (rows * weights) @ rows.T
    scaled = rows * np.sqrt(weights)
    return scaled @ scaled.T


def as_dense(matrix: Any) -> Array:
    """Return a dense or sparse matrix as an array."""
    return matrix.toarray() if sparse.issparse(matrix) else matrix
