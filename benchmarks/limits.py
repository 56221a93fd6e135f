"""How soon a solve ends after its `maxtime`, on models that take long to read or to differentiate.

python benchmarks/limits.py [--maxtime 1]
"""

import argparse
import time

import common  # isort: skip (it must set the BLAS threads before NumPy loads)

import casadi as ca
import numpy as np

import branchinfo as bi

STEPS, CONSTRAINTS = 100_000, 5000


def stock_cost(order, maximum):
    """Of holding stock and of falling short, when the same is ordered at each step."""
    stock = cost = 0
    for demand in np.random.default_rng(0).uniform(0, 2, STEPS):
        stock = maximum(stock + order - demand, 0)
        cost += stock + 3 * maximum(demand - order - stock, 0)
    return cost


def recurrence_in_sx():
    order = ca.SX.sym("order")
    return {"model": {"x": order, "f": stock_cost(order, ca.fmax)}, "x0": [0.5]}


def recurrence_in_numpy():
    return {"model": lambda x: stock_cost(x[0], np.maximum), "x0": [0.5]}


def small_constraints():
    normals = np.random.default_rng(0).normal(size=(CONSTRAINTS, 3))
    planes = [{"type": "ineq", "fun": lambda x, a: 1 - a @ x, "args": (a,)} for a in normals]
    return {"model": lambda x: np.abs(x - 3).sum(), "x0": np.zeros(3), "constraints": planes}


MODELS = {
    "A recurrence of 100,000 steps in SX": recurrence_in_sx,
    "The same in NumPy": recurrence_in_numpy,
    "5000 constraints of one row each": small_constraints,
}


def row(name, maxtime):
    arguments, began = MODELS[name](), time.perf_counter()
    result = bi.minimize(**arguments, options={"maxtime": maxtime})
    return name, time.perf_counter() - began, result.status.name, result.nit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maxtime", type=float, default=1.0)
    maxtime = parser.parse_args().maxtime
    print(common.hardware(), "\n")
    header = ["model", "seconds", "status", "iterations"]
    common.print_table(header, (row(name, maxtime) for name in MODELS))


if __name__ == "__main__":
    main()
