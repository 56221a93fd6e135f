"""`maxtime` and `maxeval` hold from the call, and a model that is too large is refused."""

import itertools

import casadi as ca
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.fft
from pytest import approx

import branchinfo as bi
import branchinfo.pyomo
from branchinfo.base import ledger
from branchinfo.encoding import hessians, sizes
from branchinfo.frontends.tracing import tape

DEMAND = np.random.default_rng(0).uniform(0, 2, 3000)


class Clock:
    """Stands still, but for the `tick` that each look at it takes."""

    now = tick = 0.0

    def __call__(self):
        self.now += self.tick
        return self.now


@pytest.fixture
def clock(monkeypatch):
    monkeypatch.setattr(ledger, "perf_counter", clock := Clock())
    return clock


def stock_cost(order, maximum=np.maximum, demand=DEMAND):
    stock = cost = 0
    for each in demand:
        stock = maximum(stock + order - each, 0)
        cost += stock + 3 * maximum(each - order - stock, 0)
    return cost


def symbolic(kind, demand=DEMAND):
    x = kind.sym("x")
    return {"x": x, "f": stock_cost(x, ca.fmax, demand)}


def accumulated(steps):
    x, stock, order = ca.MX.sym("x"), ca.SX.sym("stock"), ca.SX.sym("order")
    step = ca.Function("step", [stock, order], [stock_cost(order, ca.fmax, DEMAND[:100]) + stock])
    return {"x": x, "f": ca.sum2(step.mapaccum(steps)(0, x))}


def chain(length):
    model = pyo.ConcreteModel()
    model.x = pyo.Var(range(length), initialize=3)
    model.c = pyo.Constraint(range(1, length), rule=lambda m, i: abs(m.x[i] - m.x[i - 1]) <= 1)
    model.o = pyo.Objective(expr=sum(x**2 for x in model.x.values()))
    return model


LONG = {
    "SX": lambda: (symbolic(ca.SX), {}),
    "MX": lambda: (symbolic(ca.MX), {}),
    "NumPy": lambda: (lambda x: stock_cost(x[0]), {}),
    "paths": lambda: (lambda x: stock_cost(x[0], max), {"encoding": "paths"}),
}


@pytest.mark.parametrize("made", LONG.values(), ids=LONG)
def test_maxtime_ends_the_reading_of_a_long_recurrence(made, clock):
    (model, keywords), clock.tick = made(), 0.1
    result = bi.minimize(model, [-1], bounds=[(0.5, 2)], options={"maxtime": 1}, **keywords)
    assert result.status == bi.Status.TIME_LIMIT and "still being read" in result.message
    assert (result.x, result.fun) == (approx([0.5]), approx(stock_cost(0.5)))
    assert clock.now < 2 and (result.nit, result.stages) == (0, [])


def test_maxtime_ends_the_reading_of_many_constraints(clock):
    read = set()

    def row(x, k):
        read.add(k)
        clock.now += 0.01
        return 1 + k - x[0]

    constraints = [{"type": "ineq", "fun": row, "args": (k,)} for k in range(5000)]
    result = bi.minimize(
        lambda x: abs(x[0] - 3), [0.0], (), constraints=constraints, options={"maxtime": 1}
    )
    assert result.status == bi.Status.TIME_LIMIT and len(read) < 20
    assert result.fun == 3 and np.isnan(result.maxcv)


def test_maxtime_ends_the_reading_of_a_pyomo_model(clock):
    model, clock.tick = chain(200), 0.1
    results = pyo.SolverFactory("branchinfo").solve(model, timelimit=1)
    assert results.solver.termination_condition == pyo.TerminationCondition.maxTimeLimit
    assert clock.now < 2 and {x.value for x in model.x.values()} == {3}


def test_a_small_model_is_read_even_with_no_time():
    opti = ca.Opti()
    x = opti.variable()
    opti.minimize(ca.fabs(x - 1))
    result = bi.minimize(opti, options={"maxtime": 0})
    assert result.status == bi.Status.TIME_LIMIT and result.value(x) == 0


def black_box(on_call):
    def function(x):
        value = float(np.abs(scipy.fft.dct(x) - 1).sum())
        on_call()
        return value

    return function


