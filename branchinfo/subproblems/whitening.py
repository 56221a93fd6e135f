"""Change variables so that a QP with nearly parallel columns becomes well conditioned."""

from dataclasses import replace

import numpy as np
from scipy import sparse

from branchinfo.arrays import Array
from branchinfo.subproblems.sparse_qp import SparseQP

#: Columns with a smaller ratio of singular values are nearly parallel; below the second, exactly.
NEARLY, EXACTLY = 1e-4, 1e-14
#: The proximal weight in the new variables, and the farthest that a bound is kept.
WEIGHT, FAR = 1e-6, 1e6


def whitened(qp: SparseQP, lower: Array, upper: Array) -> tuple[SparseQP, Array] | None:
    """The QP in w, and the T with v[:n] = T @ w[:k]; None if there is no need.

    `lower` and `upper` are the bounds of the first n variables, which become rows.
    """
    n = lower.size
    values, vectors = np.linalg.eigh(qp.P[:n, :n].toarray())
    others = [qp.G] + ([qp.cones.matrix] if qp.cones else [])
    columns = np.vstack(
        [*(matrix[:, :n].toarray() for matrix in others), (vectors * values.clip(0) ** 0.5).T]
    )
    _, sizes, directions = np.linalg.svd(columns, full_matrices=False)
    kept = sizes > EXACTLY * sizes[0]
    if qp.A is not None or not kept.any() or sizes[kept][-1] > NEARLY * sizes[0]:
        return None
    basis = directions[kept].T * (sizes[0] / sizes[kept])
    k, rest = basis.shape[1], qp.c.size - n
    change = sparse.block_diag([basis, sparse.identity(rest)], format="csc")
    limits, sides = np.r_[basis, -basis], np.r_[upper, -lower]
    lengths = np.abs(limits).max(axis=1)
    finite = np.isfinite(sides) & (lengths > 0)
    limits = np.pad(limits[finite] / lengths[finite, None], ((0, 0), (0, rest)))
    proximal = sparse.diags(np.r_[np.full(k, WEIGHT), np.zeros(rest)])
    better = SparseQP(
        (change.T @ qp.P @ change + proximal).tocsc(),
        change.T @ qp.c,
        sparse.vstack([qp.G @ change, sparse.csc_matrix(limits)], format="csc"),
        np.r_[qp.h, np.minimum(sides[finite] / lengths[finite], FAR)],
        np.r_[np.full(k, -np.inf), qp.lower[n:]],
        np.r_[np.full(k, np.inf), qp.upper[n:]],
        cones=qp.cones and replace(qp.cones, matrix=(qp.cones.matrix @ change).tocsc()),
    )
    return better, basis
