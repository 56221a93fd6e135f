"""Robust fits to unscaled public data: is any success false?

    pip install cvxpy scikit-learn statsmodels && python benchmarks/real_data.py

The data sets are those that scikit-learn and statsmodels ship. CVXPY solves each fit twice: on the
data as they are, and on an orthonormal basis of their columns, which gives the true least value.
"""

import sys
import time
import warnings

import cvxpy as cp
import numpy as np
from scipy import special
from sklearn import datasets
from statsmodels import datasets as statistics

import branchinfo as bi
import common

#: By loss: its NumPy and its CVXPY form, of the predictions p and the data y.
LOSSES = {
    "l1": (lambda p, y: np.abs(p - y).sum(), lambda p, y: cp.norm1(p - y)),
    "quantile": (
        lambda p, y: np.maximum(0.9 * (y - p), 0.1 * (p - y)).sum(),
        lambda p, y: cp.sum(cp.maximum(0.9 * (y - p), 0.1 * (p - y))),
    ),
    "Chebyshev": (lambda p, y: np.abs(p - y).max(), lambda p, y: cp.norm_inf(p - y)),
    "Huber": (
        lambda p, y: special.huber(y.std() / 10, p - y).sum(),
        lambda p, y: cp.sum(cp.huber(p - y, y.std() / 10)) / 2,
    ),
    "hinge": (
        lambda p, y: np.maximum(0, 1 - classes(y) * p).sum(),
        lambda p, y: cp.sum(cp.pos(1 - cp.multiply(classes(y), p))),
    ),
    "squares": (lambda p, y: ((p - y) ** 2).sum(), lambda p, y: cp.sum_squares(p - y)),
}
TOL = 1e-6


def classes(y):
    return np.where(y > np.median(y) - (np.median(y) == y.max()) / 2, 1.0, -1.0)


def designs():
    """(name, the design matrix, the data)."""
    for name in ("diabetes", "wine", "breast_cancer", "iris"):
        keywords = {"scaled": False} if name == "diabetes" else {}
        X, y = getattr(datasets, f"load_{name}")(return_X_y=True, **keywords)
        yield name, np.c_[np.ones(len(y)), X], y.astype(float)
    for name in (
        "longley",
        "stackloss",
        "engel",
        "ccard",
        "copper",
        "statecrime",
        "scotland",
        "cpunish",
    ):
        data = getattr(statistics, name).load_pandas()
        y = data.endog.to_numpy(float)
        yield name, np.c_[np.ones(y.size), data.exog.to_numpy(float)], y
    nile, spots, macro, co2 = (
        getattr(statistics, name).load_pandas().data.dropna()
        for name in ("nile", "sunspots", "macrodata", "co2")
    )
    series = {
        "nile": (nile.year, nile.volume),
        "sunspots": (spots.YEAR, spots.SUNACTIVITY),
        "real GDP": (macro.year + macro.quarter / 4, macro.realgdp),
        "co2": (co2.index.year + co2.index.day_of_year / 366, co2.co2),
        "longley": ((longley := statistics.longley.load_pandas().data).YEAR, longley.TOTEMP),
    }
    for name, (years, y) in series.items():
        for degree in (1, 2, 3, 4):
            design = np.vander(np.asarray(years, float), degree + 1)
            yield f"{name}, degree {degree} in years", design, y.to_numpy(float)


def orthonormal(name, design):
    """A basis of the columns. That of a polynomial comes from centred years, with no rounding."""
    if "degree" in name:
        years = design[:, -2]
        design = np.vander((years - years.mean()) / years.std(), design.shape[1])
    return np.linalg.qr(design / np.abs(design).max(axis=0))[0] * np.sqrt(len(design))


def by_cvxpy(loss, design, y):
    """The loss at CVXPY's answer; infinite if it claims none."""
    w = cp.Variable(design.shape[1])
    problem = cp.Problem(cp.Minimize(LOSSES[loss][1](design @ w, y)))
    try:
        with warnings.catch_warnings(action="ignore"):
            problem.solve(solver="CLARABEL")
    except cp.SolverError:
        return np.inf
    return LOSSES[loss][0](design @ w.value, y) if problem.status == "optimal" else np.inf


def race(loss, name, design, y):
    """For us and for CVXPY: 'right', 'false' or 'no claim'. Then our seconds."""
    least = by_cvxpy(loss, orthonormal(name, design), y)
    began = time.perf_counter()
    result = bi.minimize(
        lambda w: LOSSES[loss][0](design @ w, y), np.zeros(design.shape[1]), options={"maxtime": 30}
    )
    seconds = time.perf_counter() - began
    # No coefficients in doubles do better than the rounding of the predictions allows.
    blur = np.finfo(float).eps * (np.abs(design) @ np.abs(result.x))
    predicted, losses = design @ result.x, LOSSES[loss][0]
    signs = np.sign(predicted - y) if loss != "hinge" else -classes(y)
    rounding = abs(losses(predicted + blur * signs, y) - losses(predicted, y))
    limit = least + TOL * max(abs(least), 1) + rounding

    def verdict(value):
        return "no claim" if value == np.inf else "right" if value <= limit else "false"

    ours = verdict(result.fun if result.success else np.inf)
    if ours != "right":
        print(
            f"{loss} on {name}: {result.status.name} at {result.fun:.9g}, least {least:.9g}",
            file=sys.stderr,
        )
    return ours, verdict(by_cvxpy(loss, design, y)), seconds


def summary(loss):
    ours, theirs, seconds = zip(*(race(loss, *design) for design in designs()), strict=True)
    counts = [
        side.count(word) for side in (ours, theirs) for word in ("right", "false", "no claim")
    ]
    return loss, len(ours), *counts, float(np.median(seconds)), max(seconds)


if __name__ == "__main__":
    print(common.hardware(), end="\n\n")
    header = ["loss", "fits", "right", "false", "no claim"]
    header += ["CVXPY right", "CVXPY false", "CVXPY no claim", "median s", "longest s"]
    common.print_table(header, map(summary, sys.argv[1:] or LOSSES))
