"""Models that tempt a solver into a false success, each with its right value."""

import casadi as ca
import highspy
import numpy as np
import pytest
from numpy.linalg import norm
from pytest import approx
from scipy import sparse, special
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint

import branchinfo as bi
from models import reaches

LIMIT, inf = {"maxiter": 500}, np.inf
EFFICIENCIES = {
    "max and min": lambda p: 0.9 * np.maximum(p, 0) + np.minimum(p, 0) / 0.9,
    "where": lambda p: np.where(p > 0, 0.9 * p, p / 0.9),
    "slope": lambda p: np.where(p > 0, 0.9, 1 / 0.9) * p,
}


def storage(price, stored):
    n = len(price)
    balance = {"type": "eq", "fun": lambda x: np.diff(x[n:], prepend=0) - stored(x[:n])}
    limits = {"bounds": [(-2, 2)] * n + [(0, 4)] * n, "constraints": balance}
    result = bi.minimize(lambda x: price @ x[:n], np.zeros(2 * n), **limits, options=LIMIT)
    assert bi.certify(lambda x: price @ x[:n], result.x, **limits).is_stationary
    return result


def storage_by_linprog(price):
    n, same = len(price), sparse.identity(len(price))
    balance = sparse.hstack([-0.9 * same, same / 0.9, same - sparse.eye(n, k=-1)])
    # SciPy 1.15 takes minutes to read HiGHS's answer to so long a program, so we ask HiGHS.
    highs, rows, zeros = highspy.Highs(), balance.tocsr(), np.zeros(n)
    highs.silent()
    highs.addVars(3 * n, np.zeros(3 * n), np.repeat([2.0, 2, 4], n))
    highs.changeColsCost(2 * n, np.arange(2 * n), np.r_[price, -price])
    highs.addRows(n, zeros, zeros, rows.nnz, rows.indptr, rows.indices, rows.data)
    highs.run()
    return highs.getObjectiveValue()


def test_two_operators_on_one_argument():
    reaches(storage(np.array([50, 50, 10, 50.0]), EFFICIENCIES["max and min"]), -61)


def test_a_linear_program_in_disguise():
    price = np.random.default_rng(2).integers(10, 60, 24).astype(float)
    reaches(storage(price, lambda p: np.maximum(0, p) + np.minimum(0, p)), -420)


@pytest.mark.parametrize(("hours", "spelling"), [(8760, "max and min"), (720, "where")])
def test_long_storage_reaches_its_linear_program_in_few_steps(hours, spelling):
    price = np.random.default_rng(0).integers(10, 60, hours).astype(float)
    result = storage(price, EFFICIENCIES[spelling])
    reaches(result, storage_by_linprog(price))
    assert result.proven
    assert result.nit < 100


def test_many_switches_that_are_no_hinges_are_searched_but_not_proven():
    price = np.random.default_rng(0).integers(10, 60, 96).astype(float)
    result = storage(price, EFFICIENCIES["slope"])
    reaches(result, storage_by_linprog(price))
    assert not result.proven
    assert "search" in result.message


@pytest.mark.parametrize("start", [[1000, 0], [-1e5, 3], [0, 1e4], [7e3, -2e3]])
def test_an_equality_as_two_inequalities(start):
    pair = [LinearConstraint([[1, 1]], -inf, 1), LinearConstraint([[1, 1]], 1, inf)]
    reaches(bi.minimize(lambda x: (x**4).sum() + abs(x[0]), start, constraints=pair), 0.5431068)


@pytest.mark.parametrize("loss", [lambda r: special.huber(1, r), np.abs, np.square])
def test_a_cubic_in_calendar_years(loss):
    t = np.arange(2000.0, 2005)
    result = bi.minimize(lambda w: loss(np.vander(t, 4) @ w - (t - 2002) ** 3).sum(), np.zeros(4))
    assert result.fun < 1e-3  # An exact fit exists, and this allows for rounding.


