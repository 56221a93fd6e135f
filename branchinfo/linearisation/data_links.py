"""How each link of a model enters its epigraph form: as tall data, as wide data, or as equations.

A data matrix whose Gram matrix is dense is left to BLAS (`subproblems.bordered`), provided that it
multiplies something linear. Any other link is one sparse equation for each of its rows.

A *link* is a product u = A v with a constant matrix, whose entries u are variables of the program.
A is *wide* if it has over `WIDE` times as many inputs as outputs, and otherwise *tall*.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.patterns import entries_in, rows_of
from branchinfo.encoding.lifting import Block
from branchinfo.encoding.smooth_graph import Derivatives
from branchinfo.subproblems.links import Link, LinkPlaces

#: With this many times more columns than rows, Woodbury's identity takes fewer operations.
WIDE = 2
#: A Gram matrix counts as dense if it takes this many products for each of its entries.
FILLED = 0.5
#: Sparse storage pays below this share of nonzeros.
SPARSE = 0.1


class _Data(NamedTuple):
    """z[outputs] = matrix @ (the graph's `rows`), which are linear in z[inputs]."""

    matrix: Any
    rows: slice
    inputs: Indices
    outputs: Indices


class DataLinks:
    """Sorts the links into the three kinds, and maps the model's rows to those of the `graph`.

    The two differ, as the graph evaluates a link's input v where the model has the rows of A v, and
    has no rows for the operators that are not variables.
    """

    def __init__(
        self,
        blocks: Sequence[Block],
        is_variable: Mask,
        place: Indices,
        graph: Derivatives,
        as_data: bool,
    ) -> None:
        self._graph, self._groups = graph, (list[_Data](), list[_Data]())
        self._equations: list[tuple[int, int, sparse.csr_matrix]] = []
        self._is_data = np.zeros(graph.shape[1], dtype=bool)
        shifts = []
        counts = []
        equations = [place[:0]]
        operator = 0
        row = 0
        raw = 0
        for block in blocks:
            _, _, size, width = block.shape
            own, taken = slice(operator, operator + size), size * width
            shifts.append(raw - row)
            counts.append(taken)
            if block.matrix is not None:
                taken = block.matrix.shape[1]
                if not (
                    as_data
                    and self._takes_as_data(block.matrix, slice(raw, raw + taken), place[own])
                ):
                    self._equations.append((row, raw, sparse.csr_matrix(block.matrix)))
                    equations.append(np.arange(own.start, own.stop))
            operator = own.stop
            row = row + size * width
            raw = raw + taken * bool(is_variable[own].any())
        self._shifts = np.repeat([*shifts, raw - row], [*counts, graph.shape[0] - raw])
        #: The links that are equations.
        self.as_equations = np.concatenate(equations)
        #: Of the tall data, and of the wide.
        self.places = [_places(group) for group in self._groups]

    def spread(self, rows: Indices) -> tuple[Indices, Indices, Array]:
        """Return these rows as sums of the graph's: (which one, the graph's row, factor)."""
        which, raw, factors = np.arange(rows.size), rows + self._shifts[rows], np.ones(rows.size)
        if not self._equations:
            return which, raw, factors
        is_plain = np.ones(rows.size, dtype=bool)
        parts = []
        for first, first_raw, matrix in self._equations:
            own = np.flatnonzero((rows >= first) & (rows < first + matrix.shape[0]))
            is_plain[own] = False
            row, at = entries_in(matrix, rows[own] - first)
            parts.append((own[row], first_raw + matrix.indices[at], matrix.data[at]))
        parts.append((which[is_plain], raw[is_plain], factors[is_plain]))
        which, raw, factors = map(np.concatenate, zip(*parts, strict=True))
        order = np.argsort(which, kind="stable")
        return which[order], raw[order], factors[order]

    def matrices(self, jacobian: sparse.csr_matrix) -> list[Link | None]:
        """The tall and the wide data, given the graph's Jacobian."""
        return [
            Link(places, [_in_z(data, jacobian, places.inputs) for data in group])
            if group
            else None
            for group, places in zip(self._groups, self.places, strict=True)
        ]

    def _takes_as_data(self, matrix: Any, rows: slice, outputs: Indices) -> bool:
        """Record a link as tall or wide data if it qualifies, and say whether it does.

        Its Gram matrix must be dense, and its input linear in z and no output of other data.
        """
        graph, pattern = self._graph, self._graph.pattern
        inputs = np.unique(pattern.indices[pattern.indptr[rows.start] : pattern.indptr[rows.stop]])
        is_wide = inputs.size > WIDE * outputs.size
        if sparse.issparse(matrix):
            lengths = np.bincount(matrix.indices if is_wide else rows_of(matrix)).astype(float)
            order = outputs.size if is_wide else inputs.size
            if order == 1 or lengths @ lengths < FILLED * order**2:
                return False
            matrix = matrix if matrix.nnz < SPARSE * np.prod(matrix.shape) else matrix.toarray()
        if not inputs.size or self._is_data[inputs].any():
            return False
        if not graph.is_linear(rows):
            return False
        self._groups[is_wide].append(_Data(matrix, rows, inputs, outputs))
        self._is_data[outputs] = True
        return True


def _places(group: list[_Data]) -> LinkPlaces:
    if not group:
        return LinkPlaces(*np.zeros((2, 0), dtype=np.intp))
    inputs = np.unique(np.concatenate([data.inputs for data in group])).astype(np.intp)
    return LinkPlaces(inputs, np.concatenate([data.outputs for data in group]))


def _in_z(data: _Data, jacobian: sparse.csr_matrix, inputs: Indices) -> Any:
    """The derivative of the outputs in these inputs."""
    starts = jacobian.indptr[data.rows.start : data.rows.stop + 1]
    own = slice(starts[0], starts[-1])
    is_plain = (np.diff(starts) == 1).all() and (jacobian.data[own] == 1).all()
    if is_plain and np.array_equal(jacobian.indices[own], inputs):
        return data.matrix
    return data.matrix @ jacobian[data.rows][:, inputs]
