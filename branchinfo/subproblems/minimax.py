"""A large QP that is one maximum over dense rows of low rank, solved by its dual: a simplex QP.

Pivoting touches only the rows that matter, and stays accurate where they are nearly dependent.
"""

import numpy as np
from scipy import linalg

from branchinfo.subproblems.simplex import SimplexQP
from branchinfo.subproblems.sparse_qp import QPSolution, SparseQP

#: Above this many variables, a dense factorisation per iteration costs more than pivoting.
MANY_VARIABLES = 400
#: The number of rows from which their rank is estimated.
SAMPLE = 100
#: The rank is low if three quarters of the sample's singular values are below this share of the
#: greatest. With a high rank, it takes too many pivots.
NEGLIGIBLE_SINGULAR_VALUE = 1e-6


def solve_minimax(qp: SparseQP) -> QPSolution | None:
    """Return the solution of such a QP, whose last variable is the maximum. Else return None."""
    if qp.c.size <= MANY_VARIABLES or not qp.h.size or qp.A is not None:
        return None
    column = -qp.G[:, [-1]].toarray().ravel()
    is_bounded = np.isfinite(qp.lower).any() or np.isfinite(qp.upper).any()
    if is_bounded or column.min() <= 0 or qp.P[:, [-1]].nnz or qp.c[-1] <= 0:
        return None
    shares = qp.c[-1] / column
    slopes = qp.G[:, :-1].toarray() * shares[:, None] + qp.c[:-1]
    sample = linalg.svdvals(slopes[:: max(1, len(slopes) // SAMPLE)])
    if sample[sample.size // 4] > NEGLIGIBLE_SINGULAR_VALUE * sample[0]:
        return None
    try:
        root = linalg.cholesky(qp.P[:-1, :-1].toarray(), lower=True)
    except linalg.LinAlgError:
        return None
    whitened = np.ascontiguousarray(linalg.solve_triangular(root, slopes.T, lower=True).T)
    best = SimplexQP().solve(whitened, qp.h * shares)
    v = np.append(-linalg.solve_triangular(root.T, best.gradient), 0.0)
    v[-1] = ((qp.G @ v - qp.h) / column).max()
    return QPSolution(v, best.weights * shares, np.zeros(v.size))
