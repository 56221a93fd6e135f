"""Small models of the kinds that users get stuck on, each with its right outcome."""

import re

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy.optimize import linprog

import branchinfo as bi
from branchinfo.frontends.dispatch import describe
from branchinfo.frontends.program import Program
from branchinfo.pyomo import maximum, minimum

both_kinds = pytest.mark.parametrize("kind", [ca.SX, ca.MX], ids=["SX", "MX"])


def solve(kind, formula, start, **keywords):
    x = kind.sym("x", np.size(start))
    return bi.minimize({"x": x, "f": formula(x)}, start, **keywords)


def assert_solved(result, x, fun):
    assert result.success, result.message
    assert result.x == pytest.approx(np.atleast_1d(x), abs=1e-5)
    assert result.fun == pytest.approx(fun, abs=1e-7)


def operator_names(model):
    operators = Program.of(describe(model)).graph.operators
    return [operators.name(j) for j in range(operators.count)]


@both_kinds
def test_a_dead_arm_gives_no_nan(kind):
    result = solve(kind, lambda x: ca.if_else(x > 0, ca.sqrt(x), 0) + (x + 2) ** 2, -1)
    assert_solved(result, -2, 0)


@both_kinds
def test_fmax_ignores_a_nan_arm(kind):
    assert_solved(solve(kind, lambda x: ca.fmax(ca.sqrt(x), 1) + (x + 3) ** 2, -1), -3, 1)


@both_kinds
def test_a_squared_norm_is_stationary_at_its_centre(kind):
    r = np.array([1.0, -2.0, 3.0])
    x = kind.sym("x", 3)
    model = {"x": x, "f": 0.5 * ca.norm_2(x - r) ** 2}
    result = bi.minimize(model, r)
    assert_solved(result, r, 0)
    assert result.nit <= 1
    encoder = bi.encode(model)
    assert encoder.branch_gradient(encoder.evaluate(r).code, r).tolist() == [0, 0, 0]


@both_kinds
def test_a_norm_converges_at_zero(kind):
    b = np.random.default_rng(0).normal(size=24)
    assert_solved(solve(kind, lambda x: ca.norm_2(x - b), np.zeros(24)), b, 0)


@both_kinds
def test_a_weber_problem_ends_on_its_heaviest_point(kind):
    def distances(x):
        return 3 * ca.norm_2(x) + ca.norm_2(x - ca.DM([1, 0])) + ca.norm_2(x - ca.DM([0, 1]))

    assert_solved(solve(kind, distances, [1, 1]), [0, 0], 2)


def test_basis_pursuit_in_opti_matches_its_linear_program():
    rng = np.random.default_rng(0)
    A, opti = rng.normal(size=(20, 100)), ca.Opti()
    s, y = opti.variable(100), opti.parameter(20)
    opti.minimize(ca.norm_1(s))
    opti.subject_to(A @ s == y)
    for data in rng.normal(size=(2, 20)):
        opti.set_value(y, data)
        result = bi.minimize(opti)
        assert result.success, result.message
        expected = linprog(np.ones(200), A_eq=np.hstack([A, -A]), b_eq=data).fun
        assert result.fun == pytest.approx(expected, abs=1e-6)
        assert A @ result.value(s) == pytest.approx(data, abs=1e-6)


@pytest.mark.parametrize("start", [-2.0, 0.0, 2.5])
def test_a_spline_beside_an_abs_in_opti(start):
    grid, opti = np.linspace(-3, 3, 13), ca.Opti()
    spline = ca.interpolant("spline", "bspline", [grid], (grid - 1) ** 2)
    x = opti.variable()
    opti.minimize(spline(x) + 2 * ca.fabs(x - 0.5))
    opti.set_initial(x, start)
    assert_solved(bi.minimize(opti), 0.5, 0.25)
    assert sum("abs" in name for name in operator_names(opti)) == 1


def test_a_linear_interpolant():
    table = ca.interpolant("table", "linear", [[0, 1, 2]], [1, 0, 1])
    assert_solved(solve(ca.MX, table, 0.3), 1, 0)


@both_kinds
@pytest.mark.parametrize("wrapping", ["call", "map", "mapaccum"])
def test_operators_inside_functions_are_encoded_once_per_use(kind, wrapping):
    total, u, x = kind.sym("total"), kind.sym("u"), ca.MX.sym("x", 4)
    step = ca.Function("step", [total, u], [total + ca.fabs(u - 1) + ca.fmax(u, 0) / 2])
    f = {
        "call": lambda: sum(step(0, x[i]) for i in range(4)),
        "map": lambda: ca.sum2(step.map(4)(0, x.T)),
        "mapaccum": lambda: step.mapaccum(4)(0, x.T)[-1],
    }[wrapping]()
    assert len(operator_names({"x": x, "f": f})) == 8
    assert_solved(bi.minimize({"x": x, "f": f}, [-2, 0, 1, 3]), np.ones(4), 2)


@both_kinds
def test_an_infinite_derivative_at_the_start(kind):
    x = kind.sym("x")
    solver = bi.nlpsol("solver", "auto", {"x": x, "f": x, "g": ca.sqrt(x)})
    assert float(solver(x0=0, lbx=0, lbg=2)["x"]) == pytest.approx(4, abs=1e-5)
    assert solver.stats()["success"]


