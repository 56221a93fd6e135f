"""One model in every front end, and SciPy's bounds, constraints and custom methods."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import optimize, sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import branchinfo as bi
from branchinfo.pyomo import maximum

A = np.random.default_rng(0).normal(size=(8, 3))
B = np.random.default_rng(1).normal(size=8)
START = np.array([1.0, -1.0, 0.5])


def in_casadi(x):
    return ca.norm_1(A @ x - B) + ca.mmax(x) + ca.sumsqr(x) + ca.if_else(x[0] > 0, x[0] ** 2, 0)


def in_numpy(x):
    return np.abs(A @ x - B).sum() + x.max() + x @ x + np.where(x[0] > 0, x[0] ** 2, 0)


def symbolic(kind):
    x = kind.sym("x", 3)
    return ca.Function("f", [x], [in_casadi(x)])


def in_opti():
    opti = ca.Opti()
    opti.minimize(in_casadi(opti.variable(3)))
    return opti


def in_pyomo():
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(range(3))
    misfit = sum(abs(sum(a[j] * x[j] for j in x) - b) for a, b in zip(A, B, strict=True))
    rest = maximum(x) + sum(x[j] ** 2 for j in x) + pyo.Expr_if(x[0] > 0, x[0] ** 2, 0)
    model.cost = pyo.Objective(expr=misfit + rest)
    return model


class ByHand(bi.Encoder):
    def evaluate(self, x):
        return bi.Point(x, in_numpy(x), (*np.sign(A @ x - B), x.argmax(), x[0] > 0))

    def branch_value(self, code, x):
        return code[:8] @ (A @ x - B) + x[code[8]] + x @ x + code[9] * x[0] ** 2

    def branch_gradient(self, code, x):
        return code[:8] @ A + np.eye(3)[code[8]] + 2 * x + [2 * code[9] * x[0], 0, 0]


MODELS = {
    "SX": lambda: symbolic(ca.SX),
    "MX": lambda: symbolic(ca.MX),
    "Opti": in_opti,
    "Pyomo": in_pyomo,
    "NumPy": lambda: in_numpy,
    "Encoder": ByHand,
}
LIMITS = {
    "bounds": [(0.3, None), (None, None), (-1, 1)],
    "constraints": [
        LinearConstraint(sparse.csr_matrix([[1, 1, 1]]), 1, 1),
        NonlinearConstraint(lambda x: np.abs(x[1:]).max(), -np.inf, 0.25),
    ],
}


@pytest.mark.parametrize("limits", [{}, LIMITS], ids=["free", "constrained"])
@pytest.mark.parametrize("name", MODELS)
def test_every_front_end_gives_the_same_answer(name, limits):
    expected = bi.minimize(in_numpy, START, **limits)
    result = bi.minimize(MODELS[name](), START, **limits)
    assert result.success, result.message
    slack = 1e3 if name == "Encoder" else 1
    assert result.fun == pytest.approx(expected.fun, abs=1e-7 * slack)
    assert result.x == pytest.approx(expected.x, abs=1e-5 * slack)
    assert result.fun == pytest.approx(in_numpy(result.x), abs=1e-12)


@pytest.mark.parametrize("method", ["bigd", "bundle"])
@pytest.mark.parametrize("name", MODELS)
def test_other_methods_take_every_front_end(name, method):
    result = bi.minimize(MODELS[name](), START, method=method)
    assert result.fun == pytest.approx(bi.minimize(in_numpy, START).fun, abs=2e-4)


def distance(x, target, weight):
    return weight * np.abs(x - target).sum()


def bfgs(fun, x0):
    return optimize.minimize(fun, x0, jac=True, method="BFGS")


@pytest.mark.parametrize("solver", ["gs", "bundle", bfgs])
def test_a_solver_is_a_scipy_method(solver):
    result = optimize.minimize(
        distance,
        [0, 0],
        args=(np.array([3.0, 3.0]), 2),
        method=bi.augment(solver),
        bounds=Bounds([0, 0], [1, 5]),
        constraints={"type": "ineq", "fun": lambda x, cap: cap - np.max(x), "args": (2,)},
        tol=1e-7,
        options={"maxiter": 5000},
    )
    assert result.success, result.message
    assert result.x == pytest.approx([1, 2], abs=1e-5)


def test_scipy_callbacks_and_gradients():
    def with_gradient(x):
        return np.abs(x - 1).sum(), np.sign(x - 1)

    def stop(intermediate_result):
        values.append(intermediate_result.fun)
        raise StopIteration

    points, values, solver = [], [], bi.augment("bundle")
    result = optimize.minimize(
        with_gradient, [5, 0], jac=True, method=solver, callback=points.append
    )
    assert result.x == pytest.approx([1, 1], abs=1e-5)
    assert len(points) == result.nit and points[-1].shape == (2,)
    result = optimize.minimize(in_numpy, START, jac=np.sign, method=solver, callback=stop)
    assert len(values) == 1 and result.status == bi.Status.INTERRUPTED


def test_a_python_function_takes_p_after_x():
    assert bi.minimize(lambda x, p: abs(x[0] - p), [0], p=3).x == pytest.approx([3])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({"bounds": [(0, 1)] * 2}, "bounds has size 2"),
        ({"bounds": (0, 1)}, "pair for each variable"),
        ({"bounds": [(1, 0)] * 3}, "admit no value"),
        ({"constraints": {"type": "le", "fun": np.sum}}, '"eq" or "ineq"'),
        ({"constraints": [np.sum]}, "must be a dict"),
        ({"constraints": LinearConstraint([[1, 1]], 0, 1)}, "2 columns, not 3"),
        ({"constraints": NonlinearConstraint(np.abs, [0, 0], 1)}, "lower bound of constraint 0"),
        ({"constraints": {"type": "eq", "fun": str}}, "Constraint 0 must return a number"),
    ],
)
def test_bad_limits_are_explained(keywords, message):
    with pytest.raises(bi.ModelError, match=message):
        bi.minimize(in_numpy, START, **keywords)


@pytest.mark.parametrize("method", ["gs", "qn"])
def test_a_dense_method_refuses_a_model_too_large_for_memory(method):
    with pytest.raises(bi.ModelError, match=r"n = 500000.*GB"):
        bi.minimize(np.sum, np.ones(500_000), method=method)
