"""The default method's stages: one pass for convex models, warm starts, and handing over."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from scipy import sparse
from scipy.optimize import linprog

import branchinfo as bi
import branchinfo.pyomo
from branchinfo.base.ledger import Ledger, Settings
from branchinfo.certificate.verdict import examine
from branchinfo.frontends.dispatch import describe
from branchinfo.frontends.program import Program
from branchinfo.linearisation.convex_positions import conic_program
from models import least_absolute_deviation, reaches


def regression(m, n):
    rng = np.random.default_rng(0)
    design = rng.normal(size=(m, n))
    return design, design[:, :5] @ rng.normal(size=5) + rng.standard_t(2, m)


def takes_one_pass(result):
    assert result.proven
    assert [stage.method for stage in result.stages] == ["barrier+branch"]
    assert result.nqp == result.nit < 35  # The certificate solved no subproblem.


@pytest.mark.parametrize("shape", [(30, 5), (400, 20), (200, 120)])
@pytest.mark.parametrize("storage", [np.array, sparse.csr_matrix])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_an_l1_fit_takes_one_pass(shape, storage, scale):
    design, data = regression(*shape)
    stored = storage(design)
    result = bi.minimize(lambda x: scale * np.abs(stored @ x - data).sum(), np.zeros(shape[1]))
    takes_one_pass(result)
    assert result.fun / scale == pytest.approx(least_absolute_deviation(design, data), rel=1e-8)


def test_a_wide_lasso_meets_its_optimality_conditions():
    design, data = regression(40, 300)
    result = bi.minimize(
        lambda x: ((design @ x - data) ** 2).sum() / 2 + 9 * abs(x).sum(), [0] * 300
    )
    assert result.proven and result.method == "working-set" and result.nit < 10
    slopes, used = design.T @ (data - design @ result.x), np.abs(result.x) > 1e-5
    assert np.abs(slopes).max() <= 9 + 1e-6
    assert slopes[used] == pytest.approx(9 * np.sign(result.x[used]), abs=1e-3)


def test_a_geometric_median_balances_its_unit_vectors():
    points = np.random.default_rng(0).normal(size=(300, 2))
    result = bi.minimize(lambda x: np.linalg.norm(points - x, axis=1).sum(), [1, 1])
    takes_one_pass(result)
    apart = points - result.x
    assert (apart.T / np.linalg.norm(apart, axis=1)).sum(1) == pytest.approx(0, abs=1e-4)


def test_a_running_maximum_is_a_chain():
    wealth = np.cumsum(0.01 * np.random.default_rng(0).normal(size=(200, 10)), axis=0)

    def drawdown(x):
        return (np.maximum.accumulate(wealth @ x) - wealth @ x).max()

    limits = {
        "bounds": [(0, None)] * 10,
        "constraints": {"type": "eq", "fun": lambda x: x.sum() - 1},
    }
    result = bi.minimize(drawdown, np.full(10, 0.1), **limits)
    takes_one_pass(result)
    earlier, later = np.triu_indices(200)
    rows = np.c_[wealth[earlier] - wealth[later], -np.ones(earlier.size)]
    cost = np.eye(11)[10]
    least = linprog(cost, rows, np.zeros(len(rows)), [1 - cost], [1]).fun
    assert result.fun == pytest.approx(least, rel=1e-7)
    assert bi.encode(drawdown, 10).operators.count == 200 + 199 + 1


@pytest.mark.parametrize("accumulate", [np.cumsum, np.maximum.accumulate, np.minimum.accumulate])
def test_the_branches_of_a_chain(accumulate):
    def model(x):
        return np.abs(accumulate(x.reshape(50, 2), axis=0) - 0.3).sum()

    encoder, (x, other) = bi.encode(model, 100), np.random.default_rng(0).normal(size=(2, 100))
    point = encoder.evaluate(x)
    gradient = encoder.gradient(point)
    assert point.value == pytest.approx(model(x))
    assert gradient @ other == pytest.approx((model(x + 1e-7 * other) - model(x)) / 1e-7, rel=1e-5)
    assert encoder.branch_value(point.code, other) == pytest.approx(
        model(x) + gradient @ (other - x)
    )


def test_a_long_running_sum_stays_sparse():
    demand = np.random.default_rng(0).gamma(2, size=3000)
    result = bi.minimize(lambda x: np.abs(np.cumsum(x - demand)).sum(), np.zeros(3000))
    assert result.success
    assert result.x == pytest.approx(demand, abs=1e-6)


def test_duals_that_prove_nothing_are_refused():
    program = Program.of(describe(lambda x: np.abs(x - 1).sum(), np.zeros(3)))
    point, ledger = program.encoder.evaluate(program.x0), Ledger(Settings())
    conic = conic_program(program, ledger, point, True, True)
    for duals in (np.full(6, 0.5), np.zeros(6), np.r_[-np.ones(3), np.full(3, 2.0)]):
        assert not examine(program, point, 1e-6, ledger, conic.hint(duals)).is_stationary


def test_an_operator_that_follows_its_arm_has_no_row_and_no_variable():
    program = Program.of(describe(lambda x: np.abs(x) @ [1, -1, 2] + x @ x, np.ones(3)))
    point, ledger = program.encoder.evaluate(program.x0), Ledger(Settings())
    for epigraphs, shape in ((False, (0, 3)), (True, (4, 5))):
        assert conic_program(program, ledger, point, epigraphs, True).first.jacobian.shape == shape


def controller(horizon=20):
    """A pendulum that is steered to rest, at an l1 cost on the bounded input."""
    x, u, start = ca.SX.sym("x", 2, horizon + 1), ca.SX.sym("u", 1, horizon), ca.SX.sym("p", 2)
    rates = ca.vertcat(x[1, :-1], ca.sin(x[0, :-1]) + u)
    g = ca.veccat(x[:, 0] - start, x[:, 1:] - x[:, :-1] - 0.2 * rates)
    nlp = {"x": ca.veccat(x, u), "p": start, "f": ca.sumsqr(x) + 0.1 * ca.norm_1(u), "g": g}
    limit = np.r_[np.full(x.numel(), np.inf), np.full(horizon, 2)]
    return nlp, {"lbx": -limit, "ubx": limit, "lbg": 0, "ubg": 0}


def test_nlpsol_starts_from_the_multipliers():
    nlp, limits = controller()
    solver = bi.nlpsol("solver", "auto", nlp)
    last = solver(p=[0.8, 0], **limits)
    cold = solver(p=[0.75, -0.1], **limits)
    assert solver.stats()["iter_count"] > 6
    warm = solver(
        p=[0.75, -0.1], x0=last["x"], lam_x0=last["lam_x"], lam_g0=last["lam_g"], **limits
    )
    assert solver.stats()["proven"]
    assert solver.stats()["result"].method == "active-set+branch"
    assert solver.stats()["iter_count"] <= 4
    for name in ("f", "x", "lam_x", "lam_g"):
        assert warm[name].full() == pytest.approx(cold[name].full(), abs=1e-5)


@pytest.mark.parametrize("multipliers", [1e6, -3.0, np.nan])
def test_wrong_multipliers_cost_only_time(multipliers):
    nlp, limits = controller()
    solver = bi.nlpsol("solver", "auto", nlp)
    least = float(solver(p=[0.8, 0], **limits)["f"])
    found = solver(p=[0.8, 0], lam_x0=multipliers, lam_g0=multipliers, **limits)
    assert solver.stats()["success"]
    assert float(found["f"]) == pytest.approx(least, rel=1e-7)


def test_an_opti_starts_from_a_result():
    opti = ca.Opti()
    x, target = opti.variable(3), opti.parameter(3)
    opti.minimize(ca.sumsqr(x - target) + ca.norm_1(x))
    opti.subject_to([opti.bounded(-1, x, 1), ca.sum1(x) <= 0.5])
    opti.set_value(target, [3, 0.2, -1])
    last = bi.minimize(opti)
    opti.set_value(target, [3, 0.3, -1.1])
    result = bi.minimize(opti, last)
    assert (result.method, result.proven) == ("active-set+branch", True)
    assert result.x == pytest.approx([1, 0, -0.6], abs=1e-7)


def test_pyomo_starts_from_its_last_solve():
    m = pyo.ConcreteModel()
    m.x, m.y, m.p = pyo.Var(bounds=(0, 1)), pyo.Var(), pyo.Param(initialize=3, mutable=True)
    m.cost = pyo.Objective(expr=(m.x - m.p) ** 2 + abs(m.y) + m.y**2)
    m.link = pyo.Constraint(expr=m.x + m.y >= m.p)
    solver = pyo.SolverFactory("branchinfo")
    solver.solve(m, warmstart=True)
    m.p = 3.5
    assert "active-set" in solver.solve(m, warmstart=True).solver.name
    assert (m.x.value, m.y.value) == pytest.approx((1, 2.5))


def test_ipopt_takes_over_where_the_barrier_gives_up():
    x = ca.SX.sym("x", 4)  # Problem 9 of Boggs and Tolle, whose Jacobian is singular on the way.
    g = ca.vertcat(x[1] - x[0] ** 3 - x[2] ** 2, x[0] ** 2 - x[1] - x[3] ** 2)
    solver = bi.nlpsol("solver", "casadi-ipopt+branch", {"x": x, "f": -x[0], "g": g})
    assert float(solver(x0=2, lbg=0, ubg=0)["f"]) == pytest.approx(-1)
    result = bi.minimize(ca.Function("f", [x], [ca.norm_1(x - 1)]), [0] * 4, plugins=[NoBarrier()])
    reaches(result, 0)
    assert result.method == "casadi-ipopt+branch"


class NoBarrier:
    """Gives a program that is not finite to the host that asks for a structured one."""

    @bi.hookimpl
    def conic_program(self, run, start, structured):
        program = conic_program(run.program, run.ledger, start, True, structured)
        if structured:
            program.first.gradient[:] = np.nan
        return program


@pytest.mark.parametrize("axes", [[[0, 1, 2.5, 4]], [[0, 1, 3], [-1, 0, 0.5, 2]]])
def test_a_linear_table_is_read_as_its_kinks(axes):
    rng = np.random.default_rng(0)
    table = ca.interpolant("table", "linear", axes, rng.normal(size=np.prod([*map(len, axes)])))
    u = ca.MX.sym("u", len(axes))
    encoder = bi.encode({"x": u, "f": table(u)})
    assert encoder.shows_all_kinks
    assert encoder.operators.count == sum(len(axis) - 2 for axis in axes)
    for x in rng.uniform(-2, 5, (20, len(axes))):
        assert encoder.evaluate(x).value == pytest.approx(float(table(x)))


@pytest.mark.parametrize("factor", [1, -3])
@pytest.mark.parametrize("start", [0, 1])
def test_complementarity_is_a_kink(factor, start):
    x = ca.MX.sym("x", 4)
    f = ca.sumsqr(x - ca.DM([2, 1, -1, -1]))
    nlp = {"x": x, "f": f, "g": factor * (x[0] * x[1] + 2 * x[2] * x[3])}
    solver = bi.nlpsol("solver", "auto", nlp)
    found = solver(x0=start, lbx=0, lbg=0, ubg=0)
    assert solver.stats()["proven"]
    assert found["x"].full().ravel() == pytest.approx([2, 0, 0, 0], abs=1e-7)
    slope = ca.Function("slope", [x], [ca.gradient(f + found["lam_g"] * nlp["g"], x)])
    assert (slope(found["x"]) + found["lam_x"]).full() == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("method", ["auto", "branch-sqp"])
def test_an_intercept_has_its_slope_in_every_row_of_a_wide_fit(method):
    design, data = regression(5, 40)

    def loss(z):
        return np.abs(design @ z[:40] + z[40] - data).sum() + 9 * np.abs(z[:40]).sum()

    whole = np.block([[design, np.ones((5, 1))], [9 * np.eye(40), np.zeros((40, 1))]])
    least = least_absolute_deviation(whole, np.r_[data, np.zeros(40)])
    reaches(bi.minimize(loss, np.zeros(41), method=method), least)


def test_a_scalar_added_to_a_vector_inside_a_call():
    z = ca.MX.sym("z", 9)
    inner = ca.Function("inner", [z], [ca.DM(regression(3, 8)[0]) @ ca.sin(z[:8]) + z[8]])
    encoder = bi.encode({"x": z, "f": ca.mmax(inner(z))})
    slopes = encoder.linearise(encoder.evaluate(np.ones(9))).jacobian
    assert slopes.toarray()[:, 8].tolist() == [1, 1, 1]


@pytest.mark.parametrize("shape", [(2, 3), (10, 30)])
def test_a_slope_in_the_null_space_of_the_data_is_unbounded(shape):
    design = np.random.default_rng(0).normal(size=shape)
    result = bi.minimize(lambda x: ((design @ x - 1) ** 2).sum() + x[0], np.zeros(shape[1]))
    assert result.status == bi.Status.UNBOUNDED


@pytest.mark.parametrize("penalty", [np.sum, np.max])
def test_a_wide_l1_fit_keeps_its_digits(penalty):
    design, data = regression(40, 150)
    takes_one_pass(bi.minimize(lambda x: abs(design @ x - data).sum() + penalty(abs(x)), [0] * 150))


def test_a_weak_ridge_is_not_lost_in_the_regularisation():
    design, data = regression(30, 90)

    def loss(x):
        return ((design @ x - data) ** 2).sum() + 1e-7 * x @ x

    least = design.T @ np.linalg.solve(design @ design.T + 1e-7 * np.eye(30), data)
    assert bi.minimize(loss, np.ones(90)).fun == pytest.approx(loss(least), rel=1e-5)


@pytest.mark.parametrize("name", ["chained_lq", "maxq", "chained_mifflin2", "brown2"])
def test_the_compact_arrays_of_a_large_model_give_the_same_answer(name, monkeypatch):
    def solve(method):
        problem = bi.problems.get(name, 300)
        result = bi.minimize(problem.model, problem.x0, method=method)
        assert result.proven
        return result.fun, result.nit

    expected = solve("auto"), solve("branch-sqp")
    for module in ("base.patterns", "encoding.buffers"):
        monkeypatch.setattr(f"branchinfo.{module}.LARGE", 0)
    assert (solve("auto"), solve("branch-sqp")) == expected
    assert expected[0][1] < 40


def test_guards_add_no_operator_to_a_smooth_graph():
    x = ca.SX.sym("x", 60)
    smooth = (ca.sum1(x) - 1) ** 2 + ca.sum1(x * ca.log(x))
    for f in (smooth, smooth + ca.fabs(x[0])):
        compiled = bi.encode({"x": x, "f": f}).compiled
        assert len(compiled.guarded.blocks) == len(compiled.lifted.blocks)


def test_a_hinge_fit_to_a_cubic_in_calendar_years_is_not_proven_early():
    rng = np.random.default_rng(0)
    years = np.linspace(1958, 2002, 1000)
    trend = years - 1980 + 0.02 * (years - 1980) ** 2
    classes = np.sign(trend + 2 * np.sin(6.3 * years) + rng.normal(size=years.size))

    def fit(design):
        return bi.minimize(lambda w: np.maximum(0, 1 - classes * (design @ w)).sum(), np.zeros(4))

    raw, centred = fit(np.vander(years, 4)), fit(np.vander((years - 1980) / 20, 4))
    assert raw.success and raw.fun == pytest.approx(centred.fun, rel=1e-5)
