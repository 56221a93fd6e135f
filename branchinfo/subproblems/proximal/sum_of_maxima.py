"""Minimise g'u + curvature |u|^2 / 2 + sum_j c_j max_(k in j) (a_k'u - gap_k), for dense a.

This is Mehrotra's predictor-corrector method on the epigraph form. With slacks s, multipliers z and
D = z / s, the maxima's variables drop out of the Newton system, which is left as

    curvature I + sum_k D_k (a_k - m_j)(a_k - m_j)',

where m_j is the D-weighted mean of the rows of maximum j.

It stays beside the barrier host and PIQP because it needs no sparse pattern and no set-up. On the
steps of dense fits, PIQP takes up to five times as long.
"""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dsyrk
from scipy.linalg.lapack import dpotrf, dpotrs

from branchinfo.base.arrays import Array, Indices

#: Several times what the method usually takes, so only a stalled solve meets it.
MOST_ITERATIONS = 60
#: The diagonal grows by this share of its largest entry, so that rounding leaves it definite.
DIAGONAL_GROWTH = 1e-15
#: A step goes this share of the way to the boundary.
TO_BOUNDARY = 0.995
#: Mehrotra's exponent: a predictor that leaves the share q of the gap makes the target q^3 of it.
CENTRING = 3


def minimise_sum_of_maxima(
    g: Array,
    curvature: float,
    c: Array,
    rows: Array,
    gaps: Array,
    owner: Indices,
    tolerance: float,
    check: Callable[[], object],
) -> tuple[Array, Array]:
    """Return u and z at a duality gap of `tolerance`, or at the least that rounding allows.

    The rows should have lengths of about 1, and so should u. `owner` rises, and omits no maximum.
    """
    starts = np.searchsorted(owner, np.arange(c.size + 1))
    u = np.zeros(g.size)
    s = gaps + 1 - np.minimum.reduceat(gaps, starts[:-1])[owner]
    z = c[owner] / (s * np.bincount(owner, 1 / s)[owner])
    for _ in range(MOST_ITERATIONS):
        check()
        residual = g + curvature * u + z @ rows
        gap = s @ z
        if gap <= tolerance and np.abs(residual).max() <= tolerance:
            break
        weights = z / s
        shares = weights / np.bincount(owner, weights)[owner]
        means = sparse.csr_matrix((shares, np.arange(s.size), starts)) @ rows
        centred = rows - means[owner]
        matrix = dsyrk(1.0, (centred * np.sqrt(weights)[:, None]).T)
        matrix.flat[:: g.size + 1] += curvature + DIAGONAL_GROWTH * matrix.diagonal().max()
        factor, failed = dpotrf(matrix, overwrite_a=True)
        if failed:
            break
        target = np.zeros(s.size)
        for is_corrector in (False, True):
            pull = target / s - z
            excess = np.bincount(owner, pull)[owner]
            du = dpotrs(factor, -residual - pull @ centred)[0]
            ds = shares * excess / weights - centred @ du
            dz = pull - weights * ds
            step = 1 / max(1.0, -(ds / s).min() / TO_BOUNDARY, -(dz / z).min() / TO_BOUNDARY)
            if not is_corrector:
                centring = ((s + step * ds) @ (z + step * dz) / gap) ** CENTRING
                target = centring * gap / s.size - ds * dz
        u, s, z = u + step * du, s + step * ds, z + step * dz
    return u, z
