"""PyGRANSO, nsopy and SciPy, unchanged: alone, and through `augment`.

PyGRANSO and nsopy need NumPy 1.x, so run this in an environment of their own:

    python -m venv .venv-peers
    .venv-peers/bin/pip install . "numpy<2" "osqp<1" torch gurobipy pygranso nsopy
    .venv-peers/bin/python benchmarks/other_solvers.py

Each solver gets the same compiled oracle, and stops by its own test or its own time limit.
"""

import argparse
import time
from functools import partial

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import numpy as np
import scipy.optimize
import torch
from nsopy.methods.subgradient import SubgradientMethod
from pygranso.pygranso import pygranso
from pygranso.pygransoStruct import pygransoStruct

import branchinfo as bi
from branchinfo.problems.standard import NINE


def run_pygranso(fun, x0, seconds):
    def combined(variables):
        value, gradient = fun(variables.x.detach().numpy())
        return [value, torch.from_numpy(gradient).reshape(-1, 1), None, None, None, None]

    options = pygransoStruct()
    options.torch_device, options.x0 = torch.device("cpu"), torch.from_numpy(x0).reshape(-1, 1)
    options.globalAD, options.print_level, options.quadprog_info_msg = False, 0, False
    options.maxit, options.maxclocktime = 100_000, seconds
    return pygranso({"x": [x0.size, 1]}, combined, options).best.x.numpy()


def run_nsopy(fun, x0, seconds):
    """The subgradient method, which starts at zero and has no stopping test."""
    method = SubgradientMethod(lambda shift: (None, *fun(x0 + shift)), lambda x: x, x0.size)
    for _ in range(5000):
        method.step()
    return x0 + method.lambda_k


def run_scipy(fun, x0, seconds, method):
    return scipy.optimize.minimize(fun, x0, jac=True, method=method)


SOLVERS = {
    "PyGRANSO": run_pygranso,
    "nsopy": run_nsopy,
    "SciPy BFGS": partial(run_scipy, method="BFGS"),
    "SciPy L-BFGS-B": partial(run_scipy, method="L-BFGS-B"),
}


def timed(problem, method):
    began = time.perf_counter()
    result = bi.minimize(problem.model, problem.x0, method=method)
    return result, time.perf_counter() - began


def rows(name, n, limit):
    """One for each solver."""
    problem = bi.problems.get(name, n)
    alone = []

    def clocked(solver, fun, x0):
        began = time.perf_counter()
        try:
            return solver(fun, x0, limit)
        finally:
            alone.append(time.perf_counter() - began)

    for label, solver in SOLVERS.items():
        result, seconds = timed(problem, bi.augment(partial(clocked, solver)))
        gaps = [max(common.gap(problem, own.fun), 1e-16) for own in (result.stages[0], result)]
        yield label, name, *gaps, alone[-1], seconds, result.proven


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("-n", type=int, default=200)
    parser.add_argument("--maxtime", type=float, default=10, help="PyGRANSO's own limit")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    np.seterr(all="ignore")
    list(rows("chained_cb3_2", 5, 1))  # Loads what a first solve loads.
    print(f"{common.hardware()} A gap below 1e-16 is shown as that.\n")
    found = sorted(row for name in NINE for row in rows(name, arguments.n, arguments.maxtime))
    header = ["solver", "problem", "gap alone", "gap augmented", "s alone", "s augmented", "proven"]
    common.print_table(header, found)
    summary = []
    for label in SOLVERS:
        _, _, alone, after, before, whole, proven = zip(
            *(row for row in found if row[0] == label), strict=True
        )
        added = np.median(np.subtract(whole, before))
        summary.append(
            [label, sum(gap <= 1e-6 for gap in alone), sum(proven), max(alone), max(after), added]
        )
    header = ["solver", "within 1e-6 alone", "proven after", "worst gap alone", "worst gap after"]
    common.print_table([*header, "median seconds added"], summary)


if __name__ == "__main__":
    main()
