"""What errors are measured against, for the Newton methods and for the certificate alike.

Stationarity is a componentwise backward error: the share by which the terms of the Lagrangian's
gradient r would have to change for it to vanish. With every size taken as a change in value over a
unit move,

    error = max_k |r_k| / S_k,  and at most 1,

where the scale S_k is the sum of the sizes of r_k's terms, plus the change in r_k over that move.
`optimality` supplies these for the epigraph form, and `certificate.backward_error` for the model.
"""

from collections.abc import Callable

import numpy as np

from branchinfo.base.arrays import EPSILON, Array

#: No scale exceeds the objective's own this many times, as opposite constraints can carry
#: multipliers of any size.
CAP = 10.0
#: What multipliers contribute to an entry is noise below this share of the largest entry's terms.
NOISE = 1e-9
#: A value counts as zero if it is small beside the change over a move by |x_k| in each variable, or
#: by this if that is more.
LEAST_MOVE = 1e-4
LEAST_POSITIVE = float(np.finfo(float).tiny)
#: A slope may be excused if it vanishes within this many units, as near a very flat minimum.
NEAR_FLAT = 1e-2
#: A row is idle if a unit move of it is worth less than this share of the largest entry's terms.
IDLE = 10 * NOISE


def is_balanced(residual: Array, terms: Array, bending: Array | float, tol: float) -> bool:
    """Whether each slope is within `tol` of its terms, or vanishes within `NEAR_FLAT` units.

    No allowance is made for noise, so this holds or fails however small a variable's unit is.
    """
    return bool((residual <= tol * terms + NEAR_FLAT * bending).all())


def worst_ratio(errors: Array, scales: Array) -> float:
    """Return the greatest error over its scale, between 0 and 1."""
    return float((errors / (np.maximum(scales, errors) + LEAST_POSITIVE)).max(initial=0.0))


def slope_errors(residual: Array, terms: Array, scales: Array, contributed: Array) -> Array:
    """Return the sizes of r's entries, without what is only noise in the multipliers.

    Computed multipliers are accurate only beside the greatest scale, so what they `contributed` is
    excused up to `NOISE` times that. Rounding in the `terms` counts against them, so that huge
    multipliers cannot hide a slope in it.
    """
    return residual + EPSILON * terms - np.minimum(NOISE * scales.max(), 2 * contributed)


def value_scale(
    value: float, tol: float, x: Array, longest: Array, swing: Callable[[Array], float]
) -> float:
    """Return the size to which gains in the value are relative: |value|, unless it counts as zero.

    `swing` gives the change in the Lagrangian's terms over a move in x. The value counts as zero
    if it is within `tol` times the swing over a move by x's own size, and the scale is then the
    swing over the `longest` move: a unit, or the span of the bounds if that is less. Neither swing
    counts for more than 1. So the value of 1e-9 (1 + x**2) is small, but never counts as zero.
    """
    size = abs(value)
    if size > tol:
        return size
    own_move = np.minimum(np.maximum(np.abs(x), LEAST_MOVE), longest)
    return size if size > tol * min(swing(own_move), 1.0) else min(swing(longest), 1.0)


def may_be_only_small(value: float, scale: float, tol: float, at_own_size: float) -> bool:
    """Tell whether a value counts as zero only because x was taken to move by `LEAST_MOVE`.

    `at_own_size` is the change in the terms over a move by |x|. That guess is wrong if the
    variables are far smaller by nature, which a piecewise-linear model's constants can tell.
    """
    return scale > abs(value) >= tol * at_own_size