def test_nearly_parallel_columns_among_many():
    rng, years = np.random.default_rng(0), np.linspace(1990, 2020, 300)
    others, data = rng.normal(size=(300, 60)), rng.normal(size=300) + ((years - 2005) / 9) ** 3
    raw, centred = np.c_[others, np.vander(years, 4)], np.c_[others, np.vander(years - 2005, 4)]
    least = np.linalg.lstsq(centred, data, rcond=None)[1][0]
    reaches(bi.minimize(lambda w: ((raw @ w - data) ** 2).sum(), np.zeros(64)), least)


def test_a_switch_in_a_curved_constraint():
    unit, cost = np.array([1, 1e-3, 10, 1, 1, 1]), np.array([3.71, -10.41, -9.9, 8.7, -5.12, 1.96])
    P = np.array([[1, 0, -2, 0, -2, -2], [-1, -1, 1, 2, -1, 1]]) / unit
    Q = (
        np.array(
            [
                [-8, 19, 1, -5, 3, 4],
                [-8, 5, -1, 18, -27, -8],
                [-6, -9, 5, -9, 4, -4],
                [2, 2, 7, 5, -1, 14],
                [15, -21, 5, 0, 4, 18],
                [-11, -7, 9, 4, 3, 1],
            ]
        )
        / 10
    )
    A = (
        np.array(
            [
                [2, 66, 130, 46, 9, 29],
                [-5, 153, -118, 33, -54, 27],
                [-169, -16, 23, -67, 17, -26],
                [46, -135, -67, -9, -192, -8],
                [-18, 85, 98, 143, -222, -89],
            ]
        )
        / 100
    )

    def hinges(x):
        r = A @ (x / unit) - [-0.5, -2.22, -6.53, 6.7, 1.98]
        return np.where(r >= 0, r + r**2, 0).sum()

    def objective(x):
        return cost @ (x / unit) + 4.8 * np.linalg.norm(np.maximum(P @ x - [1, -7.2], 0))

    rows = [
        NonlinearConstraint(
            lambda x: np.abs(Q @ (x / unit) - [-5.5, 2.7, -5, 2.9, 9.2, -1.4]).sum() ** 2,
            -inf,
            28.8,
        ),
        NonlinearConstraint(lambda x: abs(-x[0] + x[4] + 2 * x[5] - 0.2), -inf, 0.6),
        NonlinearConstraint(hinges, -inf, 9.9),
    ]
    bounds = (
        np.c_[[1.31, -1.6, -inf, 0.17, -inf, -inf], [inf, -0.4, inf, inf, -0.3, inf]]
        * unit[:, None]
    )
    reaches(bi.minimize(objective, np.zeros(6), bounds=bounds, constraints=rows), 92.638306)


def test_a_vehicle_with_a_power_limit():
    opti, n = ca.Opti(), 50
    x, v, u, T = opti.variable(n + 1), opti.variable(n + 1), opti.variable(n), opti.variable()
    h = T / n
    opti.subject_to([ca.diff(x) == h * v[:-1], ca.diff(v) == h * (u - 0.001 * v[:-1] ** 2)])
    opti.subject_to([opti.bounded(-3, u, 1), v >= 0, T >= 1])
    opti.subject_to([u <= ca.if_else(v[:-1] <= 7, 1, 7 / v[:-1]), v <= 40 / 3.6])
    opti.subject_to([x[0] == 0, x[n] == 1000, v[0] == 0, v[n] == 0])
    opti.minimize(T)
    for variable, start in ((T, 150), (v, 5), (x, np.linspace(0, 1000, n + 1))):
        opti.set_initial(variable, start)
    reaches(bi.minimize(opti, options=LIMIT), 97.656362)


def test_a_norm_at_zero_in_an_equality():
    opti, n, h = ca.Opti(), 3, 2 / 3
    X, a, b = opti.variable(2, n + 1), opti.variable(n), opti.variable(n)
    opti.subject_to([X[:, 0] == 0, X[:, n] == [1, 0]])
    for k in range(n):
        opti.subject_to(X[:, k + 1] == X[:, k] + h * ca.vertcat(X[1, k], a[k] - b[k]))
        opti.subject_to(ca.sqrt(a[k] ** 2 + b[k] ** 2) - a[k] - b[k] == 0)
    opti.minimize(h * ca.sum1(a + b) + 0.1 * h * (ca.sumsqr(a) + ca.sumsqr(b)))
    reaches(bi.minimize(opti), 1.66875)


