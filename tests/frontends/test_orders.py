"""Sorting, quantiles, masks and `math`, at the level of the graph."""

import itertools
import math

import numpy as np
import pytest
from hypothesis import given, seed, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import sparse
from scipy.optimize import linprog

import branchinfo as bi
from models import graph_of, reaches

RNG = np.random.default_rng(0)
RETURNS = RNG.normal(0.001, 0.02, (400, 10)) + RNG.normal(0, 0.01, (400, 1))
DATA = RNG.normal(size=8)
BUDGET = {"type": "eq", "fun": lambda w: w.sum() - 1}
PORTFOLIO = {"x0": np.full(10, 0.1), "bounds": [(0, 1)] * 10}

EXPRESSIONS = """
np.sort(x); np.sort(x)[::-1][:3] ** 2; np.sort(x.reshape(2, 4), axis=0)
np.sort(x.reshape(2, 4), None); np.sort(x) @ DATA; np.sort(np.sort(x)[2:] - DATA[2:])[1]
np.sort(x).sum(); np.sort([x[0], 1, x[1]]); np.partition(x, 2)[2]; np.partition(x, -3)[-3:].mean()
np.median(x); np.median(x[:5] * x[3:]); np.median(x.reshape(2, 4), axis=1, keepdims=True)
np.percentile(x, [0, 30, 100]); np.quantile(x, 0.9); np.quantile(x, 0.3, method="nearest")
np.quantile(x, 0.3, method="midpoint"); max(np.sort(x)[3], 0); x[np.argmax(x)]; x[x.argmin()]
x[np.argsort(x)[-2:]]; x[np.argsort(-x)][:2]; (y := abs(x))[y.argmax()]
x[np.argpartition(x, 2)[:3]].sum(); x[x > 0].sum(); x[x > x.min()].mean(); (x[x < 0] ** 2).sum()
DATA[x > 0].sum(); x[x > 0] @ DATA[x > 0]; sum(x[x > 0]); len(x[x > 0]); x[x < x.max()].max()
x[x > x.min()].std(); np.log(x[x > 0]).sum(); np.count_nonzero(x > 0); x[np.where(x > 0)].sum()
x[x <= np.percentile(x, 30)].mean(); x[x > np.quantile(x, 2 / 7)].sum(); x[np.median(x) <= x].sum()
math.lgamma(x[0]); math.gamma(x[0]); math.erfc(x[0]); math.prod(x); math.modf(x[0])
math.frexp(x[0]); math.ldexp(x[0], 3); math.remainder(x[0], x[1])
math.isclose(x[0], x[1], abs_tol=1); math.fsum(v * v for v in x)
math.copysign(x[0], x[1]); math.fmod(x[0], 0.7); math.log(abs(x[0]), 3)
math.dist(x[:2], x[2:4]); math.cbrt(x[0]); math.exp2(x[0]); math.isfinite(x[0])
"""


@pytest.mark.parametrize("text", EXPRESSIONS.strip().replace("\n", "; ").split("; "))
def test_an_expression_is_a_graph_with_its_values(text):
    function = eval(f"lambda x: {text}", {"np": np, "math": math, "DATA": DATA})
    graph = graph_of(function, np.linspace(-1.1, 2, 8))
    for x in 2 * np.random.default_rng(1).normal(size=(5, 8)):
        assert graph(x) == approx(np.ravel(function(x)).astype(float), rel=1e-10, abs=1e-12)


def test_assignment_under_a_mask():
    def function(x):
        y = x.copy()
        y[y > 0] *= 3
        y[x < -1] = DATA[x < -1]
        return y

    x = np.linspace(-2, 2, 8)
    assert graph_of(function, np.ones(8))(x) == approx(function(x))


def by_linprog(worst, limit=None):
    """The least mean of the worst losses; or the greatest return, with that within a limit."""
    m, n = RETURNS.shape
    risk, gain = (
        np.r_[np.zeros(n), 1, np.full(m, 1 / worst)],
        np.r_[-RETURNS.mean(0), np.zeros(m + 1)],
    )
    rows = sparse.hstack([-RETURNS, -np.ones((m, 1)), -sparse.identity(m)])
    rows, sides = (
        (sparse.vstack([rows, risk]), np.r_[np.zeros(m), limit]) if limit else (rows, np.zeros(m))
    )
    bounds = [(0, 1)] * n + [(None, None)] + [(0, None)] * m
    return linprog(
        gain if limit else risk, rows, sides, [np.arange(m + n + 1) < n], [1], bounds
    ).fun


