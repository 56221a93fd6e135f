"""Sensitivities, against differences of whole solves and against known values."""

import pickle

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from pytest import approx

import branchinfo as bi
import sensitivities

KINDS = ("l1", "minimax", "groups", "clipped", "hinge", "pairs", "products", "shared", "smooth")


def random_model(kind, seed, symbols, unit):
    """A model with one minimum near the start, whose variables and parameters have a `unit`."""
    rng = np.random.default_rng(seed)
    scaled, given = symbols.sym("x", 4), symbols.sym("p", 3)
    x, p = scaled / unit, given / unit
    A, B = rng.normal(size=(7, 4)), rng.normal(size=(7, 3))
    r = A @ x + B @ p + 0.05 * ca.sin(A[::-1] @ x) + rng.normal(size=7)
    f, g = ca.sumsqr(x - B[3:] @ p), [ca.sum1(x) - p[0] * p[1], ca.sumsqr(x) + p[2]]
    limits = {"lbg": [0, -np.inf], "ubg": [0, 6], "lbx": -1.5 * unit}
    if kind in ("pairs", "products"):
        pair = ca.fmin if kind == "pairs" else ca.times
        g, limits = [pair(x[:2], x[2:])], {"lbg": 0, "ubg": 0, "lbx": 0}
    f += {
        "l1": ca.norm_1(r),
        "minimax": 3 * ca.mmax(r),
        "groups": 3 * ca.norm_2(x[:2] - p[0]) + ca.norm_2(r),
        "clipped": 0.1 * ca.sumsqr(ca.fmin(ca.fmax(r, -1), 1) - 2),
        "hinge": ca.sum1(ca.if_else(r > 0, 2 * r, -r / 2)),
        "shared": ca.sum1(2 * ca.fmax(r, 0) - ca.fmin(r, 0)),
    }.get(kind, 0.1 * ca.sumsqr(r))
    nlp = {"x": scaled, "p": given, "f": f, "g": ca.vertcat(*g)}
    return (
        bi.nlpsol("s", "auto", nlp, {"tol": 1e-9, "feastol": 1e-9}),
        limits,
        unit * rng.normal(size=3),
    )