@pytest.mark.parametrize("seed", range(4))
def test_a_saddle_on_a_kink(seed):
    def loss(w):
        return (w[1] * np.maximum(w[0], 0) - 1) ** 2

    reaches(bi.minimize(loss, [0, 0], options={"seed": seed}), 0)


N = 200
W, C = np.linspace(1, 2, N), np.cos(np.arange(N))
APART = {"type": "eq", "fun": lambda x: np.minimum(x[:N], x[N:])}
MANY_TIES = {
    "concave": (lambda x: (x**2 - W * np.abs(x)).sum(), N, (), -(W @ W) / 4),
    "concave and coupled": (lambda x: x @ x - np.abs(np.diff(x)).sum(), N, (), None),
    "shared": (lambda x: (3 * np.maximum(x, 0) - np.abs(x) - x + (x - C) ** 2).sum(), N, (), None),
    "complementary": (lambda x: ((x - np.r_[W, W[::-1]]) ** 2).sum(), 2 * N, APART, None),
    "concave norms": (lambda x: x @ x - np.hypot(x[:N], x[N:]).sum(), 2 * N, (), -N / 4),
    "a concave range": (lambda x: x @ x - np.ptp(x), N, (), -0.5),
    "saddles": (lambda x: ((x[:N] * np.maximum(0, x[N:]) - 1) ** 2).sum(), 2 * N, (), 0),
}


@pytest.mark.parametrize("name", MANY_TIES)
def test_hundreds_of_ties_take_tens_of_iterations(name):
    objective, n, constraints, least = MANY_TIES[name]
    result = bi.minimize(objective, np.zeros(n), constraints=constraints)
    assert result.proven
    assert result.nit < 90
    assert bi.certify(objective, result.x, constraints=constraints).proven
    assert (
        result.fun < objective(np.zeros(n))
        if least is None
        else result.fun == approx(least, abs=1e-8)
    )


@pytest.mark.parametrize(
    ("objective", "x0", "bounds", "least"),
    [
        (lambda x: (x * np.log(x)).sum(), [1e-12] * 3, Bounds(1e-14, 5), -3 / np.e),
        (lambda x: (x - np.sqrt(x)).sum(), [0, 0], Bounds(0, 5), -0.5),
        (lambda x: (x**3).sum(), [0, 0, 0], Bounds(-1, 1), -3),
        (lambda x: (np.prod(x) - 1) ** 2, [0, 0, 0], None, 0),
        (lambda x: np.where(x[0] > 0, abs(x[0]), 0) + x[0] / 2, [0], Bounds(-1, 1), -0.5),
    ],
)
def test_a_start_that_only_looks_stationary(objective, x0, bounds, least):
    assert not bi.certify(objective, x0, bounds=bounds).is_stationary
    reaches(bi.minimize(objective, x0, bounds=bounds), least)


@pytest.mark.parametrize("method", ["auto", "branch-sqp"])
def test_infeasible_needs_a_stationary_violation(method):
    """At the start, the violation is level to first order in one case, and concave in the other."""
    for rows in (lambda x: x[0] * x[1] - 1, lambda x: np.abs(x).sum() - 1):
        found = bi.minimize(
            lambda x: x @ x, [0, 0], method=method, constraints={"type": "eq", "fun": rows}
        )
        assert found.proven
        assert found.maxcv <= 1e-6


def test_a_small_but_true_infeasibility_is_told_from_none():
    rows = [LinearConstraint([[1, 1]], -inf, 1), LinearConstraint([[1, 1]], 1.0001, inf)]
    result = bi.minimize(lambda x: np.abs(x).sum(), [5, 5], constraints=rows)
    assert result.status == bi.Status.INFEASIBLE
    assert not result.proven
    assert result.stages[-1].method == "restoration"
    assert np.sign(result.lam_g).tolist() == [1, -1]