@pytest.mark.parametrize(
    "risk",
    [
        lambda r: np.sort(-r)[-20:].mean(),
        lambda r: (-np.sort(r)[:20] / 20).sum(),
        lambda r: -np.partition(r, 20)[:20].mean(),
        lambda r: -r[np.argsort(r)[:20]].mean(),
        lambda r: -r[r <= np.percentile(r, 5)].mean(),
        lambda r: -np.sort(r) @ (np.arange(400) < 20) / 20,
    ],
)
def test_every_spelling_of_cvar_is_one_linear_program(risk):
    sizes = []
    result = bi.minimize(
        lambda w: risk(RETURNS @ w),
        constraints=BUDGET,
        callback=lambda now: sizes.append(now.x.size),
        **PORTFOLIO,
    )
    assert result.fun == approx(by_linprog(20), rel=1e-7)
    assert (result.proven, result.encoding, result.method) == (True, "graph", "barrier+branch")
    assert {*sizes, result.x.size, result.lam_x.size, result.stages[0].x.size} == {10}


def cvar(w):
    return np.sort(-RETURNS @ w)[-20:].mean()


def test_a_limit_on_cvar():
    limits = [BUDGET, {"type": "ineq", "fun": lambda w: 0.027 - cvar(w)}]
    result = bi.minimize(lambda w: -RETURNS.mean(0) @ w, constraints=limits, **PORTFOLIO)
    assert result.fun == approx(by_linprog(20, 0.027), rel=1e-6)
    assert result.proven and result.method == "barrier+branch"


def test_certify_sees_the_kinks_of_cvar():
    limits = {"bounds": PORTFOLIO["bounds"], "constraints": BUDGET}
    assert bi.certify(cvar, bi.minimize(cvar, PORTFOLIO["x0"], **limits).x, **limits).proven
    found = bi.certify(cvar, PORTFOLIO["x0"], **limits)
    assert cvar(0.1 + found.step * found.descent_direction) < cvar(PORTFOLIO["x0"])


@pytest.mark.parametrize("method", ["bigd", "bundle+branch", "qn"])
def test_the_other_hosts_take_a_sorted_sum(method):
    def function(w):
        return np.sort(abs(RETURNS[:30, :3] @ w - RETURNS[:30, 3]))[-5:].sum()

    result = bi.minimize(function, np.zeros(3), method=method)
    assert result.fun == approx(bi.minimize(function, np.zeros(3)).fun, rel=1e-3)


def test_a_level_that_could_cheat_is_given_up():
    """The objective rises with the sum at the start, and falls with it at the answer."""
    result = bi.minimize(lambda x: (np.sort(x)[-2:].sum() - 5) ** 2 + x @ x, [9, 8, 1, 0.5])
    reaches(result, 25 / 3)


@seed(0)
@settings(max_examples=40, deadline=None, database=None)
@given(st.lists(st.integers(-2, 3), min_size=5, max_size=5), st.integers(0, 1000))
def test_a_proven_answer_is_a_minimum_for_every_order(weights, number):
    rng = np.random.default_rng(number)
    design, data = rng.normal(size=(5, 2)), rng.normal(size=5)

    def function(x):
        return np.sort(design @ x - data) @ weights + x @ x

    result = bi.minimize(function, rng.normal(size=2))
    assert result.success and result.fun == approx(function(result.x))
    for angle, radius in itertools.product(np.linspace(0, 6.28, 200), [1e-4] * result.proven):
        assert function(result.x + radius * np.r_[np.cos(angle), np.sin(angle)]) > result.fun - 1e-7


def test_value_at_risk_ends_at_a_true_local_minimum():
    def risk(w):
        return -np.percentile(RETURNS @ w, 5)

    result = bi.minimize(risk, constraints=BUDGET, **PORTFOLIO)
    assert result.proven and result.fun < risk(PORTFOLIO["x0"])
    nudged = result.x + 1e-5 * np.random.default_rng(0).normal(size=10)
    again = bi.minimize(risk, nudged, bounds=PORTFOLIO["bounds"], constraints=BUDGET)
    assert again.fun == approx(result.fun, rel=1e-6)


def test_a_concave_tie_is_not_proven():
    def function(x):
        return x @ x - np.sort(x)[-2:].sum()

    assert not bi.certify(function, [0.5, 0.25, 0.25, 0]).proven
    reaches(bi.minimize(function, np.zeros(4)), -0.5)
