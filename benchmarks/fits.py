"""Everyday convex models in NumPy, from model to answer, beside CVXPY with Clarabel.

    pip install cvxpy scikit-learn && python benchmarks/fits.py [--others] [name ...]

The solvers take turns, so that a change in the machine's speed falls on all of them.
"""

import argparse
import time
import warnings

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import cvxpy as cp
import numpy as np
from sklearn.linear_model import Lasso, QuantileRegressor

import branchinfo as bi
import fit_jobs

#: Each solver runs this many times, but not again once it has used this many seconds.
ROUNDS, PATIENCE = 5, 2.0


def ours(job):
    """The answer, which must be proven."""
    lower, upper = (np.broadcast_to(side, job.x0.shape) for side in job.bounds)
    result = bi.minimize(
        lambda x: job.objective(x),  # A new function, so that nothing compiled is reused.
        job.x0,
        bounds=np.c_[lower, upper] if np.isfinite([lower, upper]).any() else None,
        constraints={"type": "eq", "fun": job.balance} if job.balance else (),
        options={"maxtime": 40},
    )
    assert result.proven, result.message
    return result.x


def problem_of(job):
    lower, upper = (np.broadcast_to(side, job.x0.shape) for side in job.bounds)
    x, low, high = cp.Variable(job.x0.size), np.isfinite(lower), np.isfinite(upper)
    rows = [x[low] >= lower[low]] if low.any() else []
    rows += [x[high] <= upper[high]] if high.any() else []
    rows += [job.balance(x) == 0] if job.balance else []
    return x, cp.Problem(cp.Minimize(job.convex(x)), rows)


def clarabel(job):
    x, problem = problem_of(job)
    problem.solve(solver="CLARABEL", max_threads=1)
    return x.value


def highs(job, limit):
    x, problem = problem_of(job)
    problem.solve(solver="HIGHS", threads=1, time_limit=limit)
    return x.value if problem.status == "optimal" else None


def scikit_learn(name, limit):
    """Its estimator for a job, if it has one, as a function of nothing."""
    shapes = {"small_lad": (50, 4, 0.5), "lad": (5000, 30, 0.5), "quantile": (50_000, 10, 0.9)}
    if name in shapes:
        *shape, level = shapes[name]
        A, b = fit_jobs.regression(*shape)
        settings = {"solver": "highs-ipm", "solver_options": {"time_limit": limit}}
        estimator = QuantileRegressor(quantile=level, alpha=0, fit_intercept=False, **settings)
    elif name == "lasso":
        A, b = fit_jobs.sparse_regression(200, 2000, 10)
        estimator = Lasso(0.1 * np.abs(A.T @ b).max() / len(b), fit_intercept=False, tol=1e-8)
    else:
        return None
    return lambda: estimator.fit(A, b).coef_


def race(make, limit):
    """A row of the table."""
    job = make()
    runs = {"ours": lambda: ours(job), "cvxpy": lambda: clarabel(job)}
    if problem_of(job)[1].is_lp():
        runs["highs"] = lambda: highs(job, limit)
    if estimator := scikit_learn(make.__name__, limit):
        runs["sklearn"] = estimator
    times, answers = {name: [] for name in runs}, {}
    for _ in range(ROUNDS):
        for name, run in runs.items():
            if sum(times[name]) < PATIENCE:
                began = time.perf_counter()
                try:
                    answers[name] = run()
                except (TypeError, cp.SolverError):  # A peer that ran out of time has no answer.
                    answers[name] = None
                times[name].append(time.perf_counter() - began)

    def cell(name):
        if name not in runs:
            return ""
        return f"over {limit:g}" if answers[name] is None else min(times[name])

    mine, theirs = job.objective(answers["ours"]), job.objective(answers["cvxpy"])
    ratio, excess = cell("cvxpy") / cell("ours"), f"{(mine - theirs) / abs(theirs):.0e}"
    return make.__name__, cell("ours"), cell("cvxpy"), ratio, excess, cell("highs"), cell("sklearn")


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*")
    parser.add_argument("--others", action="store_true", help="other shapes and penalties")
    parser.add_argument("--maxtime", type=float, default=10, help="for HiGHS and scikit-learn")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")  # The peers', about their bounds and time limits.
    jobs = fit_jobs.OTHERS if arguments.others else fit_jobs.JOBS
    jobs = [make for make in jobs if make.__name__ in (arguments.names or [make.__name__])]
    print(common.hardware(), "\n")
    header = ["job", "auto, s", "CVXPY, s", "speed-up", "excess", "HiGHS, s", "scikit-learn, s"]
    rows = common.print_table(header, (race(make, arguments.maxtime) for make in jobs))
    print(f"Speed-up in geometric mean: {common.geometric_mean(row[3] for row in rows):.2f}")


if __name__ == "__main__":
    main()
