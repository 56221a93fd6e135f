"""Kinks in dynamics and equalities. `rel` leaves room for other local minima."""

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyomo import mpec
from pytest import approx

import branchinfo as bi
import plants
import switched
from branchinfo.base.ledger import Stop
from branchinfo.certificate import verdict


def reaches(value, *model, rel=1e-5, **keywords):
    result = bi.minimize(*model, **keywords)
    assert result.success, result.message
    assert result.fun <= value + max(rel * abs(value), 1e-6)


def solved(nlp, args, **options):
    solver = bi.nlpsol("s", "auto", nlp, options)
    solver(**args)
    return solver.stats()["result"]


def test_friction_by_products():
    opti, way = ca.Opti(), np.r_[np.ones(20), -np.ones(20)]
    x, v, push = (opti.variable(40) for _ in range(3))
    step = opti.variable()
    opti.subject_to(
        [opti.bounded(0, step, 0.2), opti.bounded(0, x, 10), opti.bounded(-100, v, 100)]
    )
    opti.subject_to(
        [
            opti.bounded(-400, push, 400),
            x[0] == 0,
            v[0] == 0,
            x[20] == 10,
            v[20] == 0,
            x[-1] == 0,
            v[-1] == 0,
        ]
    )
    right, left, speed, a, b, spare = parts = [opti.variable(40) for _ in range(6)]
    opti.subject_to(
        [part >= 0 for part in parts]
        + [a == speed + v, b == speed - v, spare == 0.6 * 9.81 - right - left]
    )
    opti.subject_to([right * a <= 0, left * b <= 0, spare * speed <= 0])
    opti.subject_to([ca.diff(x) / step == v[1:], ca.diff(v) / step == (push + (right - left))[1:]])
    opti.minimize(step)
    there_and_back = np.r_[np.linspace(0, 10, 20), np.linspace(10, 0, 20)]
    for part, guess in zip(
        (x, v, push, step), (there_and_back, 10 * way, 100 * way, 0.05), strict=True
    ):
        opti.set_initial(part, guess)
    for part, guess in zip((left, right, speed), (5 * (way > 0), 5 * (way < 0), 10), strict=True):
        opti.set_initial(part, guess)
    reaches(1 / 60, opti)


def test_a_relu_network_by_products():
    rng, opti = np.random.default_rng(0), ca.Opti()
    layer = x = opti.variable(4)
    opti.subject_to(opti.bounded(-2, x, 2))
    for depth in range(2):  # Later weights are positive, so the network is convex.
        weights = rng.normal(size=(30, 4)) if depth == 0 else rng.random((30, 30)) / 10
        before, after = opti.variable(30), opti.variable(30)
        opti.subject_to(before == ca.DM(weights) @ layer + rng.normal(size=30) - 1.5 * depth)
        opti.subject_to([after >= 0, after >= before, after * (after - before) == 0])
        layer = after
    opti.minimize(ca.sum1(layer) - 3 * ca.sum1(x))
    reaches(-2.4731002, opti)


def test_a_gas_network_in_pascals():
    rng, prices = np.random.default_rng(7), {0: 1, 15: 1.6, 3: 2.2}
    pipes = [(i, i + 1) for i in range(16) if i % 4 < 3] + [(i, i + 4) for i in range(12)]
    resistance, demand = rng.uniform(0.3, 1.2, 24) * 1e10, rng.uniform(2, 8, 16)
    m = pyo.ConcreteModel()
    m.p = pyo.Var(range(16), bounds=(40e5, 70e5), initialize=55e5)
    m.q, m.buy = pyo.Var(pipes, initialize=0), pyo.Var(list(prices), bounds=(0, 100), initialize=0)
    m.laws = pyo.ConstraintList()
    for r, (i, j) in zip(resistance, pipes, strict=True):
        m.laws.add(m.p[i] ** 2 - m.p[j] ** 2 == r * m.q[i, j] * abs(m.q[i, j]))
    for k in range(16):
        net = sum(m.q[e] for e in pipes if e[1] == k) - sum(m.q[e] for e in pipes if e[0] == k)
        m.laws.add(net + (m.buy[k] if k in prices else 0) == demand[k])
    m.cost = pyo.Objective(expr=sum(prices[k] * m.buy[k] for k in prices))
    reaches(demand.sum(), m)  # All of it from the cheapest source.


