"""The CasADi encoder: values, canonical codes, branches and ties."""

from itertools import islice

import casadi as ca
import numpy as np
import pytest
from hypothesis import HealthCheck, assume, given, settings
from hypothesis import strategies as st

import branchinfo as bi

both = pytest.mark.parametrize("kind", [ca.SX, ca.MX])


def encoded(kind, n, formula):
    x = kind.sym("x", n)
    model = ca.Function("f", [x], [formula(x)])
    return bi.encode(model), model


def slopes(encoder, x, tol=0.0):
    return sorted(tuple(encoder.branch_gradient(c, x)) for c in encoder.active_codes(x, tol))


def kink_count(encoder, x):
    return encoder.describe(encoder.evaluate(x).code).count("#")


def differences(function, x, h=1e-6):
    return np.array([(function(x + h * e) - function(x - h * e)) / (2 * h) for e in np.eye(x.size)])


@both
def test_paper_example_1_is_one_operator_with_three_arms(kind):
    encoder, _ = encoded(kind, 1, lambda x: ca.fmax(ca.fmax(-x + 1, x / 4), x - 6))
    expected = {0: [-1], 0.8: [-1, 0.25], 4: [0.25], 8: [0.25, 1], 10: [1]}
    for x, gradients in expected.items():
        assert [g for (g,) in slopes(encoder, [x], 1e-15)] == gradients
    assert encoder.describe(encoder.evaluate([10]).code) == "max #0: arm 3 of 3"
    assert encoder.branch_value(encoder.evaluate([0]).code, [10]) == -9


@both
def test_paper_example_2_leaves_the_dead_abs_out_of_the_code(kind):
    def crescent(x):
        a, b = x[:-1], x[1:]
        bowl = a**2 + (b - 1) ** 2
        return ca.sum1(ca.fmax(bowl + ca.fabs(b - 1), -bowl + ca.fabs(b + 1)))

    encoder, _ = encoded(kind, 2, crescent)
    code = encoder.evaluate([3, 0]).code
    assert code == encoder.evaluate([3, -2]).code
    assert code != encoder.evaluate([3, 2]).code
    assert encoder.branch_value(code, [1, 4]) == 1 + 9 - 4 + 1
    assert kink_count(encoded(kind, 6, crescent)[0], np.full(6, 3.0)) == 10


@both
def test_paper_example_3_is_a_rule(kind):
    def rule(x):
        later = ca.if_else(x <= 4, 0.5 * x**2 - 4 * x + 8, 1.5 * x - 6)
        return ca.if_else(x <= 2, -0.5 * x**2 + 2 * x, later)

    encoder, _ = encoded(kind, 1, rule)
    assert len({encoder.evaluate([x]).code for x in np.linspace(0.1, 5.9, 30)}) == 3
    assert slopes(encoder, [2]) == [(-2,), (0,)]
    assert slopes(encoder, [4]) == [(0,), (1.5,)]
    assert encoder.branch_value(encoder.evaluate([1]).code, [2.5]) == 1.875


def called(x):
    s = ca.SX.sym("s")
    return ca.sum2(ca.Function("inner", [s], [ca.fmax(ca.fabs(s) - 1, s * s / 4)]).map(3)(x.T))


def interpolated(x):
    s = ca.SX.sym("s")
    return ca.Function("pw", [s], [ca.pw_lin(s, ca.DM([-1, 0.2, 1]), ca.DM([2, 0, 1]))])(x)


def accumulated(x):
    state, control = ca.MX.sym("state"), ca.MX.sym("control")
    step = ca.Function("step", [state, control], [ca.fabs(state / 2 - control)])
    return ca.sum2(step.mapaccum(3)(0.3, x.T))


UNARY = [
    ca.fabs,
    ca.sin,
    lambda u: u * ca.sign(u[::-1]),
    lambda u: ca.tanh(u) * ca.mmax(u),
    lambda u: u - ca.mmin(u),
    lambda u: u + ca.norm_1(u),
    lambda u: u - ca.norm_inf(u),
    lambda u: ca.cos(u) * ca.norm_2(u + 0.1),
    lambda u: u + called(u),
    lambda u: u - accumulated(u),
    lambda u: ca.if_else(u > 0.1, ca.log(u), u),
    lambda u: u + interpolated(u[0]),
    lambda u: ca.DM([[1, 2, 0], [0, -1, 0.5], [0.3, 0, 1]]) @ u - 0.4,
]
BINARY = [
    ca.fmax,
    ca.fmin,
    ca.copysign,
    ca.plus,
    lambda u, v: ca.sin(u) * v,
    lambda u, v: ca.hypot(u, v + 0.1),
    lambda u, v: ca.sqrt(u**2 + 2 * (v - 0.3) ** 2),
    lambda u, v: ca.if_else(u < v, u * u, -v),
    lambda u, v: ca.if_else(u[0] <= v[1], u, ca.fabs(v), type(u) is ca.MX),
    lambda u, v: ca.if_else(ca.logic_or(u > 0.2, ca.logic_not(v > -0.3)), u, 2 * v),
    lambda u, v: ca.conditional((u[0] > 0.1) + (v[2] > 0.1), [u, v], u * v, type(u) is ca.MX),
    lambda u, v: ca.conditional((u[1] > 0.1) + (v[0] > 0.1), [u, v], u - v, False),
]
steps = st.tuples(st.sampled_from(UNARY + BINARY), st.integers(0, 99), st.integers(0, 99))


