"""The curvature that 2-norms add to the Lagrangian's Hessian in z = (x, y)."""

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.encoding.operators import Kind
from branchinfo.linearisation.piecewise import Piecewise


def with_norms(
    hessian: sparse.csr_matrix, form: Piecewise, weights: Array, cones: Indices
) -> sparse.csr_matrix:
    """Add |d(rows) - normal dy|^2 / y times the multiplier, for each norm y that has no cone.

    `weights` are those of the raw rows. Entries that are not finite, or belong to a switch, go.
    """
    hessian.data[~np.isfinite(hessian.data)] = 0.0
    if hessian.nnz and (is_switch := form.operators.kind == Kind.SWITCH).any():
        stays = np.r_[np.zeros(form.n, dtype=bool), is_switch]
        hessian.data[stays[hessian.indices] | np.repeat(stays, np.diff(hessian.indptr))] = 0.0
    rows, y = form.norm_rows, form.point.y
    if not rows.size:
        return hessian
    owner = form.operators.owner[rows]
    totals = np.bincount(owner, weights[rows] * form.normals, form.m)
    totals[cones] = 0.0
    factors = np.divide(totals, y, out=np.zeros(form.m), where=y > 0)
    slopes = form.raw.jacobian[rows]
    across = slopes - sparse.csr_matrix(
        (form.normals, (np.arange(rows.size), form.n + owner)), slopes.shape
    )
    return (hessian + across.T @ sparse.diags(factors[owner]) @ across).tocsr()
