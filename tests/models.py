"""Small helpers for writing CasADi models and checking answers without the solver."""

import casadi as ca
import numpy as np
import pytest
from scipy.optimize import linprog

import branchinfo as bi
from branchinfo.frontends.calls.user_function import UserFunction
from branchinfo.frontends.functions.reading import Reading

STRICT = {"maxiter": 300}


def function(n, formula, kind=ca.MX):
    x = kind.sym("x", n)
    return ca.Function("f", [x], [formula(x)])


def solve(formula, x0, method="branch-sqp", **more):
    x0 = np.atleast_1d(np.asarray(x0, dtype=float))
    return bi.minimize(function(x0.size, formula), x0, method=method, **{"options": STRICT} | more)


def solve_nlp(formula, constraints, x0, method="branch-sqp", **limits):
    """The solution and the statistics of an `nlpsol`."""
    x = ca.MX.sym("x", np.size(x0))
    solver = bi.nlpsol("solver", method, {"x": x, "f": formula(x), "g": constraints(x)})
    solution = {key: value.full().ravel() for key, value in solver(x0=x0, **limits).items()}
    return solution, solver.stats()


def has_no_descent(formula, x, lower=-np.inf, upper=np.inf):
    """Whether no point is lower among many nearby: at random, and along each axis."""
    model, rng = function(x.size, formula), np.random.default_rng(0)
    moves = np.c_[rng.normal(size=(x.size, 200)), np.eye(x.size), -np.eye(x.size)]
    moves = np.hstack([size * np.maximum(np.abs(x), 1)[:, None] * moves for size in (1e-4, 1e-6)])
    values = model.map(moves.shape[1])(np.clip(x[:, None] + moves, lower, upper)).full()
    value = float(model(x))
    return values.min() >= value - 1e-9 * max(1, abs(value))


def least_absolute_deviation(design, data):
    rows, n = design.shape
    equalities = np.c_[design, np.eye(rows), -np.eye(rows)]
    bounds = [(None, None)] * n + [(0, None)] * (2 * rows)
    return linprog(
        np.r_[np.zeros(n), np.ones(2 * rows)], A_eq=equalities, b_eq=data, bounds=bounds
    ).fun


def reading_of(function, start):
    return Reading(UserFunction(function), ca.MX.sym("x", len(start)), np.array(start, float))


def graph_of(function, start, level="graph"):
    """The function as it was read at one point, to be compared at others."""
    reading = reading_of(function, start)
    assert reading.form.level == level and reading.form.oracle is None, reading.reason
    graph = ca.Function("f", [reading.form.x], [reading.form.expression])
    return lambda x, kept=reading: graph(x).full().ravel()


def reaches(result, value):
    assert result.success, result.message
    assert result.fun == pytest.approx(value, rel=1e-6, abs=1e-6)