@settings(
    max_examples=200, derandomize=True, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(
    st.sampled_from([ca.SX, ca.MX]), st.lists(steps, min_size=1, max_size=7), st.integers(0, 999)
)
def test_the_active_branch_is_the_model_on_random_graphs(kind, program, seed):
    def formula(x):
        values = [x, 0.7 * x[[2, 0, 1]] + 0.2]
        for operation, i, j in program:
            u, v = values[-1 - i % 2], values[j % len(values)]
            values.append(operation(u) if operation in UNARY else operation(u, v))
        return ca.dot(values[-1], ca.DM([1, -2, 3])) + ca.sum1(values[-2])

    encoder, model = encoded(kind, 3, formula)
    x = np.random.default_rng(seed).uniform(-2, 2, 3)
    point = encoder.evaluate(x)
    assert point.value == pytest.approx(float(model(x)), rel=1e-10, abs=1e-10)
    assert encoder.branch_value(point.code, x) == pytest.approx(point.value, rel=1e-10, abs=1e-10)
    assume(
        all(encoder.evaluate(x + h).code == point.code for h in np.r_[np.eye(3), -np.eye(3)] * 1e-5)
    )
    expected = differences(lambda at: float(model(at)), x)
    assert encoder.branch_gradient(point.code, x) == pytest.approx(expected, rel=1e-4, abs=1e-4)


@both
def test_ties_are_lazy_and_each_has_a_true_branch_gradient(kind):
    encoder, _ = encoded(kind, 200, ca.norm_1)
    codes = list(islice(encoder.active_codes(np.zeros(200)), 50))
    assert len(set(codes)) == 50
    assert set(np.abs(encoder.branch_gradient(codes[-1], np.zeros(200)))) == {1}


@both
def test_nested_ties_are_listed_once(kind):
    encoder, _ = encoded(kind, 3, lambda x: ca.mmax(ca.log(1 + ca.fabs(x))))
    assert len(list(encoder.active_codes(np.zeros(3)))) == 6
    assert len(list(encoder.active_codes([0.01, 0.0101, -1e-5], tol=1e-3))) == 2


@both
def test_the_far_side_of_a_jump_is_not_active(kind):
    encoder, _ = encoded(kind, 1, lambda x: ca.if_else(x > 0, x, 1 - x))
    assert slopes(encoder, [0]) == [(-1,)]


@both
def test_an_operator_on_parameters_is_no_kink(kind):
    x, p = kind.sym("x", 2), kind.sym("p", 2)
    f = ca.norm_1(ca.vertcat(x, p)) + ca.if_else(p[0] > 0, ca.fabs(x[0] - 1), ca.mmax(p) * x[1])
    encoder = bi.encode({"x": x, "p": p, "f": f}, p=[0, 0])
    assert kink_count(encoder, [1, 1]) == 2
    assert len(list(encoder.active_codes([1, 1]))) == 1


@both
@pytest.mark.parametrize(
    ("formula", "x", "gradient"),
    [
        (lambda x: ca.fmax(ca.sqrt(x), 1) + x, -1, 1),
        (lambda x: ca.if_else(x > 0, x * ca.log(x), 2 * x), -1, 2),
        (lambda x: ca.if_else(x > 30, x, ca.log(1 + ca.exp(x))), 1000, 1),
        (lambda x: ca.if_else(x < 1, 3 * x, 1 / x), 0, 3),
        (lambda x: ca.fabs(x) ** (x * x + 1), 0, 1),
        (lambda x: ca.norm_2(ca.vertcat(x, 2 * x)) ** 2, 0, 0),
    ],
)
def test_no_nan_leaks_into_a_gradient(kind, formula, x, gradient):
    encoder, _ = encoded(kind, 1, formula)
    assert encoder.branch_gradient(encoder.evaluate([x]).code, [x]) == pytest.approx([gradient])


@both
def test_a_branch_has_a_domain(kind):
    encoder, _ = encoded(kind, 1, lambda x: ca.if_else(x > 1, ca.log(x), x - 1))
    code = encoder.evaluate([2]).code
    assert encoder.is_defined(code, [0.5])
    assert not encoder.is_defined(code, [-1])


@both
@pytest.mark.parametrize("uses", [3, 300])
@pytest.mark.parametrize("wrap", ["calls", "map", "thread", "reduced", "mapaccum"])
def test_called_functions_give_one_operator_per_use(kind, uses, wrap):
    a, b = kind.sym("a"), kind.sym("b")
    inner = ca.Function("inner", [a, b], [ca.fabs(a / 2 - b)])
    formula = {
        "calls": lambda x: sum(inner(0.1, x[i]) for i in range(uses)),
        "map": lambda x: ca.sum2(inner.map(uses)(0.1, x.T)),
        "thread": lambda x: ca.sum2(inner.map(uses, "thread", 3)(0.1, x.T)),
        "reduced": lambda x: inner.map(uses, [True, False], [True])(0.1, x.T),
        "mapaccum": lambda x: ca.sum2(inner.mapaccum(uses)(0.1, x.T)),
    }[wrap]
    encoder, model = encoded(ca.MX, uses, formula)
    x = np.sin(np.arange(uses))
    assert kink_count(encoder, x) == uses
    assert encoder.evaluate(x).value == pytest.approx(float(model(x)))


@both
def test_an_opaque_call_keeps_the_kinks_around_it(kind):
    spline = ca.interpolant("s", "bspline", [np.arange(6.0)], np.sin(np.arange(6.0)))
    encoder, model = encoded(kind, 2, lambda x: ca.fabs(spline(ca.fabs(x[0])) - x[1]))
    x = np.array([-2.2, 3.0])
    assert encoder.hides_kinks
    assert kink_count(encoder, x) == 2
    gradient = encoder.branch_gradient(encoder.evaluate(x).code, x)
    assert gradient == pytest.approx(differences(lambda at: float(model(at)), x))


def test_sparse_and_matrix_operands():
    def formula(x):
        band = ca.diag(x) + ca.DM(ca.Sparsity.band(3, 1), 0.5)
        table = ca.fmin(ca.repmat(x, 1, 2), ca.DM([[1, 0], [0, 1], [2, -2]]))
        parts = [ca.fabs(band), ca.fmax(band, 0.2), band * (band > 0.1), ca.sqrt(ca.sum1(band**2))]
        return (
            sum(map(ca.sumsqr, parts)) + ca.mmax(table) + ca.mmax(-ca.diag(x * x)) + ca.norm_1(band)
        )

    for kind in (ca.SX, ca.MX):
        encoder, model = encoded(kind, 3, formula)
        x = np.array([0.4, -1.3, 0.7])
        point = encoder.evaluate(x)
        assert point.value == pytest.approx(float(model(x)))
        assert encoder.gradient(point) == pytest.approx(
            differences(lambda at, f=model: float(f(at)), x)
        )


def test_a_chain_ten_thousand_deep_needs_no_recursion():
    def chain(x):
        for _ in range(5000):
            x = ca.fabs(x - 1e-4)
        return x

    encoder, _ = encoded(ca.SX, 1, chain)
    assert encoder.evaluate([1.0]).value == pytest.approx(0.5)
    assert kink_count(encoder, [1.0]) == 5000


def test_a_foreign_code_is_refused():
    encoder, _ = encoded(ca.MX, 2, ca.norm_1)
    with pytest.raises(bi.ModelError, match="not one of this encoder's codes"):
        encoder.branch_value("left", [0, 0])


@both
@pytest.mark.parametrize(
    "formula",
    [
        lambda x: 2 * ca.norm_1(x) - ca.mmin(x**2) + ca.sumsqr(x),
        lambda x: x[0] * ca.fabs(x[1]) + ca.mmax(x),
        lambda x: ca.sum1(ca.exp(ca.fabs(x))),
        lambda x: ca.fabs(x[0] - ca.fabs(x[1])),
        lambda x: ca.norm_1(x) / (2 + x[0] ** 2),
    ],
)
def test_several_branches_at_once(kind, formula):
    encoder, _ = encoded(kind, 3, formula)
    points = [encoder.evaluate(x) for x in np.random.default_rng(0).normal(size=(12, 3))]
    codes = [point.code for point in points]
    expected = [encoder.branch_value(code, points[0].x) for code in codes]
    assert encoder.branch_values(codes, points[0]) == pytest.approx(expected)


@pytest.mark.parametrize(
    "formula",
    [
        lambda x: ca.norm_1(ca.vertcat(x, 3)) * x[0],
        lambda x: ca.sum1(ca.vec(ca.fmax(ca.diag(x), 0.5))),
        lambda x: (x * ca.DM([3, 5]))[x[0] < 0],
    ],
)
def test_entries_with_no_kink_keep_their_values(formula):
    encoder, model = encoded(ca.MX, 2, formula)
    for x in ([1, 2], [-1, 2]):
        assert encoder.branch_value(encoder.evaluate(x).code, x) == float(model(x))


@pytest.mark.parametrize("size", [3, 60])
def test_the_gradient_of_a_call_under_an_entrywise_choice(size):
    """CasADi 3.7's own reverse mode gets this wrong."""
    matrix, s, x = (
        np.random.default_rng(0).normal(size=(size, size)),
        ca.SX.sym("s", size),
        ca.MX.sym("x", size),
    )
    call, start = ca.Function("call", [s], [matrix @ s]), np.linspace(-1, 2, size)
    for model in (
        {"x": x, "f": ca.sum1(ca.fmax(call(x), 0))},
        lambda v: np.fmax(matrix @ v, 0).sum(),
    ):
        encoder = bi.encode(model, size)
        expected = (matrix @ start > 0) @ matrix
        assert encoder.gradient(encoder.evaluate(start)) == pytest.approx(expected)