AS_PART = {
    "objective": lambda f: {"model": f},
    "bounded objective": lambda f: {"model": f, "bounds": [(-5, 5)] * 100},
    "constraint": lambda f: {"model": np.sum, "constraints": {"type": "eq", "fun": f}},
}


@pytest.mark.parametrize("given", AS_PART.values(), ids=AS_PART)
def test_maxtime_holds_for_a_slow_black_box(given, clock, capfd):
    function = black_box(lambda: Clock.__setattr__(clock, "now", clock.now + 0.02))
    result = bi.minimize(x0=np.ones(100), options={"maxtime": 2}, **given(function))
    assert result.status == bi.Status.TIME_LIMIT and np.isfinite(result.fun)
    assert clock.now < 2.2 and capfd.readouterr() == ("", "")


@pytest.mark.parametrize("given", AS_PART.values(), ids=AS_PART)
def test_maxeval_counts_differences(given):
    calls = itertools.count()
    result = bi.minimize(
        x0=np.ones(100), options={"maxeval": 90}, **given(black_box(calls.__next__))
    )
    assert result.status == bi.Status.ITERATION_LIMIT and "maxeval" in result.message
    assert result.nfev + result.njev <= 91 and next(calls) <= 100


@pytest.mark.parametrize(
    ("limit", "made", "message"),
    [
        ("MOST_SCALARS", lambda: symbolic(ca.SX, DEMAND[:100]), "scalar operations"),
        ("MOST_SCALARS", lambda: chain(200), "scalar operations"),
        ("MOST_VECTORS", lambda: symbolic(ca.SX, DEMAND[:300]), "one after another"),
    ],
)
def test_a_graph_past_its_limit_is_refused(limit, made, message, monkeypatch):
    monkeypatch.setattr(sizes, limit, 500)
    with pytest.raises(bi.ModelError, match=f"{message}, and at most 500 are read"):
        bi.minimize(made())


def test_a_huge_map_is_refused_before_it_is_written_out():
    with pytest.raises(bi.ModelError, match="at most 20,000,000 are read"):
        bi.minimize(accumulated(100_000))


def test_a_function_past_the_limit_is_read_at_a_cheaper_level(monkeypatch):
    monkeypatch.setattr(tape, "MOST_ENTRIES", 500)
    result = bi.minimize(lambda x: np.linalg.norm(x[0] - DEMAND, 1), [0.0])
    assert result.success and result.x == approx(np.median(DEMAND), abs=1e-3)


def broken_line(kind):
    """Each of four coefficients meets each of 600 kinks in the Hessian."""
    x, t = kind.sym("x", 4), np.linspace(0, 10, 600)
    line = x[0] + x[1] * t + x[2] * ca.fmax(t - x[3], 0) + ca.fabs(t - x[3]) * x[0] / 10
    return {"x": x, "f": ca.sumsqr(line - np.abs(t - 4))}


@pytest.mark.parametrize("kind", [ca.SX, ca.MX])
def test_dense_columns_by_products_give_casadis_hessian(kind, monkeypatch):
    def hessian():
        encoder = bi.encode(broken_line(kind))
        point = encoder.evaluate([1.0, -1.0, 2.0, 3.0])
        return encoder.hessian(point, np.ones(point.rows.size))

    with monkeypatch.context() as patch:
        patch.setattr(hessians, "LARGE", np.inf)
        expected = hessian()
    sizes_coloured, jacobian = [], ca.jacobian
    monkeypatch.setattr(
        ca,
        "jacobian",
        lambda f, z, *more: sizes_coloured.append(z.numel()) or jacobian(f, z, *more),
    )
    assert abs(hessian() - expected).max() < 1e-9 * abs(expected).max()
    assert min(sizes_coloured) < expected.shape[0]


def test_a_model_with_too_many_second_derivatives_is_solved_without(monkeypatch):
    monkeypatch.setattr(hessians, "MOST_CURVATURES", 100)
    x = ca.MX.sym("x", 1000)
    result = bi.minimize({"x": x, "f": ca.sum1(ca.cosh(x - 1))})
    assert result.success and result.method == "branch-sqp" and result.x == approx(1, abs=1e-4)
