"""Directions in which the model's rows are orthogonal, for data whose columns are nearly parallel.

A cubic in calendar years has a slope of 1e-10 beside its terms along a valley that is 1e10 long.
No test on single variables sees that. Along these directions, each of which changes the objective's
terms by about its value, the slope is of order 1.

This is a preconditioner. Let F be the value's scale, H the Hessian, and A the Jacobian in x with
each row multiplied by what a change in it is worth to the objective. The directions P make

    P' (A'A / F^2 + H / F) P

diagonal. They come from Cholesky's factor of that Gram matrix if it is well conditioned, and
otherwise from QR and an SVD. Each p is then scaled so that |A p|_1 / F + sqrt(p'Hp / F) = 1.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, sparse

from branchinfo.base.arrays import EPSILON, Array, Indices
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.linearisation.branch import entries_in_outputs
from branchinfo.linearisation.hessian import with_norms
from branchinfo.linearisation.relative_errors import NOISE

#: Up to this many variables are always orthogonalised, and up to the second if the data are dense.
FEW, MOST = 50, 500
#: A column is dense if it is in this share of the rows, and in more than `FEW` of them.
DENSE = 0.2
#: With this many equations for each variable, a dense column is one such as a free final time. It
#: is then no sign that the sparse ones are data.
DYNAMICS = 0.5
#: The most entries of the dense matrix, which keeps it under half a gigabyte.
MOST_ENTRIES = 6e7
#: Two reciprocal condition numbers of the scaled columns. Above the first, the Gram matrix, which
#: squares it, is accurate enough. Below the second, the columns are dependent but for rounding.
GRAM, DEPENDENT = 1e-4, 1e-14


class Basis(NamedTuple):
    """x[columns] moves along the columns of `directions`, in which the Hessian is `curvature`."""

    columns: Indices
    directions: Array
    curvature: Array
    #: Unit moves that make up the other dimensions, along which no row changes.
    idle: Array
    #: |A x|_1 / F, and at least 1: about how many such directions long x itself is.
    extent: float
    #: The columns were nearly parallel.
    is_skewed: bool

    def stretched(self, factor: float) -> "Basis":
        """Return this basis with directions `factor` times as long."""
        directions, curvature = factor * self.directions, factor**2 * self.curvature
        return self._replace(directions=directions, curvature=curvature)


def orthogonal_basis(multipliers: Multipliers) -> Basis | None:
    """Return the basis, or None if there are no dense data or nothing sets a scale."""
    form, value = multipliers.model.form, multipliers.duality.value_scale
    columns = _dense_columns(multipliers)
    if not (columns.size and value):
        return None
    weights = _row_weights(multipliers) / value
    rows = np.flatnonzero(weights * np.diff(form.raw.jacobian.indptr))
    data = form.raw.jacobian[rows][:, columns].toarray() * weights[rows, None]
    hessian = multipliers.hessian[columns][:, columns].toarray() / value
    sizes = np.sqrt(np.einsum("ij,ij->j", data, data) + np.abs(hessian).diagonal())
    if not (sizes.any() and np.isfinite(sizes).all() and np.isfinite(hessian).all()):
        return None
    columns, data, hessian = (
        columns[sizes > 0],
        data[:, sizes > 0],
        hessian[sizes > 0][:, sizes > 0],
    )
    sizes = sizes[sizes > 0]
    directions = np.diag(1 / sizes)

    root, failed = linalg.lapack.dpotrf(directions @ (data.T @ data + hessian) @ directions)
    is_skewed = bool(failed or linalg.lapack.dtrcon(root)[0] < GRAM)
    if not is_skewed:
        directions = linalg.solve_triangular(root, directions, trans="T").T
        curvature = directions.T @ hessian @ directions
    else:
        # A Hessian is itself a Gram matrix, so each pass resolves only half of the digits.
        curvature = directions @ hessian @ directions
        for _ in range(2 if hessian.any() else 1):
            directions = _orthogonalised(data, curvature, directions)
            curvature = _curvature(multipliers, columns, directions) / value
        kept = np.linalg.norm(directions * sizes[:, None], axis=0) * DEPENDENT < 1
        directions, curvature = directions[:, kept], curvature[kept][:, kept]
    swings = np.abs(data @ directions).sum(axis=0) + np.sqrt(np.abs(curvature.diagonal()))
    if not (kept := swings > 0).any():
        return None
    swings, curvature = swings[kept], curvature[kept][:, kept]
    directions, curvature = (
        directions[:, kept] / swings,
        value * curvature / np.outer(swings, swings),
    )
    extent = max(float(np.abs(data @ form.x[columns]).sum()), 1.0)
    idle = np.zeros((columns.size, 0))
    if directions.shape[1] < columns.size:
        idle = np.linalg.qr(directions * sizes[:, None], "complete")[0][:, directions.shape[1] :]
        idle /= sizes[:, None]
        idle /= np.abs(idle / form.units[columns, None]).max(axis=0)
    return Basis(columns, directions, curvature, idle, extent, is_skewed)


def gap_in(basis: Basis, multipliers: Multipliers) -> float:
    """The duality gap over a box of `extent` along each direction, in place of the unit box."""
    settled, slope = multipliers.duality.fixed, multipliers.duality.slope
    slope = np.where(multipliers.bounds * slope < 0, 0.0, slope)
    return settled + basis.extent * float(np.abs(slope[basis.columns] @ basis.directions).sum())


def _dense_columns(multipliers: Multipliers) -> Indices:
    """The variables to orthogonalise: all that are not fixed, or else the dense ones, or none."""
    model = multipliers.model
    jacobian, n = model.form.raw.jacobian, model.n
    counts = np.bincount(jacobian.indices, minlength=n)[:n]
    is_dense = counts > max(FEW, DENSE * _data_rows(jacobian, n))
    is_dense |= np.diff(multipliers.hessian.indptr)[:n] > max(FEW, DENSE * n)
    free = model.room_above + model.room_below > 0
    most = min(MOST, MOST_ENTRIES / max(jacobian.shape[0], 1))
    equations = np.count_nonzero(model.program.lbg == model.program.ubg)
    is_a_fit = is_dense.any() and equations < DYNAMICS * n
    for chosen in (free & (n <= FEW or is_a_fit), free & is_dense):
        if chosen.sum() <= most:
            return np.flatnonzero(chosen)
    return np.zeros(0, dtype=np.intp)


def _data_rows(jacobian: sparse.csr_matrix, n: int) -> int:
    """The number of rows that x enters directly."""
    starts = jacobian.indptr[:-1][np.diff(jacobian.indptr) > 0]
    return int(np.count_nonzero(jacobian.indices[starts] < n))


def _row_weights(multipliers: Multipliers) -> Array:
    """What a change in each raw row can be worth: its operator's multiplier, shared by its rows."""
    form = multipliers.model.form
    weights = np.abs(multipliers.raw_weights)
    operators, n = form.operators, form.n
    first = operators.row_count
    least = NOISE * multipliers.model.objective_terms.max()
    weights[first:] *= weights[first:] * form.reach[first:] > least
    row, output, slope = entries_in_outputs(form.raw.jacobian, n, weights.size)
    totals = np.abs(form.raw.gradient[n:]) + np.bincount(
        output, np.abs(slope) * weights[row], form.m
    )
    totals += np.sqrt(multipliers.duality.value_scale * np.abs(multipliers.hessian.diagonal()[n:]))
    weights[:first] = (totals / operators.width)[operators.owner]
    return weights


