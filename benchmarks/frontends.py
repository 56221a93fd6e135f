"""What the front ends cost: reading Pyomo models, and NumPy beside the same model in MX.

Run: python benchmarks/frontends.py [--repeats 5]
"""

import common  # isort: skip

import argparse
import gc
from time import perf_counter

import casadi as ca
import numpy as np
import pyomo.environ as pyo
from scipy import sparse

import branchinfo as bi
from branchinfo.frontends.dispatch import describe
from branchinfo.frontends.program import Program
from branchinfo.pyomo import maximum


def best_seconds(work, repeats):
    """The least time of several runs, and the last one's result."""
    times = []
    for _ in range(repeats):
        gc.collect()
        began = perf_counter()
        result = work()
        times.append(perf_counter() - began)
    return min(times), result


def chain(terms):
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(terms + 1), initialize=1)
    model.cost = pyo.Objective(
        expr=sum(maximum(-x[i] - x[i + 1], x[i] ** 2 + abs(x[i + 1]) - 1) for i in range(terms))
    )
    return model


def nest(terms):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(initialize=1)
    expression = model.x
    for _ in range(terms):
        expression = pyo.sin(expression) + model.x
    model.cost = pyo.Objective(expr=abs(expression))
    return model


def pyomo_rows(repeats):
    for build, sizes in ((chain, (10_000, 100_000)), (nest, (1000, 10_000))):
        for terms in sizes:
            model = build(terms)
            reading, description = best_seconds(lambda m=model: describe(m), repeats)
            encoding, _ = best_seconds(lambda d=description: Program.of(d), repeats)
            yield build.__name__, terms, reading, 1e6 * reading / terms, encoding


def twins():
    """Each model's name, start, NumPy form and MX form."""
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(2000, 50)), rng.normal(size=2000)
    signal = np.repeat(rng.normal(size=50), 100) + rng.normal(0, 0.1, 5000)
    S = sparse.diags([1.0, -2.0, 1.0], [0, 1, 2], shape=(4998, 5000), format="csc")
    t = np.linspace(0, 1, 100)
    yield (
        "l1 regression, 2000 by 50",
        np.zeros(50),
        lambda x: np.abs(A @ x - b).sum(),
        lambda x: ca.norm_1(ca.DM(A) @ x - b),
    )
    yield (
        "trend filter, n = 5000",
        np.zeros(5000),
        lambda x: np.sum((x - signal) ** 2) + np.abs(S @ x).sum(),
        lambda x: ca.sumsqr(x - signal) + ca.norm_1(ca.DM(S) @ x),
    )
    yield (
        "minimax fit, n = 3",
        np.ones(3),
        lambda x: np.abs(x[0] * np.exp(x[1] * t) + x[2] - 1 / (1 + t) - 2 * t).max(),
        lambda x: ca.norm_inf(x[0] * ca.exp(x[1] * t) + x[2] - 1 / (1 + t) - 2 * t),
    )

    def chained(maximum, total, x):
        linear = -x[:-1] - x[1:]
        return total(maximum(linear, linear + x[:-1] ** 2 + x[1:] ** 2 - 1))

    def looped(maximum, x):
        return sum(maximum(-x[i] - x[i + 1], x[i] ** 2 + x[i + 1] ** 2 - 2) for i in range(299))

    for n in (10, 1000, 10_000):
        yield (
            f"chained_lq, n = {n}",
            np.full(n, -0.5),
            lambda x: chained(np.maximum, np.sum, x),
            lambda x: chained(ca.fmax, ca.sum1, x),
        )
    yield (
        "a Python loop, n = 300",
        np.ones(300),
        lambda x: looped(np.maximum, x),
        lambda x: looped(ca.fmax, x),
    )


def solve_in_mx(formula, start):
    x = ca.MX.sym("x", start.size)
    return bi.minimize({"x": x, "f": formula(x)}, start)


def numpy_rows(repeats):
    for name, start, in_numpy, in_mx in twins():
        mx, expected = best_seconds(lambda f=in_mx, x=start: solve_in_mx(f, x), repeats)
        traced, result = best_seconds(lambda f=in_numpy, x=start: bi.minimize(f, x), repeats)
        agree = result.success and expected.success and np.isclose(result.fun, expected.fun)
        yield name, traced, mx, traced / mx, "yes" if agree else "NO"


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--repeats", type=int, default=3)
    repeats = parser.parse_args().repeats
    print(common.hardware(), "\n")
    header = ["Model, built and solved", "NumPy (s)", "MX (s)", "Ratio", "Same answer"]
    common.print_table(header, numpy_rows(repeats))
    header = ["Pyomo model", "Terms", "Reading (s)", "Per term (us)", "Encoding (s)"]
    common.print_table(header, pyomo_rows(repeats))
