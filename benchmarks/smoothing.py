"""Unchanged solvers, alone and in rounds on the smoothed model, on the small and large sets.

    python benchmarks/smoothing.py [--maxtime 2]

No finish runs. A run has solved its problem within 1e-5 max(1, |f*|) of the best known value f*.
PyGRANSO runs too if it is installed; `other_solvers.py` says how to make its environment.
"""

import argparse
import importlib.util
import math
from functools import partial

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import numpy as np
import scipy.optimize

import branchinfo as bi
import hosts


def run_scipy(fun, x0, method):
    return scipy.optimize.minimize(fun, x0, jac=True, method=method)


def solvers(limit):
    yield from (
        (f"SciPy's {name}", partial(run_scipy, method=name)) for name in ("L-BFGS-B", "BFGS")
    )
    for name in ("textbook bundle", "textbook sampling"):
        yield name, hosts.pair(name)["plain"]
    if importlib.util.find_spec("pygranso"):
        from other_solvers import run_pygranso

        yield "PyGRANSO", partial(run_pygranso, seconds=limit)


def evaluations(solver, problem, limit):
    """Those spent on reaching the accuracy, at which the run is stopped."""
    goal = problem.optimum + hosts.ACCURACY * max(1, abs(problem.optimum))
    spent = [math.inf]

    def stop(now):
        if now.fun <= goal:
            spent.append(now.nfev + now.njev)
            raise StopIteration

    solver(problem.model, problem.x0, callback=stop, maxtime=limit)
    return spent[-1]


def row(name, solver, problems, limit):
    methods = (bi.augment(solver, finish=False, smoothing=each) for each in (False, True))
    costs = np.array(
        [[evaluations(each, problem, limit) for problem in problems] for each in methods]
    )
    is_solved = costs < math.inf
    gain = common.geometric_mean(np.divide(*costs[:, is_solved.all(axis=0)]))
    return name, *is_solved.sum(axis=1), gain


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("--maxtime", type=float, default=2, help="seconds per solve")
    limit = parser.parse_args().maxtime
    problems = [problem for name in ("small", "large") for problem in hosts.problems(name, 50)]
    print(f"{common.hardware()} {len(problems)} problems, at most {limit:g} s each.\n")
    header = ["solver", "solved alone", "in rounds", "gain in evaluations, where both solve"]
    common.print_table(header, (row(*each, problems, limit) for each in solvers(limit)))


if __name__ == "__main__":
    main()
