"""Take one row out of every small maximum in a QP's cost, which halves the rows of an l1 fit.

A variable u that has a positive cost, and only lies above a few rows, is replaced by its slack s
in the tightest of them. That row becomes the bound s >= 0, which costs an interior point nothing.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from scipy import sparse

from branchinfo.subproblems.sparse_qp import QPSolution, SparseQP

#: Taking one row out of a wider maximum saves little, and copies that row into all the others.
MOST_ARMS = 3
#: Unless this share of the rows goes, the smaller QP saves less than it costs to make.
LEAST_SHARE = 0.1


def solve_presolved(qp: SparseQP, solve: Callable[[SparseQP], QPSolution]) -> QPSolution:
    """Return the solution of the QP, from that of the smaller one."""
    rows = qp.G
    counts = np.diff(rows.indptr)
    column = np.repeat(np.arange(counts.size), counts)
    chosen = (counts > 0) & (counts <= MOST_ARMS) & (qp.c > 0) & (np.diff(qp.P.indptr) == 0)
    chosen &= np.isinf(qp.lower) & np.isinf(qp.upper)
    chosen[column[rows.data > 0]] = False
    if qp.cones is not None or qp.A is not None or chosen.sum() < LEAST_SHARE * qp.h.size:
        return solve(qp)
    # A routed row lies below one variable only, so the chosen columns share no row.
    entries = np.flatnonzero(chosen[column])
    slack = qp.h[rows.indices[entries]] / -rows.data[entries]
    entries = entries[np.lexsort((slack, column[entries]))]
    pivots = entries[np.flatnonzero(np.diff(column[entries], prepend=-1))]
    taken, columns = rows.indices[pivots], column[pivots]
    factors = -1 / rows.data[pivots]

    # v = change @ w + offset, where w holds s in the place of u.
    by_row = rows.tocsr()
    size = counts.size
    scatter = sparse.csr_matrix((factors, (columns, np.arange(taken.size))), (size, taken.size))
    change = scatter @ by_row[taken] + sparse.diags(1.0 + chosen)
    offset = -(scatter @ qp.h[taken])
    kept = np.ones(qp.h.size, dtype=bool)
    kept[taken] = False
    others = by_row[kept]
    smaller = replace(
        qp,
        c=change.T @ qp.c,
        G=(others @ change).tocsc(),
        h=qp.h[kept] - others @ offset,
        lower=np.where(chosen, 0.0, qp.lower),
    )
    solution = solve(smaller)
    multipliers = np.empty(kept.size)
    multipliers[kept] = solution.rows
    multipliers[taken] = -solution.bounds[columns] * factors
    bounds = np.where(chosen, 0.0, solution.bounds)
    return replace(solution, v=change @ solution.v + offset, rows=multipliers, bounds=bounds)