def _orthogonalised(data: Array, curvature: Array, directions: Array) -> Array:
    """New directions that are orthonormal for the data and the curvature, by QR and its SVD."""
    values, vectors = np.linalg.eigh(curvature)
    # Rounding may have hidden curvature, so no direction is taken to have less than that.
    roots = np.sqrt(np.abs(values) + EPSILON * np.abs(values).max())
    stacked = np.vstack([data @ directions, (vectors * roots).T])
    _, sizes, turned = np.linalg.svd(np.linalg.qr(stacked, mode="r"))
    kept = sizes > DEPENDENT * sizes[0]
    return directions @ (turned[kept].T / sizes[kept])


def _curvature(multipliers: Multipliers, columns: Indices, directions: Array) -> Array:
    """The Hessian along the directions, from products that never form the Gram matrix."""
    model, form, exact = multipliers.model, multipliers.model.form, multipliers.exact_hessian
    if exact is None or not exact[columns][:, columns].count_nonzero():
        return directions.T @ (multipliers.hessian[columns][:, columns] @ directions)
    weights = multipliers.raw_weights
    apex = np.flatnonzero(multipliers.apex)
    images = with_norms(sparse.csr_matrix(exact.shape), form, weights, apex)[columns][:, columns]
    images, move = images @ directions, np.zeros(form.z.size)
    for k, direction in enumerate(directions.T):
        move[columns] = direction
        image = model.ledger.differentiate(form.encoder.hessian_times, form.point, weights, move)
        images[:, k] += np.nan_to_num(image[columns])
    curvature = directions.T @ images
    return (curvature + curvature.T) / 2
