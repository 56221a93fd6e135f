"""Iterative refinement of multipliers, by least squares in each variable's own scale.

An interior-point solver is accurate beside the largest term only. With the tight rows known, the
residual is linear in their multipliers, and can be made small in every entry.
"""

import numpy as np
from scipy.linalg import lstsq
from scipy.sparse.linalg import LinearOperator, lsmr

from branchinfo.certificate import relations
from branchinfo.certificate.backward_error import LEAST_TERM
from branchinfo.certificate.multipliers import Multipliers

#: Each iteration costs a few products with the Jacobian.
ITERATIONS = 100
#: Up to this many entries, a dense factorisation costs less than they do, and is exact.
DENSE = 100_000
#: The relative size of a residual, or of a singular value, that counts as zero.
ACCURACY = 1e-9


def refined(multipliers: Multipliers) -> Multipliers:
    """The multipliers plus the correction dw that minimises |W (r + A'dw)|.

    r is the residual, A has the gradients in x of the tight rows other than the active arms, and
    W = diag(1 / (t_k + b_k)) has the scales of `backward_error`. Among equal corrections the least
    is taken, with the columns equilibrated. `Multipliers` then drops any that has the wrong sign.
    """
    model, form, branch = multipliers.model, multipliers.model.form, multipliers.branch
    adjustable = np.logical_or(*model.within(model.tol)) | (multipliers.free != 0)
    adjustable[form.active[form.orientation != 0]] = False
    adjustable[form.norm_rows] = multipliers.apex[form.operators.owner[form.norm_rows]]
    # An operator that nothing depends on would only hold x to one side of it.
    operators = form.operators
    is_idle = operators.is_arm & (multipliers.through == 0)[operators.owner]
    adjustable[: operators.row_count] &= ~is_idle
    rows = np.flatnonzero(adjustable)
    scales = (multipliers.terms + model.bending(multipliers.weights)) * model.units
    if not (rows.size and scales.any()):
        return multipliers
    # A variable at a bound has that bound's multiplier to take up its residual.
    importance = model.units / np.where(scales > 0, scales, LEAST_TERM * scales.max())
    importance *= multipliers.bounds == 0
    slopes, sizes = relations.excess(form, rows), np.pad(importance, (0, form.m))
    sizes[form.n :] = form.propagated(form.magnitudes @ sizes)[0]
    sizes = abs(slopes) @ sizes
    transposed = slopes.T
    sizes = np.divide(1, sizes, out=np.zeros(rows.size), where=sizes > 0)

    target, weights = -importance * multipliers.residual, multipliers.free.copy()
    if form.n * rows.size <= DENSE and form.jacobian.nnz <= DENSE:
        in_x = (slopes[:, : form.n] + slopes[:, form.n :] @ branch.tangent).toarray()
        matrix = np.nan_to_num(importance[:, None] * in_x.T * sizes)
        change = lstsq(matrix, np.nan_to_num(target), ACCURACY, lapack_driver="gelsy")[0]
    else:
        operator = LinearOperator(
            (form.n, rows.size),
            lambda change: importance * branch.pull_back(transposed @ (sizes * change)),
            lambda residual: sizes * (slopes @ branch.along(importance * residual)),
            dtype=float,
        )
        change = lsmr(operator, target, atol=ACCURACY, btol=ACCURACY, maxiter=ITERATIONS)[0]
    weights[rows] += sizes * change
    return Multipliers(model, weights, multipliers.step)
