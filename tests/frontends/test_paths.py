"""Python's own `if`, `while` and `sorted`: joined into one graph, or recorded path by path."""

import math

import numpy as np
import pytest
from hypothesis import example, given, seed, settings
from hypothesis import strategies as st
from pytest import approx
from scipy import special

import branchinfo as bi
from branchinfo.frontends.calls.places import Places
from branchinfo.frontends.paths.library import RecordedNamespace
from branchinfo.frontends.paths.number import Number
from branchinfo.frontends.paths.recording import Recording
from models import graph_of, least_absolute_deviation, reaches

RNG = np.random.default_rng(0)
A = RNG.normal(size=(1000, 4))
B = A @ [1, 2, 3, 4] + RNG.standard_t(2, 1000)


def huber(w):
    total = 0
    for row, observed in zip(A, B, strict=True):
        r = row @ w - observed
        if abs(r) <= 1:
            total += r**2 / 2
        else:
            total += abs(r) - 0.5
    return total


def test_a_robust_fit_in_a_loop_reaches_the_vectorised_value():
    result = bi.minimize(huber, np.zeros(4))
    reaches(result, bi.minimize(lambda w: special.huber(1, A @ w - B).sum(), np.zeros(4)).fun)
    assert (result.encoding, result.proven) == ("paths", True) and result.nfev < 50
    assert "if abs(r) <= 1:" in result.message and "np.where" in result.message


def in_a_list(x):
    return np.mean([r if r > 0 else -2 * r for r in np.r_[x - 1, x - 1]])


def with_plain_numbers(x):
    return sum([r * r if abs(r) < 2 else 4.5 for r in x])


def under_a_root(x):
    def loss(r):
        if r >= 0:
            return r * r
        return -r

    return math.sqrt(sum(loss(r - 1) + loss(r + x[0]) for r in x)) / (1 + sum(map(loss, x)))


def with_compound_conditions(x):
    total = 0.0
    for r in x:
        if -1 < r < 1 or r > 2:
            total += 1
        elif r >= 1 and x[0] > 0:
            total -= math.sin(r)
        if r < -2:
            continue
        total += max(r, 0.5)
    return total


def with_guards(x):
    if x[0] > 50:
        return np.inf
    out = np.zeros(len(x))
    for i, r in enumerate(x):
        assert r < 100
        out[i] = float(r) if r > 0 else r * x[i - 1]
    return out


@pytest.mark.parametrize(
    "function", [in_a_list, with_plain_numbers, under_a_root, with_compound_conditions, with_guards]
)
def test_independent_decisions_become_one_graph(function):
    graph = graph_of(function, np.ones(7), "paths")
    for x in 2 * np.random.default_rng(1).normal(size=(20, 7)):
        assert graph(x) == approx(np.ravel(function(x)), rel=1e-12)


CONDITIONS = ["r > 0", "r <= s", "r * r < 2", "0 < r < s", "r > 1 or s > 1", "not r < -1"]
STATEMENTS = ["t += r", "t -= 2 * s", "t += r * s", "t += 1", "pass", "t += abs(r - 1)"]
STATEMENTS += ["t *= 0.5", "s = t / 9", "parts.append(r)", "parts.append(-s)", "break"]


@seed(0)
@settings(max_examples=60, deadline=None, database=None)
@given(st.tuples(*[st.sampled_from(CONDITIONS)] * 2), st.tuples(*[st.sampled_from(STATEMENTS)] * 4))
@example(("r > 0", "r > 0"), ("t -= 2 * s", "t += r", "t += r", "t += r"))  # Two rounds run alike.
def test_the_encoder_of_a_random_loop_has_its_values_and_slopes(conditions, statements):
    source = """def f(x):
    t, parts = x[0], [0]
    for r, s in zip(x, x[::-1] + 0.5):
        if {0}: {2}
        elif {1}: {3}
        else: {4}
        {5}
    return t + sum(parts)""".format(*conditions, *statements)
    exec(source, space := {})
    encoder, rng = bi.encode(space["f"], n=6), np.random.default_rng(2)
    for x, move in rng.normal(size=(6, 2, 6)):
        point, ahead = encoder.evaluate(x), x + 1e-7 * move
        assert point.value == approx(space["f"](x)) == encoder.branch_value(point.code, x)
        rise = encoder.branch_value(point.code, ahead) - point.value
        assert encoder.gradient(point) @ move == approx(rise / 1e-7, rel=1e-4, abs=1e-5)


def stock(orders):
    level = cost = 0
    for order, demand, price in zip(orders, [3, 5, 2, 6], [1, 3, 1, 2], strict=True):
        level += order - demand
        if level < 0:
            cost, level = cost - 5 * level, 0
        cost += price * order + 0.3 * level
    return cost


def test_a_path_can_be_evaluated_where_it_is_not_taken():
    encoder = bi.encode(stock, n=4, encoding="paths")
    short, full = encoder.evaluate([0, 0, 0, 0]), encoder.evaluate([9, 9, 9, 9])
    assert (short.code, full.code) == ((True,) * 4, (False,) * 4)
    assert encoder.branch_value(short.code, full.x) == approx(-5 * 20 + 63)
    assert encoder.branch_gradient(short.code, full.x) == approx([-4, -2, -4, -3])


