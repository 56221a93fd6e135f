"""Does branch information help SciPy's BFGS? Writes study/report.html, and resumes if stopped."""

import numpy as np
from scipy.optimize import minimize

import branchinfo as bi


def bfgs(fun, x0):
    return minimize(fun, x0, jac=True, method="BFGS")


def minimax_fit(n):
    """The polynomial with n coefficients that is nearest to |t| in the maximum norm."""
    t = np.linspace(-1, 1, 101)
    basis = np.polynomial.chebyshev.chebvander(t, n - 1)
    return bi.problems.Problem("minimax_fit", lambda x: abs(basis @ x - abs(t)).max(), np.zeros(n))


study = bi.compare(
    [minimax_fit, "mxhilb", "chained_crescent_1"],
    [bfgs, bi.augment(bfgs)],
    sizes=[10, 20],
    maxtime=10,
    out="study",
    disp=True,
)
print(study)
