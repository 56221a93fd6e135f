"""The 15 linearly constrained minimax problems of Lukšan and Vlček, in their order.

L. Lukšan and J. Vlček, "Test problems for nonsmooth unconstrained and linearly constrained
optimization", report 798, Institute of Computer Science, Prague (2000), section 4.
"""

from math import inf
from typing import Any

import casadi as ca
import numpy as np
from scipy.optimize import Bounds, LinearConstraint

from branchinfo.problems.minimax import WONG_START, wong_curved, wong_linear
from branchinfo.problems.problem_set import ProblemSet, greatest, greatest_size, penalised
from branchinfo.problems.tables import table

PROBLEMS = ProblemSet()


def _rows(n: int, *rows: dict[int, float], lower: Any = -inf, upper: Any = inf) -> LinearConstraint:
    """Constraints whose rows are given by their nonzero entries."""
    matrix = [[row.get(column, 0.0) for column in range(n)] for row in rows]
    return LinearConstraint(matrix, lower, upper)


@PROBLEMS.fixed([1, 2], -0.38965952, constraints=LinearConstraint([[1, 1]], 0.5))
def mad1(x: ca.MX) -> ca.MX:
    a, b = ca.vertsplit(x)
    return greatest(a**2 + b**2 + a * b - 1, ca.sin(a), -ca.cos(b))


@PROBLEMS.fixed([-2, -1], -0.33035714, constraints=LinearConstraint([[-3, -1]], 2.5))
def mad2(x: ca.MX) -> ca.MX:
    return mad1(x)


_POSITIVE = Bounds([-inf, 0.01], inf)


@PROBLEMS.fixed(
    [-1, 0.01], -0.44891079, bounds=_POSITIVE, constraints=LinearConstraint([[0.05, -1]], -0.5)
)
def mad4(x: ca.MX) -> ca.MX:
    a, b = ca.vertsplit(x)
    return greatest(-ca.exp(a - b), ca.sinh(a - 1) - 1, -ca.log(b) - 1)


@PROBLEMS.fixed(
    [-1, 3], -0.42928061, bounds=_POSITIVE, constraints=LinearConstraint([[-0.9, 1]], 1)
)
def mad5(x: ca.MX) -> ca.MX:
    return mad4(x)


_ANGLES = 2 * np.pi * np.arange(5) / 5


@PROBLEMS.fixed(
    [-1, 0, 0, -1, 1, 1],
    -1.8596187,
    constraints=LinearConstraint(np.kron(np.eye(3), np.c_[np.sin(_ANGLES), np.cos(_ANGLES)]), ub=1),
)
def pentagon(x: ca.MX) -> ca.MX:
    p, q, r = ca.vertsplit(x, 2)
    return greatest(-ca.norm_2(p - q), -ca.norm_2(q - r), -ca.norm_2(r - p))


@PROBLEMS.fixed(
    np.arange(1, 8) / 2,
    0.10183089,
    bounds=Bounds([0.4, *[-inf] * 5, 3.5], [*[inf] * 6, 3.5]),
    constraints=[
        LinearConstraint(np.diff(np.eye(7), axis=0), 0.4),
        _rows(7, {3: -1, 5: 1}, lower=1, upper=1),
    ],
)
def mad6(x: ca.MX) -> ca.MX:
    phases = 2 * np.pi * np.sin(np.radians(np.linspace(9, 90, 163)))
    return greatest_size((1 + 2 * ca.sum2(ca.cos(ca.DM(phases) @ x.T))) / 15)


@PROBLEMS.fixed(
    [0.125] * 8, 0.0, bounds=Bounds(1e-8, inf), constraints=LinearConstraint([[1] * 8], 1, 1)
)
def equil(x: ca.MX) -> ca.MX:
    """The greatest excess demand for eight goods among five traders, at the prices x."""
    excess = 0
    for row in table("equil"):
        taste, wealth, elasticity = ca.DM(row[:8]), ca.DM(row[8:16]), row[16]
        share = ca.dot(wealth, x) / ca.dot(taste, x ** (1 - elasticity))
        excess += share * taste / x**elasticity - wealth
    return greatest(excess)