@settings(max_examples=60, deadline=None, derandomize=True, database=None)
@given(
    st.sampled_from(KINDS),
    st.integers(0, 10**6),
    st.sampled_from([ca.SX, ca.MX]),
    st.sampled_from([1.0, 1e3, 1e-2]),
)
def test_a_sensitivity_agrees_with_differences_of_whole_solves(kind, seed, symbols, unit):
    solver, limits, p = random_model(kind, seed, symbols, unit)
    first = solver(p=p, **limits)
    assume(solver.stats()["success"])
    found = solver.stats()["result"].sensitivity()
    assume(found.is_differentiable)
    move = 1e-4 * unit * np.random.default_rng(seed).normal(size=3)
    above, below = (solver(x0=first["x"], p=p + side * move, **limits) for side in (1, -1))
    dx, df = ((above[name] - below[name]).full().ravel() / 2 for name in "xf")
    assert found.x @ move == approx(dx, abs=2e-6 * unit, rel=1e-2)
    assert found.fun @ move == approx(df[0], abs=1e-6, rel=1e-2)
    assert first["lam_p"].full().ravel() == approx(-found.fun, abs=1e-4 / unit, rel=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_model_in_general_position_is_differentiable(kind):
    solver, limits, p = random_model(kind, 1, ca.MX, 1.0)
    solver(p=p, **limits)
    assert solver.stats()["result"].sensitivity().is_differentiable


X, P = ca.MX.sym("x", 2), ca.MX.sym("p")
DEGENERATE = {
    "a bound with no multiplier": (ca.sumsqr(X - P), 0, [(0, None)] * 2),
    "a kink in p alone": (ca.sumsqr(X - ca.fabs(P)), 0, None),
    "three ties for two variables": (ca.norm_1(X) + 0.5 * ca.fabs(X[0] + X[1] - P), 0, None),
    "two kinks that part": (ca.fabs(X[0]) + ca.fabs(X[0] - P) + ca.sumsqr(X - 0.2), 0, None),
    "a line of minima": (ca.fabs(X[0] + X[1] - P), 1, None),
    "a group about to leave zero": (ca.sumsqr(X - P * ca.DM([3, 4])) + ca.norm_2(X), 0.1, None),
    "a Huber threshold": (
        ca.if_else(ca.fabs(X[0]) < 1, X[0] ** 2, 2 * ca.fabs(X[0]) - 1) + ca.sumsqr(X - P),
        2,
        None,
    ),
    "no curvature": (ca.sum1((X - P) ** 4 + 8 * (X - 1) ** 4), 1, None),
    "a cube root": (ca.sum1(X**4 - P * X), 0, None),
    "a switch on p": (ca.sumsqr(X - ca.if_else(P > 0, 5, 0)), 0, None),
}


@pytest.mark.parametrize(("f", "p", "bounds"), DEGENERATE.values(), ids=DEGENERATE)
def test_a_degenerate_answer_is_flagged(f, p, bounds):
    result = bi.minimize({"x": X, "p": P, "f": f}, [3, 3], p=p, bounds=bounds)
    assert result.success and not result.sensitivity().is_differentiable


def test_a_tie_that_nothing_depends_on_is_no_obstacle():
    f = ca.sumsqr(X - P) + ca.fmax(ca.fabs(X[0] - 1) - 5, 0)
    found = bi.minimize({"x": X, "p": P, "f": f}, p=1).sensitivity()
    assert found.is_differentiable and found.x == approx(np.ones((2, 1)))


def test_optis_parameters_count_in_its_limits_too():
    opti = ca.Opti()
    x, cap, total, price = opti.variable(2), opti.parameter(), opti.parameter(), opti.parameter()
    opti.minimize(price * ca.fabs(x[0]) + 3 * ca.fabs(x[1]))
    opti.subject_to([x[0] <= 2 * cap, x[0] <= 10, x[0] + x[1] == total**2])
    for parameter, value in ((cap, 1), (total, 3), (price, 1)):
        opti.set_value(parameter, value)
    found = bi.minimize(opti).sensitivity()
    assert found.x == approx(np.array([[2, 0, 0], [-2, 6, 0]]), abs=1e-8)
    assert found.fun == approx([-4, 18, 2]) and found.is_differentiable
    opti.set_value(cap, 5), opti.set_value(total, 4)
    assert not bi.minimize(opti).sensitivity().is_differentiable  # The two bounds tie.


def test_limits_that_only_happen_to_meet_are_flagged_and_crossed_ones_named():
    opti = ca.Opti()
    x, ends = opti.variable(), opti.parameter(2)
    opti.minimize((x - 3) ** 2)
    opti.subject_to(opti.bounded(ends[0], x, ends[1]))
    opti.set_value(ends, [1, 1])
    assert not bi.minimize(opti).sensitivity().is_differentiable
    opti.set_value(ends, [2, 1])
    with pytest.raises(bi.ModelError, match=r"test_sensitivities\.py:"):
        bi.minimize(opti)


def test_pyomos_parameters_come_as_declared_and_as_they_were_at_the_solve():
    m = pyo.ConcreteModel()
    m.cap, m.need, m.price = (pyo.Param(initialize=v, mutable=True) for v in (2, 9, 1))
    m.q = pyo.Var(range(3), within=pyo.NonNegativeReals)
    m.q[0].setub(m.cap**2), m.q[2].fix(1)
    m.demand = pyo.Constraint(expr=sum(m.q.values()) >= m.need)
    m.gain = pyo.Objective(expr=-m.price * abs(m.q[0]) - 3 * abs(m.q[1]), sense=pyo.maximize)
    result = bi.minimize(m)
    m.cap = 100
    found = result.sensitivity()
    assert found.parameters == ["cap", "need", "price", "q[2]"] and found.is_differentiable
    assert found.x == approx(np.array([[4, 0, 0, 0], [-4, 1, 0, -1]]), abs=1e-8)
    assert found.fun == approx([8, -3, -4, 3])


def test_nlpsol_has_exact_derivatives_of_every_output_in_the_limits_and_second_ones():
    nlp = {"x": X, "p": P, "f": ca.fabs(X[0] - P**2) + X[1] ** 2 / 2, "g": X[0] + X[1]}
    v = ca.MX.sym("v", 2)
    out = bi.nlpsol("s", "auto", nlp)(p=v[0], lbg=v[1], ubg=v[1])
    every = ca.vertcat(*(out[name] for name in ("x", "f", "g", "lam_g", "lam_p")))
    slopes = ca.Function("d", [v], [ca.jacobian(every, v), *ca.hessian(out["f"], v)])
    jacobian, hessian, gradient = (each.full() for each in slopes([1, 1.5]))
    expected = [[2, 0], [-2, 1], [-1, 0.5], [0, 1], [2, -1], [-3, 2]]
    assert jacobian == approx(np.array(expected), abs=1e-8)
    assert gradient.ravel() == approx([-1, 0.5])
    assert hessian == approx(np.array([[3, -2], [-2, 1]]), abs=1e-4)


def test_an_infinite_parameter_is_no_obstacle():
    p = ca.MX.sym("p", 2)
    found = bi.minimize({"x": X, "p": p, "f": ca.norm_1(X - ca.mmin(p))}, p=[2, np.inf])
    assert found.sensitivity().x == approx(np.array([[1, 0], [1, 0]]))


def test_a_result_without_a_sensitivity_says_why():
    model = {"x": X, "p": P, "f": ca.norm_1(X - P)}
    with pytest.raises(bi.ModelError, match="no parameters"):
        bi.minimize(lambda x, a: abs(x[0] - a), [0.0], args=(1,)).sensitivity()
    with pytest.raises(ValueError, match="Only a success"):
        bi.minimize(model, p=1, options={"maxiter": 0}).sensitivity()
    with pytest.raises(ValueError, match="pickled"):
        pickle.loads(pickle.dumps(bi.minimize(model, p=1))).sensitivity()


@pytest.mark.parametrize("seed", range(3))
def test_a_near_tie_inside_a_dead_band_is_not_held(seed):
    rng, symbol = np.random.default_rng(seed), ca.MX.sym("p", 50)
    nlp, limits = sensitivities.pendulum(rng, symbol)
    solver, (_, p, move) = bi.nlpsol("s", "auto", nlp | {"p": symbol}), rng.normal(size=(3, 50))
    solver(p=p, **limits)
    found = solver.stats()["result"].sensitivity()
    above, below = (solver(p=p + side * 1e-3 * move, **limits)["x"] for side in (1, -1))
    assert found.is_differentiable
    assert found.x @ move == approx((above - below).full().ravel() / 2e-3, abs=2e-2)