@pytest.mark.parametrize("shift", [0, 1e3, 1e6])
def test_norms_of_kinks_far_from_the_origin(shift):
    A = np.array([[729, -1133, 1143], [-610, -1118, -1257], [1626, 681, -254], [803, -1079, -863]])
    A, b = np.r_[A, [[495, -810, -1204]]] / 1000, [3.073, -1.454, 0.296, 1.185, -0.175]

    def objective(x):
        z = x - shift
        return norm(np.maximum(A @ z - b, 0)) + 0.482 * norm(z[:2]) + z @ [0.0515, 0.556, -0.02] + 1

    ball = NonlinearConstraint(lambda x: norm(x[1:] - shift) + abs(x[0] - shift), -inf, 1)
    start = shift + np.array([-0.003, -0.872, -1.448])
    reaches(bi.minimize(objective, start, constraints=ball), 1.1744966)


@pytest.mark.parametrize(
    ("objective", "n", "least"),
    [
        (lambda x: norm(x * [1, 3, 3, 3]) - 1.5 * norm(x) + x @ x, 4, -1 / 16),
        (lambda x: x[0] ** 3 + x[1] ** 2, 2, -1),
        (lambda x: x[1] ** 2 - x[0] ** 4, 2, -1),
        (lambda x: abs(x[0]) + np.prod(x[1:]), 7, -1),
    ],
)
def test_a_descent_that_no_slope_and_no_curvature_shows(objective, n, least):
    reaches(bi.minimize(objective, np.zeros(n), bounds=Bounds(-1, 1)), least)


def test_a_volume_is_feasible_though_its_violation_is_flat_at_the_start():
    volume = NonlinearConstraint(lambda x: x.prod(), 1, inf)
    reaches(bi.minimize(lambda x: x.sum(), np.zeros(4), bounds=Bounds(0), constraints=volume), 4)


def test_a_saddle_is_left_without_second_derivatives():
    options = {"hessian": "bfgs"}
    reaches(bi.minimize(lambda x: (x[0] * x[1] - 1) ** 2 + abs(x[2]), [0] * 3, options=options), 0)


@pytest.mark.parametrize("steepness", [1e3, 1e7])
def test_a_steep_hidden_kink_hides_no_other_slope(steepness):
    table, x = ca.interpolant("table", "linear", [[-1, 0, 1]], [1, 0, 1]), ca.MX.sym("x", 2)
    model = {"x": x, "f": steepness * table(x[0]) + (x[1] - 2) ** 2 + 1}
    reaches(bi.minimize(model, [0, 0], options=LIMIT), 1)


def test_a_steep_hand_written_kink_hides_no_other_slope():
    class Planes(bi.Encoder):
        slopes = np.array([[1e6, -1e-6], [-1e6, -1e-6]])

        def evaluate(self, x):
            return bi.Point(x, (self.slopes @ x).max() + 2, int((self.slopes @ x).argmax()))

        def branch_value(self, code, x):
            return self.slopes[code] @ x + 2

        def branch_gradient(self, code, x):
            return self.slopes[code]

    reaches(bi.minimize(Planes(), [0, 0], bounds=[(-1, 1), (0, 1e6)]), 1)


@pytest.mark.parametrize("start", [[1, 0], [0, 0]])
def test_the_root_of_a_quadratic_form_is_a_hidden_kink(start):
    Q = np.array([[2, 1], [1, 2.0]])
    result = bi.minimize(lambda x: np.sqrt(x @ Q @ x) - x.sum() + x @ x, start)
    reaches(result, 0)
    assert not result.proven


def exponentials(z):
    return (np.exp(z) + abs(z) - (2 + C[:9]) * z).sum()


@pytest.mark.parametrize(
    ("objective", "start", "limits"),
    [
        (
            lambda x: exponentials(x * 10 ** np.linspace(-4, 4, 9)),
            [0] * 9,
            {},
        ),
        (lambda x: np.where(x[0] * x[1] > 0, -1, 0) + abs(x).sum(), [0, 0], {}),
        (
            lambda x: 1e12 * x[0] + abs(x[1] - 1) + x[2] ** 2,
            [0, 0, 1],
            {"bounds": Bounds([0, -5, -5], 9), "constraints": LinearConstraint([1, 1, 1], -inf, 3)},
        ),
    ],
)
def test_a_fresh_certificate_agrees_with_a_success(objective, start, limits):
    result = bi.minimize(objective, start, **limits)
    assert result.success
    assert bi.certify(objective, result.x, **limits).is_stationary