def _wong_constraints(n: int) -> LinearConstraint:
    matrix, limits = wong_linear(n)
    return LinearConstraint(matrix, ub=limits)


@PROBLEMS.fixed(WONG_START[:10], 24.306209, constraints=_wong_constraints(10))
def wong2_constrained(x: ca.MX) -> ca.MX:
    objective, constraints = wong_curved(x)
    return penalised(objective, 10, *constraints)


@PROBLEMS.fixed(WONG_START, 133.72828, constraints=_wong_constraints(20))
def wong3_constrained(x: ca.MX) -> ca.MX:
    return wong2_constrained(x)


@PROBLEMS.fixed([100] * 20, 0.50694799, bounds=Bounds([0.5] * 10 + [-inf] * 10, inf))
def mad8(x: ca.MX) -> ca.MX:
    own = ca.vertcat(x[:-1] * (2 * x[:-1] - 1), x[1:] * (x[1:] - 1))
    return greatest_size(own + ca.sum1(x) - 1)


@PROBLEMS.fixed(
    [0.0398, 0.968e-4, 0.103e-3, 0.0389, 1.01, 0.968, 1.03, 0.988, -11.6],
    2.7608127e-4,
    bounds=Bounds([0] * 8 + [-inf], inf),
    constraints=_rows(9, *({k: 1e4, k + 4: -1} for k in range(4)), lower=0),
)
def bp_filter(x: ca.MX) -> ca.MX:
    def damping(frequencies: Any) -> ca.MX:
        square = ca.DM(np.square(frequencies))
        factors = ((x[k + 4] ** 2 - square) ** 2 + square * x[k] ** 2 for k in range(4))
        return sum(map(ca.log, factors)) / 2 - 2 * ca.log(square) - x[8]

    passed, stopped = np.linspace(0.987423, 1.012577, 61), [0.96732, 1.03268]
    return greatest_size(damping(passed), damping(stopped) + 3.0164)


@PROBLEMS.fixed(
    [1745, 12000, 110, 3048, 1974, 89.2, 92.8, 8, 3.6, 145],
    -1768.807,
    bounds=Bounds(
        [*[1e-5] * 5, 85, 90, 3, 1.2, 140], [2000, 16000, 120, 5000, 2000, 93, 95, 12, 4, 160]
    ),
    constraints=[
        _rows(10, {8: 0.9, 9: 0.222}, {6: 3, 9: -1 / 0.99}, upper=[35.82, 133]),
        _rows(10, {8: 1 / 0.9, 9: 0.222}, {6: 3, 9: -0.99}, lower=[35.82, 133]),
        _rows(10, {0: -1, 3: 1.22, 4: -1}, lower=0, upper=0),
    ],
)
def hs114(x: ca.MX) -> ca.MX:
    a, b, c, d, e, f, g, h, i, _ = ca.vertsplit(x)
    made = a * (1.12 + 0.13167 * h - 0.00667 * h**2)
    octane = 57.425 + 1.098 * h - 0.038 * h**2 + 0.325 * f
    balances = ca.vertcat(98000 * c / (d * i + 1000 * c) - f, (b + e) / a - h)
    return penalised(
        5.04 * a + 0.035 * b + 10 * c + 3.36 * e - 0.063 * d * g,
        500,
        *(made - d / 0.99, 0.99 * d - made, octane - g / 0.99, 0.99 * g - octane),
        *(balances, -balances),
    )


