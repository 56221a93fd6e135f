"""The chain rule through the operators, when each follows one arm.

On a branch, dy = A dx + N dy, where N is strictly lower triangular because an operator uses only
earlier outputs. `along` solves that for dy, which is forward-mode differentiation. `adjoints`
solves with the transpose, which is reverse mode.
"""

from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.patterns import transposed

#: Up to this depth of nesting, sweeps cost less than a sparse triangular solve.
SHALLOW = 6


class Branch:
    """dy_j is the sum of `shares[i] * (jacobian[i] @ dz)` over the rows i whose `owner` is j.

    A share is 1 for the arm that is taken, and 0 for the others. A 2-norm's shares are its tangent.
    """

    def __init__(self, jacobian: sparse.csr_matrix, owner: Indices, shares: Array, n: int) -> None:
        self._jacobian, self._owner, self.shares, self._n = jacobian, owner, shares, n
        self._m = jacobian.shape[1] - n
        row, self._used, slope = entries_in_outputs(jacobian, n, owner.size)
        self._user, self._slope = owner[row], slope * shares[row]

    def outputs(self, rows: Array) -> Array:
        """The change in each output, if its own rows change by this much."""
        changes = self.shares * rows[: self._owner.size]
        return np.bincount(self._owner, changes, self._m).astype(float)

    def along(self, dx: Array, nudges: Array | float = 0.0) -> Array:
        """dz for a move dx. `nudges` are added to the outputs, and pass on to later ones."""
        direct = self.outputs(self._jacobian @ np.concatenate([dx, np.zeros(self._m)])) + nudges
        return np.concatenate([dx, self._solve(direct, self._user, self._used, "N")])

    def adjoints(self, gradient: Array) -> Array:
        """The total derivative in each output, given the partial derivatives in z."""
        return self._solve(gradient[self._n :], self._used, self._user, "T")

    def weights(self, adjoints: Array) -> Array:
        """The multipliers of all rows that pass these adjoints on."""
        weights = np.zeros(self._jacobian.shape[0])
        weights[: self._owner.size] = self.shares * adjoints[self._owner]
        return weights

    def pull_back(self, gradient: Array) -> Array:
        """A gradient in z as one in x."""
        if not gradient[self._n :].any():
            return gradient[: self._n]
        return (gradient + transposed(self._jacobian) @ self.weights(self.adjoints(gradient)))[
            : self._n
        ]

    @cached_property
    def selection(self) -> sparse.csr_matrix:
        """`outputs` as a matrix."""
        rows = np.flatnonzero(self.shares)
        shape = self._m, self._jacobian.shape[0]
        return sparse.csr_matrix((self.shares[rows], (self._owner[rows], rows)), shape)

    @cached_property
    def tangent(self) -> sparse.csr_matrix:
        """dy/dx."""
        followed = self.selection @ self._jacobian
        return closure(followed[:, self._n :], followed[:, : self._n])

    def _solve(self, direct: Array, target: Indices, source: Indices, trans: str) -> Array:
        """(I - N)^-1 direct, or with N' for "T": as I + N + N^2 + ... if that soon ends."""
        total = term = direct.astype(float)
        for _ in range(SHALLOW):
            flow = self._slope * term[source]
            if not flow.any():
                return total
            term = np.bincount(target, flow, self._m)
            total = total + term
        return self._factors.solve(direct.astype(float), trans)

    @cached_property
    def _factors(self) -> SuperLU:
        lower = sparse.csc_matrix((self._slope, (self._user, self._used)), (self._m, self._m))
        return splu(sparse.identity(self._m, format="csc") - lower, "NATURAL", 0.0)


def entries_in_outputs(
    jacobian: sparse.csr_matrix, n: int, rows: int
) -> tuple[Indices, Indices, Array]:
    """The nonzero derivatives of the first `rows` rows in y, as (row, output, value)."""
    at = np.flatnonzero(jacobian.indices[: jacobian.indptr[rows]] >= n)
    at = at[jacobian.data[at] != 0]
    row = np.searchsorted(jacobian.indptr, at, side="right") - 1
    return row, jacobian.indices[at].astype(np.intp) - n, jacobian.data[at]


def closure(lower: sparse.spmatrix, right: Any) -> Any:
    """Solve (I - lower) X = right for a strictly triangular `lower`, by repeated squaring."""
    while lower.nnz:
        right = right + lower @ right
        lower = lower @ lower
    return right
