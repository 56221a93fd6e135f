"""SciPy's L-BFGS-B stops at a kink. `augment` notices, and finishes the job."""

import numpy as np
import scipy.optimize

import branchinfo as bi

rng = np.random.default_rng(0)
design, data = rng.normal(size=(200, 60)), rng.normal(size=200)


def worst_residual(x):
    return np.abs(design @ x - data).max()


def lbfgsb(fun, x0):
    return scipy.optimize.minimize(fun, x0, jac=True, method="L-BFGS-B")


result = bi.augment(lbfgsb)(worst_residual, np.zeros(60))
for stage in result.stages:
    print(f"{stage.method:14} {stage.status.name:10} f = {stage.fun:.9f}  {stage.njev} gradients")
assert result.success and result.fun <= result.stages[0].fun + 1e-12