@PROBLEMS.fixed(
    [1745, 110, 3048, 89, 92, 8, 145],
    1227.2261,
    bounds=Bounds([1, 1, 1, 85, 90, 3, 145], [2000, 120, 5000, 93, 95, 12, 162]),
    constraints=_rows(7, {4: 0.022556, 6: -0.007595}, {0: -0.0005, 2: 0.00061}, upper=1),
)
def dembo3(x: ca.MX) -> ca.MX:
    a, b, c, d, e, f, g = ca.vertsplit(x)
    ratios = ca.vertcat(
        0.0059553571 * f**2 + 0.88392857 * c / a - 0.1175625 * f,
        (1.1088 + 0.1303533 * f - 0.0066033 * f**2) * a / c,
        0.00066173269 * f**2 + 0.017239878 * e - 0.0056595559 * d - 0.019120592 * f,
        (56.85075 + 1.08702 * f + 0.32175 * d - 0.03762 * f**2) / e,
        0.006198 * g + (2462.3121 / d - 25.125634) * b / c,
        (161.18996 + (5000 - 489510 / d) * b / c) / g,
        (44.333333 + 0.33 * g) / e,
        0.819672 * (a + 1) / c,
        (24500 / d - 250) * b / c,
        (0.010204082 + 1.2244898e-5 * c / b) * d,
        6.25e-5 * a * (f + 1) - 7.625e-5 * c,
        (1.22 * c + 1) / a - f,
    )
    cost = 1.715 * a + 0.035 * a * f + 4.0565 * c + 10 * b + 3000 - 0.063 * c * e
    return penalised(cost, 1e5, ratios - 1)


@PROBLEMS.fixed(
    [5000, 5000, 5000, 200, 350, 150, 225, 425],
    7049.248,
    bounds=Bounds([100, 1000, 1000, *[10] * 5], [1e4] * 3 + [1000] * 5),
    constraints=_rows(
        8, {3: 0.0025, 5: 0.0025}, {3: -0.0025, 4: 0.0025, 6: 0.0025}, {4: -0.01, 7: 0.01}, upper=1
    ),
)
def dembo5(x: ca.MX) -> ca.MX:
    a, b, c, d, e, f, g, h = ca.vertsplit(x)
    ratios = ca.vertcat(
        ((833.33252 * d - 83333.333) / a + 100) / f,
        (1250 * (e - d) / b + d) / g,
        ((1.25e6 - 2500 * e) / c + e) / h,
    )
    return penalised(a + b + c, 1e5, ratios - 1)


@PROBLEMS.fixed(
    [0.8, 0.83, 0.85, 0.87, 0.9, 0.1, 0.12, 0.19, 0.25, 0.29, 512, 13.1, 71.8, 640, 650, 5.7],
    174.78699,
    bounds=Bounds(
        [*[0.1] * 4, 0.9, 1e-4, *[0.1] * 4, 1, 1e-6, 1, 500, 500, 1e-6],
        [*[0.9] * 4, 1, 0.1, *[0.9] * 4, 1e4, 5000, 5000, 1e4, 1e4, 5000],
    ),
    constraints=_rows(16, {10: 0.002, 11: -0.002}, upper=1),
)
def dembo7(x: ca.MX) -> ca.MX:
    a, b, c, d, e, f, g, h, i, j, k, m, n, o, p, q = ca.vertsplit(x)
    ratios = ca.vertcat(
        x[:5] * (0.975 + (0.03475 - 0.00975 * x[:5]) / x[5:10]),
        (f + (a - f) * m / k) / g,
        (g + (g - a) * m / 500 + (b - h) * n / 500) / h,
        h + i + (h - b) * n / 500 + (c - i) * o / 500,
        (i + ((d - h) * p + 500 * (j - i)) / o) / c,
        (j + ((e - d) * q + 500 * (d - j)) / p) / d,
        (0.9 + (d - e) * q / 500) / d,
        *(m / k, x[:4] / x[1:5], h / i, i / j),
    )
    return penalised(ca.dot(1.262626 - 1.23106 * x[:5], x[11:]), 2000, ratios - 1)
