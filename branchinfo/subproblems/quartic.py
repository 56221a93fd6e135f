"""The subproblem of gap reduction: a short step that brings several planes to one level.

    minimise  sum_i (z + gradients[i] @ s - values[i])^2 + |s|^4   over z and s.

Subtracting the means removes z. What is left is ridge regression whose weight is 2 |s|^2, so one
singular value decomposition and one scalar root solve it.
"""

import math

import numpy as np
from scipy.optimize import brentq

from branchinfo.base.arrays import Array

#: A singular value below this share of the gradients' size is rounding.
LEAST_SINGULAR_VALUE = 1e-13
#: Below this square of the pull the step is zero, as its powers would underflow.
LEAST_PULL = 1e-200


def levelling_step(gradients: Array, values: Array) -> Array:
    """Return the minimiser's s. At x - s the planes through `values` at x are nearly level."""
    left, sizes, right = np.linalg.svd(gradients - gradients.mean(axis=0), full_matrices=False)
    sizes[sizes <= LEAST_SINGULAR_VALUE * np.abs(gradients).max()] = 0.0
    pull = sizes * ((values - values.mean()) @ left)
    if pull @ pull < LEAST_PULL:
        return np.zeros(gradients.shape[1])

    def coordinates(log_weight: float) -> Array:
        return pull / (sizes**2 + math.exp(log_weight))

    def log_ridge(log_weight: float) -> float:
        return math.log(2) + 2 * math.log(math.hypot(*coordinates(log_weight)))

    high = math.log(2 * (pull @ pull)) / 3
    root = brentq(lambda guess: guess - log_ridge(guess), log_ridge(high) - 1, high + 1)
    return coordinates(root) @ right
