"""A small, dense proximal QP, by DAQP."""

import math

import daqp
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.factor import Factor
from branchinfo.subproblems.proximal.epigraph import Epigraph, Minimiser, positive

#: DAQP needs curvature in t. This much, relative to that in u, changes the step by about as much.
CURVATURE = 1e-3
#: DAQP's tolerances, for data of size 1: a little above rounding.
SETTINGS = {
    "primal_tol": 1e-14,
    "dual_tol": 1e-16,
    "progress_tol": 0.0,
    "sing_tol": 1e-14,
}
#: Smaller entries are dropped: their products would be subnormal, which is very slow.
NEGLIGIBLE = 1e-18


class ByActiveSet:
    """Starts from the last active set, and if that fails, from none."""

    def __init__(self) -> None:
        self._active, self._identity = np.zeros(0, np.intc), np.eye(0)

    def solve(self, problem: Epigraph, gaps: Array, factor: Factor) -> Minimiser | None:
        """In units that make the Hessian the identity, and the rows and the cost of length 1."""
        n, (count, bounds) = problem.g.size, (gaps.size, problem.c.size)
        matrix, is_present = np.zeros((count, n + bounds)), gaps < math.inf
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
        limits = np.minimum(gaps / (norms * size), 1e30)
        if len(self._identity) != n + bounds:
            self._identity = np.eye(n + bounds)
        warm, known = np.zeros(count, np.intc), min(count, self._active.size)
        warm[:known] = self._active[:known]
        for active in (warm & is_present, np.zeros(count, np.intc)):
            v, _, status, info = daqp.solve(
                self._identity, cost / size, matrix, limits, None, active, **SETTINGS
            )
            if status > 0:
                self._active = (info["lam"] > 0).astype(np.intc)
                return Minimiser(size * v[:n], np.maximum(info["lam"], 0) * (size / norms))
        return None