HOSTS = ["gs+branch", "bundle+branch", "trust-bundle+branch", "qn+branch"]


@pytest.mark.parametrize("method", ["auto", "bigd", "ebigd", *HOSTS])
def test_every_host_works_on_plain_python(method):
    def worst(w):
        return sorted(abs(r) for r in A[:12, :2] @ w - B[:12])[-1]

    def total(w):
        return sum(r if r > 0 else -r for r in A[:12, :2] @ w - B[:12])

    chebyshev = bi.minimize(lambda w: abs(A[:12, :2] @ w - B[:12]).max(), [0, 0]).fun
    for function, least in (
        (worst, chebyshev),
        (total, least_absolute_deviation(A[:12, :2], B[:12])),
    ):
        result = bi.minimize(function, [0, 0], method=method)
        assert result.success and result.encoding == "paths"
        assert result.fun == approx(least, rel=1e-4)


def test_decisions_that_depend_on_each_other():
    for encoding in ("graph", "paths"):
        result = bi.minimize(stock, np.ones(4), bounds=[(0, 10)] * 4, encoding=encoding)
        reaches(result, 16 + 0.3 * 11)
        assert result.proven == (encoding == "graph")


def test_a_loop_that_ends_by_a_test_and_a_table_lookup():
    def by_newton(x):
        root = 1.0
        while abs(root**2 - x[0] ** 2 - 1) > 1e-13:
            root = (root + (x[0] ** 2 + 1) / root) / 2
        return abs(root - 2) + abs(x[1] - x[0])

    def looked_up(x):
        table, i = [5, 3, 1, 2, 4], min(int(x[0]), 3)
        return table[i] + (x[0] - i) * (table[i + 1] - table[i])

    reaches(bi.minimize(by_newton, [1, 3]), 0)
    reaches(bi.minimize(looked_up, [0.3], bounds=[(0, 4)]), 1)


def test_a_few_ifs_around_whole_arrays_are_traced_and_proven():
    def likelihood(p):
        if p[1] <= 0:
            return np.inf
        if p[0] > 1e3:
            raise ValueError("out of range")
        return B.size * np.log(p[1]) + abs(B - p[0]).sum() / p[1]

    result = bi.minimize(likelihood, [0, 1])
    reaches(result, B.size * (1 + np.log(abs(B - np.median(B)).mean())))
    assert result.proven and result.encoding == "paths" and "if p[1] <= 0" in result.message


def test_a_constraint_with_ifs():
    ball = {"type": "ineq", "fun": lambda x: 1 - sum(v if v > 0 else -v for v in x)}
    result = bi.minimize(lambda x: -x @ [1, 2, 3], np.zeros(3), constraints=ball)
    reaches(result, -3)
    assert result.encoding == "paths" and "Constraint 0 was read by" in result.message


def test_a_count_of_the_outcomes_is_not_missed():
    def function(x):
        above = sum(1 for v in x if v > 0)
        return ((x - 1) ** 2).sum() + (10 * min(x) if above == len(x) else 0)

    result = bi.minimize(function, -np.linspace(2, 3, 12))
    assert result.fun == approx(function(result.x)) == approx(1, abs=1e-4)


def test_a_lost_return_is_no_minimum():
    def function(x):  # noqa: RET503
        if x[0] < 3:
            return (x[0] - 5) ** 2

    result = bi.minimize(function, [0])
    assert not result.success and "not None" in result.message


def test_a_long_list_is_sorted_in_the_graph():
    data = np.random.default_rng(0).normal(size=100)
    result = bi.minimize(lambda x: sum(sorted(abs(data - x[0]))[-10:]), [1])
    expected = bi.minimize(lambda x: np.sort(abs(data - x[0]))[-10:].sum(), [1])
    assert result.encoding == "graph" and result.proven and np.isclose(result.fun, expected.fun)


def test_the_value_at_a_jump_is_the_functions_own():
    rng = np.random.default_rng(20)
    A, b = rng.integers(-3, 4, (10, 4)), rng.integers(-2, 3, 10)

    def function(x):
        return (A @ x - b > 0).sum() / 10 + np.abs(A @ x - b).sum()

    result = bi.minimize(function, np.zeros(4))
    assert result.fun == function(result.x)


@pytest.mark.parametrize(
    "call",
    """math.log(u * u, 3); math.hypot(u, v); math.dist((u, v), (1, 2)); math.prod([u, v], start=2)
    math.atan2(u, v); math.pow(u, 2); math.fsum(w for w in (u, v)); math.remainder(u, v)
    math.fmod(u, v); sum(math.modf(u)); sum(math.frexp(u)); math.frexp(0 * u)[1]; math.ldexp(u, 3)
    u * math.isclose(u, v, abs_tol=1); float(u) * isinstance(u, float)""".replace("\n", ";").split(
        ";"
    ),
)
def test_a_recording_has_the_values_of_math(call):
    function = eval(f"lambda u, v: {call}", {"math": math})
    for x in 3 * np.random.default_rng(0).normal(size=(5, 2)):
        recording = Recording(x, None, True)
        twin = RecordedNamespace(Places(function), recording).stand_in(function)
        found = twin(*(Number(recording, i, value) for i, value in enumerate(recording.values)))
        assert getattr(found, "value", found) == approx(function(*x.tolist()))