@both_kinds
def test_abs_within_bounds(kind):
    assert_solved(solve(kind, ca.fabs, 2, bounds=[(-1, 2)]), 0, 0)


def test_pyomo_maximises_a_minimum_from_no_start():
    model = pyo.ConcreteModel()
    model.x = x = pyo.Var(within=pyo.NonNegativeReals)
    model.gain = pyo.Objective(expr=minimum(2 + 3 * x, 4 + x, 10 - x / 2), sense=pyo.maximize)
    pyo.assert_optimal_termination(pyo.SolverFactory("branchinfo").solve(model))
    assert (x.value, model.gain()) == pytest.approx((4, 8), abs=1e-6)
    assert_solved(bi.minimize(model, 0), 4, 8)


def test_pyomo_maximum_of_thirty_is_one_operator():
    model = pyo.ConcreteModel()
    model.x = pyo.Var()
    model.cost = pyo.Objective(expr=maximum((model.x - k) ** 2 for k in range(30)))
    assert len(operator_names(model)) == 1
    assert_solved(bi.minimize(model), 14.5, 14.5**2)


def test_pyomo_expr_if_with_an_undefined_arm():
    model = pyo.ConcreteModel()
    model.q = q = pyo.Var(initialize=-1)
    utility = pyo.Expr_if(q >= 1, 2 * pyo.log(q), -((q - 1) ** 2) + 2 * (q - 1))
    model.cost = pyo.Objective(expr=-utility + q / 2)
    assert_solved(bi.minimize(model), 4, 2 - 2 * np.log(4))


def test_pyomo_integers_are_refused_by_name():
    model = pyo.ConcreteModel()
    model.x, model.units = pyo.Var(bounds=(0, 3)), pyo.Var(within=pyo.Integers)
    model.cost = pyo.Objective(expr=model.units * model.x)
    with pytest.raises(bi.ModelError, match=r"(?s)units.*piecewise_linear"):
        pyo.SolverFactory("branchinfo").solve(model)


def test_numpy_needs_no_gradient():
    rng = np.random.default_rng(0)
    A, b = rng.normal(size=(30, 5)), rng.normal(size=30)
    result = bi.minimize(lambda x: np.abs(A @ x - b).sum() + np.maximum(x, 0).max(), np.zeros(5))
    # The unknowns are x, the residuals' sizes and the largest entry.
    rows = np.block(
        [
            [A, -np.eye(30), np.zeros((30, 1))],
            [-A, -np.eye(30), np.zeros((30, 1))],
            [np.eye(5), np.zeros((5, 30)), -np.ones((5, 1))],
        ]
    )
    bounds = [(None, None)] * 5 + [(0, None)] * 31
    expected = linprog(np.r_[np.zeros(5), np.ones(31)], rows, np.r_[b, -b, [0] * 5], bounds=bounds)
    assert_solved(result, expected.x[:5], expected.fun)


def test_the_builtin_max_keeps_both_arms():
    result = bi.minimize(lambda x: max(x[0], x[1]) + (x @ x) / 2, [3, -1])
    assert_solved(result, [-0.5, -0.5], -0.25)


def test_an_if_statement_is_named_with_its_line():
    def objective(x):
        if x[0] > 0:
            return x[0]
        return -x[0]

    result = bi.minimize(objective, [1.0])
    assert result.success and result.encoding == "paths" and result.fun < 1e-9
    assert re.search(r"(?s)line \d+:\s+if x\[0\] > 0:.*np\.where", result.message)


@pytest.mark.parametrize("model", [{"x": (u := ca.SX.sym("u")), "f": ca.log(u)}, np.log])
def test_a_start_outside_the_domain_names_the_operation(model):
    with pytest.raises(bi.ModelError, match=r"not finite at the start: log\(-1\)"):
        bi.minimize(model, -1)


@both_kinds
def test_a_nan_trial_point_only_shortens_the_step(kind):
    result = solve(kind, lambda x: x - ca.log(x) + ca.fabs(x - 3) / 4, 10)
    assert_solved(result, 4 / 3, 4 / 3 - np.log(4 / 3) + 5 / 12)


@both_kinds
def test_unbounded_is_said_quickly(kind):
    result = solve(kind, lambda x: -ca.fabs(x), 1)
    assert (result.success, result.status) == (False, bi.Status.UNBOUNDED)
    assert result.nit < 200


@both_kinds
def test_a_concave_kink_is_left(kind):
    result = solve(kind, lambda x: x**2 - ca.fabs(x), 0)
    assert_solved(result, np.copysign(0.5, result.x), -0.25)


def test_infeasible_constraints_give_their_violation():
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(ca.fabs(x))
    opti.subject_to([x >= 1, x <= 0])
    rows = [{"type": "ineq", "fun": lambda x: x - 1}, {"type": "ineq", "fun": lambda x: -x}]
    for result in (bi.minimize(opti), bi.minimize(np.abs, 0, constraints=rows)):
        assert (result.success, result.status) == (False, bi.Status.INFEASIBLE)
        assert 0.5 - 1e-6 <= result.maxcv <= 1 + 1e-6
        assert "violation" in result.message


@both_kinds
def test_a_jump_ends_quickly_beside_it(kind):
    result = solve(kind, lambda x: ca.if_else(x > 0, x, 1 - x), 2)
    assert 0 < result.x[0] < 1e-4
    assert "jumps" in result.message
    assert result.nit < 200
