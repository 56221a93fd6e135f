"""Nonconvex fits and simulations, beside SciPy as a user calls it: with no gradient.

SciPy has the least value of SLSQP and a quasi-Newton method, and the time of the faster of those
that come near it. Ours is right if it succeeds at the aim or below. Times are the least of the
rounds.

    pip install skglm && python benchmarks/calibration.py [models [name ...]|sizes|estimation|mcp]
"""

import sys
import time
import warnings

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import numpy as np
from scipy import optimize

import branchinfo as bi
import calibration as jobs
import switched
import switched_race

LIMIT, ROUNDS = 20, 3
#: A solver runs no further round once it has taken this many seconds.
PATIENCE = 3.0


def by_scipy(job):
    found, limits = [], {"bounds": job.bounds, "constraints": job.constraints}
    quasi_newton = "BFGS" if job.bounds is None else "L-BFGS-B"
    for method in ["SLSQP"] + ([] if job.constraints else [quasi_newton]):
        began = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            result = optimize.minimize(
                job.objective, job.x0, method=method, **limits, options={"maxiter": 500}
            )
        found.append((np.nan_to_num(result.fun, nan=np.inf), time.perf_counter() - began))
    least = min(found)[0]
    return min(seconds for value, seconds in found if value <= least + 1e-3 * abs(least)), least


def ours(job):
    limits, began = {"bounds": job.bounds, "constraints": job.constraints}, time.perf_counter()
    result = bi.minimize(job.objective, job.x0, **limits, options={"maxtime": LIMIT})
    return time.perf_counter() - began, result


def in_turns(*runs):
    """Return the fastest round of each run, which gives its seconds and then its answer."""
    rounds = [[] for _ in runs]
    for _ in range(ROUNDS):
        for run, own in zip(runs, rounds, strict=True):
            own += [run()] if sum(each[0] for each in own) < PATIENCE else []
    return [min(own, key=lambda each: each[0]) for own in rounds]


def race(build, aim):
    job = build()
    (peer, theirs), (mine, result) = in_turns(lambda: by_scipy(job), lambda: ours(job))
    value = job.objective(result.x)
    verdict = (
        "no" if not (result.success and value <= aim) else "proven" if result.proven else "yes"
    )
    return build.__name__, verdict, f"{value:.7g}", f"{theirs:.7g}", mine, peer, peer / mine


def all_models(*names):
    header = ["model", "right", "value", "SciPy's", "s", "SciPy, s", "speed-up"]
    chosen = {b: aim for b, aim in jobs.AIMS.items() if b.__name__ in names or not names}
    rows = common.print_table(header, (race(*each) for each in chosen.items()))
    print(f"In geometric mean: {common.geometric_mean(row[-1] for row in rows):.2f}.\n")


def solve(build, size):
    return ours(build(size))


def sizes():
    """The cost of ten times the data or the steps."""
    common.print_growth(solve, {jobs.segmented: 2000, jobs.relu_network: 500, jobs.egarch: 1500})


def estimation():
    """Single shooting by `mapaccum`, beside Ipopt on the model as written."""

    def by_ipopt():
        nlp, args = switched.estimation(switched.Exact())
        began = time.perf_counter()
        value = float(switched_race.ipopt(nlp, switched_race.QUIET)(**args)["f"])
        return time.perf_counter() - began, value

    (peer, theirs), (mine, result) = in_turns(
        by_ipopt, lambda: switched_race.ours(switched.estimation)
    )
    rows = ("auto", f"{result.fun:.6g}", mine), ("ipopt", f"{theirs:.6g}", peer)
    common.print_table(["estimation", "value", "s"], rows)


def mcp():
    """Beside skglm, once that has been compiled."""
    from skglm import MCPRegression

    job, data = jobs.mcp(), jobs.sparse_data(200, 500)

    def by_skglm():
        began = time.perf_counter()
        x = MCPRegression(0.15, 3.0, fit_intercept=False, tol=1e-8).fit(*data).coef_
        return time.perf_counter() - began, job.objective(x)

    by_skglm()
    (peer, theirs), (mine, result) = in_turns(by_skglm, lambda: ours(job))
    rows = ("auto", f"{result.fun:.7g}", mine), ("skglm", f"{theirs:.7g}", peer)
    common.print_table(["mcp", "value", "s"], rows)


def main():
    print(common.hardware(), "\n")
    parts = {"models": all_models, "sizes": sizes, "estimation": estimation, "mcp": mcp}
    for part in sys.argv[1:2] or parts:
        parts[part](*sys.argv[2:])
