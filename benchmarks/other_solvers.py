"""PyGRANSO, nsopy and SciPy, unchanged: alone, through `augment`, and beside the default method.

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


def row(name, n, limit):
    problem = bi.problems.get(name, n)
    result, seconds = timed(problem, "auto")
    cells = [name, f"{common.gap(problem, result.fun):.0e}, {seconds:.2g} s"]
    alone = []

    def clocked(solver, fun, x0):
        began = time.perf_counter()
        try:
            return solver(fun, x0, limit)
        finally:
            alone.append(time.perf_counter() - began)

    for solver in SOLVERS.values():
        result, seconds = timed(problem, bi.augment(partial(clocked, solver)))
        own = result.stages[0]
        gaps = [f"{common.gap(problem, stage.fun):.0e}" for stage in (own, result)]
        raised = " (raised)" if own.status == bi.Status.FAILED else ""
        verdict = "" if result.success else f" ({result.status.name.lower()})"
        cells.append(f"{gaps[0]}, {alone[-1]:.2g} s{raised} → {gaps[1]}, {seconds:.2g} s{verdict}")
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__.partition("\n")[0])
    parser.add_argument("-n", type=int, default=200)
    parser.add_argument("--maxtime", type=float, default=10, help="PyGRANSO's own limit")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    np.seterr(all="ignore")
    row("chained_cb3_2", 5, 1)  # Loads what a first solve loads.
    print(f"{common.hardware()}\n\nThe solver's own gap and seconds → after `augment`.\n")
    rows = (row(name, arguments.n, arguments.maxtime) for name in NINE)
    common.print_table(["problem", "auto", *SOLVERS], rows)


if __name__ == "__main__":
    main()
