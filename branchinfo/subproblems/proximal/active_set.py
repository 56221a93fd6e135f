"""A small, dense proximal QP, by DAQP."""

import math

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.factor import Factor
from branchinfo.subproblems.libraries import solve_dense_qp
from branchinfo.subproblems.proximal.epigraph import Epigraph, Minimiser, positive

#: DAQP needs curvature in t. This much, relative to that in u, changes the step by about as much.
CURVATURE = 1e-3
#: Smaller entries are dropped: their products would be subnormal, which is very slow.
NEGLIGIBLE = 1e-18


class ByActiveSet:
    """Starts from the last active set, and if that fails, from none."""

    def __init__(self) -> None:
        self._active = np.zeros(0, dtype=bool)
        self._identity = np.eye(0)

    def solve(self, problem: Epigraph, gaps: Array, factor: Factor) -> Minimiser | None:
        """Return the minimiser, or None if DAQP fails from both starts.

        The units make the Hessian the identity, and give the rows and the cost the length 1.
        """
        n, count, bounds = problem.g.size, gaps.size, problem.c.size
        is_present = gaps < math.inf
        matrix = np.zeros((count, n + bounds))
        matrix[:, :n] = slopes = factor.after(problem.X)
        lengths = np.sqrt(np.einsum("ij,ij->i", slopes, slopes))
        units = positive(problem.reaches(lengths * is_present)[1])
        units /= math.sqrt(CURVATURE * min(1.0, n / bounds))
        if problem.C is not None:
            matrix[:, n:] = problem.C * units
        matrix[np.arange(count), n + problem.bound] = -units[problem.bound]
        cost = np.concatenate([factor.after(problem.g), problem.c * units])
        size = math.sqrt(cost @ cost)
        if not 0 < size < math.inf:
            return None
        norms = np.sqrt(np.einsum("ij,ij->i", matrix, matrix))
        matrix /= norms[:, None]
        matrix[np.abs(matrix) < NEGLIGIBLE] = 0.0
        limits = gaps / (norms * size)
        if len(self._identity) != n + bounds:
            self._identity = np.eye(n + bounds)
        warm = np.zeros(count, dtype=bool)
        warm[: self._active.size] = self._active[:count]
        for active in (warm & is_present, np.zeros(count, dtype=bool)):
            if found := solve_dense_qp(self._identity, cost / size, matrix, limits, active):
                v, multipliers = found
                self._active = multipliers > 0
                return Minimiser(size * v[:n], multipliers * (size / norms))
        return None