def test_ramp_metering_in_a_jam():
    dt, opti, dense, fast = 10 / 3600, ca.Opti(), [22, 23, 26, 35, 50, 42], [79, 76, 66, 48, 40, 48]
    rho, v, queue = opti.variable(6, 43), opti.variable(6, 43), opti.variable(2, 43)
    limit, rate = opti.variable(2, 5), opti.variable(1, 5)
    opti.subject_to([ca.vec(rho) >= 0, ca.vec(v) >= 0, ca.vec(queue) >= 0, queue[1, :] <= 100])
    opti.subject_to([opti.bounded(20, ca.vec(limit), 102), opti.bounded(0, rate, 1)])
    opti.subject_to([rho[:, 0] == dense, v[:, 0] == fast, queue[:, 0] == 0])
    for k in range(42):
        j, p, s = min(k // 6, 4), rho[:, k], v[:, k]
        flow = 2 * p * s
        main = ca.fmin(3500 + queue[0, k] / dt, 4000 * ca.fmin(1, (180 - p[0]) / 146.5))
        side = rate[j] * ca.fmin(1500 + queue[1, k] / dt, 2000 * ca.fmin(1, (180 - p[4]) / 146.5))
        wish = 102 * ca.exp(-((p / 33.5) ** 1.867) / 1.867)
        wish, ramp = (
            ca.vertcat(wish[:2], ca.fmin(wish[2:4], 1.1 * limit[:, j]), wish[4:]),
            ca.vertcat(0, 0, 0, 0, side, 0),
        )
        opti.subject_to(rho[:, k + 1] == p + dt / 2 * (ca.vertcat(main, flow[:5]) + ramp - flow))
        ahead = 60 * 10 / 18 * (ca.vertcat(p[1:], ca.fmin(p[5], 33.5)) - p) / (p + 40)
        drift = s + 10 / 18 * (wish - s) + dt * s * (ca.vertcat(s[0], s[:5]) - s)
        opti.subject_to(v[:, k + 1] == drift - ahead - 0.0122 * dt * ramp * s / (2 * (p + 40)))
        opti.subject_to(queue[:, k + 1] == queue[:, k] + dt * ca.vertcat(3500 - main, 1500 - side))
    changes = 0.4 * ca.sumsqr(ca.diff(ca.horzcat(ca.DM(fast[2:4]), limit), 1, 1) / 102)
    opti.minimize(
        dt * (2 * ca.sum1(ca.vec(rho)) + ca.sum1(ca.vec(queue)))
        + changes
        + 0.4 * ca.sumsqr(ca.diff(ca.horzcat(1, rate)))
    )
    for part, guess in zip(
        (rho, v, limit, rate),
        (np.tile(np.c_[dense], 43), np.tile(np.c_[fast], 43), 70, 1),
        strict=True,
    ):
        opti.set_initial(part, guess)
    reaches(53.8506, opti, rel=5e-3)


def test_a_battery_with_an_efficiency_curve():
    rng, t = np.random.default_rng(10), np.arange(96) / 4
    load = (
        400
        + 500 * rng.random(96)
        + 900 * np.exp(-((t - 19) ** 2) / 4)
        - 2500 * np.maximum(np.sin((t - 6) * np.pi / 12), 0)
    )
    price = 0.25 + 0.1 * np.sin((t - 13) * np.pi / 12)

    def charge(p):
        kept = np.interp(np.abs(p), [100, 250, 800, 2500], [0.6, 0.75, 0.85, 0.9])
        return 2000 + np.cumsum(np.where(p > 0, p * kept, p / kept)) / 4

    def bill(p):
        return np.sum(price * np.maximum(load + p, 0) + 0.05 * np.minimum(load + p, 0)) / 4000

    limits = [
        {"type": "ineq", "fun": lambda p: charge(p) - 500},
        {"type": "ineq", "fun": lambda p: 5000 - charge(p)},
    ]
    reaches(1.22371, bill, np.zeros(96), bounds=[(-2500, 2500)] * 96, constraints=limits, rel=0.15)


def test_a_hinge_constraint_from_zero():
    above = {"type": "ineq", "fun": lambda x: np.maximum(x, 0) - 2}
    reaches(12, lambda x: x @ [1.0, 2, 3], np.zeros(3), bounds=[(-10, 10)] * 3, constraints=above)


def test_stick_slip_in_pyomo(N=200):
    h, m = 6 / N, pyo.ConcreteModel()
    m.K = pyo.RangeSet(0, N - 1)
    m.q, m.v = pyo.Var(m.K, initialize=0), pyo.Var(m.K, initialize=0)
    m.u, m.drag = pyo.Var(m.K, bounds=(-3, 3), initialize=0), pyo.Var(m.K, initialize=0)
    m.move = pyo.Constraint(m.K, rule=lambda m, k: m.q[k] == (m.q[k - 1] if k else 0) + h * m.v[k])
    m.push = pyo.Constraint(
        m.K, rule=lambda m, k: m.v[k] == (m.v[k - 1] if k else 0) + h * (m.u[k] - m.drag[k])
    )
    m.coulomb = mpec.Complementarity(
        m.K, rule=lambda m, k: mpec.complements(pyo.inequality(-0.5, m.drag[k], 0.5), -m.v[k])
    )
    wanted = np.sin(h * np.arange(1, N + 1)).clip(-0.4, 0.4)
    m.cost = pyo.Objective(
        expr=h * sum((m.q[k] - wanted[k]) ** 2 + 0.01 * m.u[k] ** 2 for k in m.K)
    )
    reaches(0.0616145, m, rel=0.02)


def test_an_iteration_limit_made_for_ipopt_is_not_spent_on_stages_that_fail():
    nlp, args = switched.saturation(switched.Exact())
    solver = bi.nlpsol("s", "auto", nlp, {"ipopt.max_iter": 100})
    assert float(solver(**args)["f"]) < 1.0426 and solver.stats()["proven"]


@pytest.mark.parametrize(
    "name",
    ["stick_slip", "saturation", "backlash", "hopper", "heat_pump", "inventory", "hydro", "rocket"],
)
def test_the_barrier_alone_proves_a_model_with_kinks_in_its_dynamics(name):
    build = getattr(switched, name)
    result, aim = solved(*build(switched.Exact())), switched.AIMS[build]
    assert result.proven and result.fun <= aim + 0.005 * abs(aim)
    assert len(result.stages) == 1 and result.nit < 200


def test_check_valves_and_a_kink_that_joins_smoothly():
    result = solved(*switched.water(switched.Exact(), side=12))
    assert result.proven and len(result.stages) == 1 and result.nit < 100


def test_a_jump_in_the_dynamics_is_smoothed_for_the_approach():
    result = solved(*switched.friction(switched.Exact()))
    assert result.maxcv <= 1e-8 and result.fun < 0.065


@settings(max_examples=8, derandomize=True, deadline=None)
@given(st.lists(st.integers(-4, 5), min_size=5, max_size=5))
def test_a_flat_start_is_left_in_any_units(exponents):
    *of_x, of_g, of_f = 10.0 ** np.array(exponents)
    nlp, args = switched.stick_slip(switched.Exact())
    units, z = np.repeat(of_x, 200), ca.MX.sym("z", 600)
    f, g = ca.Function("model", [nlp["x"]], [nlp["f"], nlp["g"]])(z / units)
    args = {name: value * (units if "x" in name else of_g) for name, value in args.items()}
    result = solved({"x": z, "f": of_f * f, "g": of_g * g}, args)
    assert result.success and result.fun / of_f == approx(0.0616145, rel=1e-4)


def membrane(unit, side=12):
    """A membrane that rests on an obstacle. The contact force is in this unit."""
    m, h = switched.Problem(), 1 / (side + 1)
    height, load = m.var(side**2), m.var(side**2, -30, 30)
    second = (2 * np.eye(side) - np.eye(side, k=1) - np.eye(side, k=-1)) / h**2
    stiffness = ca.sparsify(ca.DM(np.kron(second, np.eye(side)) + np.kron(np.eye(side), second)))
    m.require(ca.fmin(height + 0.05, (stiffness @ height - load + 10) / unit))
    grid = np.pi * np.linspace(h, 1 - h, side)
    wanted = 0.2 * np.outer(np.sin(grid), np.sin(2 * grid)).ravel()
    return m.finish(h * h * (ca.sumsqr(height - wanted) + 1e-4 * ca.sumsqr(load)))


@pytest.mark.parametrize("unit", [1e-4, 1, 1e4])
def test_the_sides_of_a_complementarity_may_be_in_any_units(unit):
    result = solved(*membrane(unit))
    assert result.proven and result.fun == approx(0.0096, rel=2e-2)
    assert len(result.stages) == 1 and result.nit < 60


def test_a_flat_start_is_left_without_constraints():
    wanted = np.array([1.0, -2.0, 0.5])

    def cost(u):
        return np.sum((np.maximum(u - 1, 0) + np.minimum(u + 1, 0) - wanted) ** 2)

    result = bi.minimize(cost, np.zeros(3))
    assert result.proven and result.x == approx([2, -3, 1.5], abs=1e-5)


@pytest.mark.parametrize("error", [0, 1e-4])
def test_a_start_in_a_narrow_well_is_not_lost(error):
    x = ca.MX.sym("x", 2)
    well = ca.fmax(0, 3 - 300 * ca.fabs(x[0] - 1))
    nlp = {"x": x, "f": x[0] ** 2 - x[1], "g": x[1] - well}
    result = solved(nlp, {"x0": [1.001, 2.7 + error], "lbg": 0, "ubg": 0})
    assert result.proven and result.fun == approx(-2, abs=1e-5)


def test_a_closed_loop_with_saturation_and_contact_is_solved_warm():
    nlp, args = switched.wall(switched.Exact())
    solver, states = bi.nlpsol("s", "auto", nlp), [np.array([-0.5, 0.0])]
    results = [solver.stats()["result"] for _ in switched.close_loop(solver, args, states)]
    assert all(result.proven for result in results)
    assert sum(result.method.startswith("active-set") for result in results) >= 76
    assert np.median([result.nit for result in results]) <= 3
    assert max(state[0] for state in states) > 0.5 and states[-1][0] == approx(-0.4, abs=0.02)


def test_a_solve_from_the_last_answer_is_warm_without_its_multipliers():
    nlp, args = switched.wall(switched.Exact())
    solver = bi.nlpsol("s", "auto", nlp)
    x = solver(p=[0.4, 0, 0.6], **args)["x"]
    solver(p=[0.41, 0.1, 0.6], **args | {"x0": x})
    assert solver.stats()["proven"] and solver.stats()["iter_count"] <= 4


def test_a_kink_that_joins_smoothly_is_followed_in_a_warm_solve_too():
    plant = plants.PLANTS["drag"]
    nlp, limits = plants.transcribe(plant, epigraph=False)
    solver = bi.nlpsol("s", "auto", nlp)
    x = solver(p=plant.start, **limits)["x"]
    solver(x0=x, p=[-7.99, 0.01], **limits)
    result = solver.stats()["result"]
    assert result.proven and result.method == "active-set+branch" and result.nqp <= 8


def test_a_warm_start_does_not_rest_on_a_concave_kink():
    x, p = ca.MX.sym("x", 2), ca.MX.sym("p")
    nlp = {"x": x, "p": p, "f": (x[0] - p) ** 2 - x[1], "g": x[1] - ca.fabs(x[0])}
    result = solved(nlp, {"x0": 0, "p": 0, "lbg": 0, "ubg": 0, "lam_g0": [1.0], "lam_x0": [0, 0]})
    assert result.proven and result.fun == approx(-0.25)


@pytest.mark.parametrize("spelling", ["min", "==", "<=", "sum", "scaled sum"])
def test_complementarity_in_any_spelling_with_more_equations_than_variables(spelling, capfd):
    x = ca.SX.sym("x", 3)
    u, v = ca.vertcat(x[0], x[0], x[2], x[0] + x[2]), ca.vertcat(*[x[1] + x[0] / 2 - 1] * 3, x[1])
    rows, lower = {
        "min": (ca.fmin(u, v), 0),
        "==": (u * v, 0),
        "<=": (u * v, -np.inf),
        "sum": (ca.dot(u, v), -np.inf),
        "scaled sum": (-3 * ca.dot(u, v), 0),
    }[spelling]
    nlp = {"x": x, "f": ca.sumsqr(x - ca.DM([0.2, 3, 0.1])), "g": ca.vertcat(u, v, rows)}
    count = rows.numel()
    result = solved(nlp, {"lbg": [0] * 8 + [lower] * count, "ubg": [np.inf] * 8 + [0] * count})
    assert result.proven and result.x == approx([0, 3, 0], abs=1e-5)
    assert capfd.readouterr() == ("", "")


def test_an_infeasible_model_is_called_so_after_its_relaxation(capfd):
    x = ca.SX.sym("x", 2)
    g = ca.vertcat(ca.fmin(x[0], x[1]), x[0] - x[1], x[0] + x[1] - 2)
    result = solved({"x": x, "f": x[0], "g": g}, {"lbg": 0, "ubg": 0})
    assert result.status == bi.Status.INFEASIBLE
    assert "casadi-ipopt+branch" in [stage.method for stage in result.stages]
    assert capfd.readouterr() == ("", "")


def test_rounding_excuses_no_contradiction_far_out():
    rows = {"type": "ineq", "fun": lambda x: np.array([x[0] - x[1] - 1, x[1] - x[0] - 1])}
    result = bi.minimize(lambda x: -x[0], [0.0, 0], bounds=[(0, 1e18)] * 2, constraints=rows)
    assert not result.success


def test_a_time_limit_in_the_certificates_searches_leaves_an_unproven_success(monkeypatch):
    def out_of_time(*_):
        raise Stop(bi.Status.TIME_LIMIT)

    monkeypatch.setattr(verdict, "search_branches", out_of_time)
    result = solved(*switched.saturation(switched.Exact()))
    assert result.success and not result.proven and "time was up" in result.message
