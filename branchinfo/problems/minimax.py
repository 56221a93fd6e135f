"""The 25 unconstrained minimax problems of Lukšan and Vlček, in their order.

L. Lukšan and J. Vlček, "Test problems for nonsmooth unconstrained and linearly constrained
optimization", report 798, Institute of Computer Science, Prague (2000), section 2.
"""

import casadi as ca
import numpy as np
from scipy.special import gammaln

from branchinfo.base.arrays import Array
from branchinfo.problems.problem_set import ProblemSet, greatest, greatest_size, penalised
from branchinfo.problems.tables import table

PROBLEMS = ProblemSet()
WONG_START = (2, 3, 5, 5, 1, 2, 7, 3, 6, 10, 2, 2, 6, 15, 1, 2, 1, 2, 1, 3)


@PROBLEMS.fixed([2, 2], 1.9522245)
def cb2(x: ca.MX) -> ca.MX:
    a, b = ca.vertsplit(x)
    return greatest(a**2 + b**4, (2 - a) ** 2 + (2 - b) ** 2, 2 * ca.exp(b - a))


@PROBLEMS.fixed([3, 1], 0.0)
def wf(x: ca.MX) -> ca.MX:
    a, b = ca.vertsplit(x)
    ratio = 10 * a / (a + 0.1)
    return ca.mmax(ca.vertcat(a + ratio, ratio - a, a - ratio) / 2 + b**2)


@PROBLEMS.fixed([1.41831, -4.79462], 0.0)
def spiral(x: ca.MX) -> ca.MX:
    r = ca.norm_2(x)
    return ca.mmax((x - r * ca.vertcat(ca.cos(r), ca.sin(r))) ** 2 + 0.005 * ca.sumsqr(x))


@PROBLEMS.fixed([1, 1, 1], 3.5997193)
def evd52(x: ca.MX) -> ca.MX:
    a, b, c = ca.vertsplit(x)
    return greatest(
        a**2 + b**2 + c**2 - 1,
        a**2 + b**2 + (c - 2) ** 2,
        a + b + c - 1,
        a + b - c + 1,
        2 * a**3 + 6 * b**2 + 2 * (5 * c - a + 1) ** 2,
        a**2 - 9 * c,
    )


@PROBLEMS.fixed([0] * 4, -44.0)
def rosen_suzuki(x: ca.MX) -> ca.MX:
    a, b, c, d = ca.vertsplit(x)
    return penalised(
        a**2 + b**2 + 2 * c**2 + d**2 - 5 * a - 5 * b - 21 * c + 7 * d,
        10,
        a**2 + b**2 + c**2 + d**2 + a - b + c - d - 8,
        a**2 + 2 * b**2 + c**2 + 2 * d**2 - a - d - 10,
        a**2 + b**2 + c**2 + 2 * a - b - d - 5,
    )


@PROBLEMS.fixed([0] * 4, -44.0)
def polak6(x: ca.MX) -> ca.MX:
    a = x[0] - (x[3] + 1) ** 4
    return rosen_suzuki(ca.vertcat(a, x[1] - a**4, x[2:]))


@PROBLEMS.fixed([1, 1, 1], 0.0042021427)
def pbc3(x: ca.MX) -> ca.MX:
    t = np.linspace(0, 10, 21)
    wave = np.exp(-2 * t) * (3 * np.sin(2 * t) + 11 * np.cos(2 * t))
    y = 0.15 * np.exp(-t) + np.exp(-5 * t) / 52 - wave / 65
    return greatest_size(x[2] / x[1] * ca.exp(-x[0] * t) * ca.sin(x[1] * t) - y)


@PROBLEMS.fixed([1, 1, 1], 0.050816327)
def bard(x: ca.MX) -> ca.MX:
    i, (y,) = np.arange(1.0, 16), table("bard")
    return greatest_size(x[0] + ca.DM(i) / (x[1] * (16 - i) + x[2] * np.minimum(i, 16 - i)) - y)


@PROBLEMS.fixed([0.25, 0.39, 0.415, 0.39], 0.0080843684)
def kowalik_osborne(x: ca.MX) -> ca.MX:
    u, y = map(ca.DM, table("kowalik_osborne"))
    return greatest_size(x[0] * (u**2 + x[1] * u) / (u**2 + x[2] * u + x[3]) - y)


@PROBLEMS.fixed([25, 5, -5, -1], 115.70644)
def davidon2(x: ca.MX) -> ca.MX:
    t = np.arange(1, 21) / 5
    first, second = x[0] + x[1] * t - np.exp(t), x[2] + x[3] * np.sin(t) - np.cos(t)
    return greatest_size(first**2 + second**2)


@PROBLEMS.fixed([1] * 4, 0.0026359735)
def oet5(x: ca.MX) -> ca.MX:
    t = np.linspace(0.25, 1, 21)
    return greatest_size(x[3] - (x[0] * t**2 + x[1] * t + x[2]) ** 2 - np.sqrt(t))


@PROBLEMS.fixed([1, 1, -3, -1], 0.0020160753)
def oet6(x: ca.MX) -> ca.MX:
    t = np.linspace(-0.5, 0.5, 21)
    return greatest_size(x[0] * ca.exp(x[2] * t) + x[1] * ca.exp(x[3] * t) - 1 / (1 + t))


@PROBLEMS.fixed([1, 1, 10, 1], 1.2041887e-7)
def gamma(x: ca.MX) -> ca.MX:
    (t,) = table("gamma")
    root = np.exp((gammaln(t + 1) + t) / (t + 0.5))
    base = (x[1] + t + 1 / (x[2] * t + x[3])) / root
    return greatest_size(x[0] * ca.fabs(base) ** ca.DM(t + 0.5) - 1)


@PROBLEMS.fixed([0.5, 0, 0, 0, 0], 1.2237125e-4)
def exp(x: ca.MX) -> ca.MX:
    t = np.linspace(-1, 1, 21)
    fraction = (x[0] + x[1] * t) / (1 + x[2] * t + x[3] * t**2 + x[4] * t**3)
    return greatest_size(fraction - np.exp(t))


@PROBLEMS.fixed([0, -1, 10, 1, 10], 0.022340496)
def pbc1(x: ca.MX) -> ca.MX:
    t = np.linspace(-1, 1, 30)
    y = np.hypot(8 * t - 1, 1) * np.arctan(8 * t) / (8 * t)
    return greatest_size((x[0] + x[1] * t + x[2] * t**2) / (1 + x[3] * t + x[4] * t**2) - y)


def response_errors(x: ca.MX) -> ca.MX:
    """The errors of a third-order model of a seventh-order system's impulse response."""
    t = np.linspace(0, 5, 51)
    y = np.exp(-t) / 2 - np.exp(-2 * t) + np.exp(-3 * t) / 2
    y += 1.5 * np.exp(-1.5 * t) * np.sin(7 * t) + np.exp(-2.5 * t) * np.sin(5 * t)
    return x[0] * ca.exp(-x[1] * t) * ca.cos(x[2] * t + x[3]) + x[4] * ca.exp(-x[5] * t) - y


@PROBLEMS.fixed([2, 2, 7, 0, -2, 1], 0.034904926)
def evd61(x: ca.MX) -> ca.MX:
    return greatest_size(response_errors(x))


@PROBLEMS.fixed([0.8, 1.5, 1.2, 3, 0.8, 6], 0.19729063)
def transformer(x: ca.MX) -> ca.MX:
    """The reflection of three sections of line. Voltage v and current w are complex."""
    (frequency,) = table("transformer")
    v_real, v_imag, w_real, w_imag = 10, 0, 1, 0
    for section in (4, 2, 0):
        angle, impedance = x[section] * (np.pi / 2 * frequency), x[section + 1]
        cos, sin = ca.cos(angle), ca.sin(angle)
        v_real, v_imag, w_real, w_imag = (
            cos * v_real - sin * impedance * w_imag,
            cos * v_imag + sin * impedance * w_real,
            cos * w_real - sin / impedance * v_imag,
            cos * w_imag + sin / impedance * v_real,
        )
    reflected = (v_real - w_real) ** 2 + (v_imag - w_imag) ** 2
    return ca.mmax(ca.sqrt(reflected / ((v_real + w_real) ** 2 + (v_imag + w_imag) ** 2)))


@PROBLEMS.fixed([0, 1, 0, -0.15, 0, -0.68, 0, -0.72, 0.37], 0.0061852848)
def filter_(x: ca.MX) -> ca.MX:
    low: Array = np.r_[np.linspace(0, 0.05, 6), np.linspace(0.07, 0.46, 14)]
    t = np.r_[low, 0.5, 1 - low[::-1]]
    cos, sin = np.cos(np.pi * t), np.sin(np.pi * t)
    a, b, c, d = (
        (x[k] + (1 + x[k + 1]) * cos) ** 2 + ((1 - x[k + 1]) * sin) ** 2 for k in (0, 2, 4, 6)
    )
    return greatest_size(x[8] * ca.sqrt(a / b) * ca.sqrt(c / d) - np.abs(1 - 2 * t))


@PROBLEMS.fixed([1, 2, 0, 4, 0, 1, 1], 680.63006)
def wong1(x: ca.MX) -> ca.MX:
    a, b, c, d, e, f, g = ca.vertsplit(x)
    objective = (a - 10) ** 2 + 5 * (b - 12) ** 2 + c**4 + 3 * (d - 11) ** 2 + 10 * e**6
    return penalised(
        objective + 7 * f**2 + g**4 - 4 * f * g - 10 * f - 8 * g,
        10,
        2 * a**2 + 3 * b**4 + c + 4 * d**2 + 5 * e - 127,
        7 * a + 3 * b + 10 * c**2 + d - e - 282,
        23 * a + b**2 + 6 * f**2 - 8 * g - 196,
        4 * a**2 + b**2 - 3 * a * b + 2 * c**2 + 5 * f - 11 * g,
    )


def wong_curved(x: ca.MX) -> tuple[ca.MX, list[ca.MX]]:
    """The objective and the nonlinear constraints of Wong 2 (n = 10) or Wong 3 (n = 20)."""
    a, b, c, d, e, f, _, _, i, j = ca.vertsplit(x[:10])
    objective = a**2 + b**2 + a * b - 14 * a - 16 * b + 45
    objective += ca.dot(
        ca.DM([1, 4, 1, 2, 5, 7, 2, 1]), (x[2:10] - [10, 5, 3, 1, 0, 11, 10, 7]) ** 2
    )
    constraints = [
        3 * (a - 2) ** 2 + 4 * (b - 3) ** 2 + 2 * c**2 - 7 * d - 120,
        5 * a**2 + 8 * b + (c - 6) ** 2 - 2 * d - 40,
        (a - 8) ** 2 / 2 + 2 * (b - 4) ** 2 + 3 * e**2 - f - 30,
        a**2 + 2 * (b - 2) ** 2 - 2 * a * b + 14 * e - 6 * f,
        6 * b - 3 * a + 12 * (i - 8) ** 2 - 7 * j,
    ]
    if x.numel() == 10:
        return objective, constraints
    weights, centres = [1, 10, 5, 4, 27, 0, 1, 13, 1, 1], [9, 1, 7, 14, 1, 0, 2, 2, 3, 0]
    k, m, n, o, p, q, r, s, t, u = ca.vertsplit(x[10:])
    return objective + ca.dot(ca.DM(weights), (x[10:] - centres) ** 2) + q**4 + 50, [
        *constraints,
        a**2 + 15 * k - 8 * m - 28,
        4 * a + 9 * b + 5 * n**2 - 9 * o - 87,
        3 * a + 4 * b + 3 * (n - 6) ** 2 - 14 * o - 10,
        14 * a**2 + 35 * p - 79 * q - 92,
        15 * b**2 + 11 * p - 61 * q - 54,
        5 * a**2 + 2 * b + 9 * r**4 - s - 68,
        a**2 - b + 19 * t - 20 * u + 19,
        7 * a**2 + 5 * b**2 + t**2 - 30 * u,
    ]


def wong_linear(n: int) -> tuple[Array, Array]:
    """A and b of their linear constraints A x <= b."""
    matrix, limits = np.zeros((4, 20)), np.array([105.0, 0, 12, 0])
    matrix[0, [0, 1, 6, 7]] = 4, 5, -3, 9
    matrix[1, [0, 1, 6, 7]] = 10, -8, -17, 2
    matrix[2, [0, 1, 8, 9]] = -8, 2, 5, -2
    matrix[3, [0, 1, 10, 11]] = 1, 1, 4, -21
    return (matrix, limits) if n == 20 else (matrix[:3, :10], limits[:3])


@PROBLEMS.fixed(WONG_START[:10], 24.306209)
def wong2(x: ca.MX) -> ca.MX:
    (objective, constraints), (matrix, limits) = wong_curved(x), wong_linear(x.numel())
    return penalised(objective, 10, *constraints, ca.DM(matrix) @ x - limits)


@PROBLEMS.fixed(WONG_START, 133.72828)
def wong3(x: ca.MX) -> ca.MX:
    return wong2(x)


@PROBLEMS.fixed([100] + [0.1] * 9, 54.59815)
def polak2(x: ca.MX) -> ca.MX:
    weights, shift = ca.DM([1e-8, 1, 1, 4, 1, 1, 1, 1, 1, 1]), 2 * np.eye(10)[1]
    return greatest(*(ca.exp(ca.dot(weights, (x + side * shift) ** 2)) for side in (1, -1)))


@PROBLEMS.fixed([1] * 11, 261.08258)
def polak3(x: ca.MX) -> ca.MX:
    j = np.arange(11.0)
    sums = (ca.dot(ca.DM(i + j), ca.exp((x - np.sin(i - 1 + 2 * j)) ** 2)) for i in range(1, 11))
    return greatest(*sums)


def watson_errors(x: ca.MX) -> ca.MX:
    """The errors of the polynomial p with coefficients x in p' = p^2 + 1, p(0) = 0."""
    powers = np.vander(np.arange(1, 30) / 29, x.numel(), increasing=True)
    slopes = ca.DM(powers[:, :-1] * np.arange(1, x.numel())) @ x[1:]
    return ca.vertcat(x[0], x[1] - x[0] ** 2 - 1, slopes - (ca.DM(powers) @ x) ** 2 - 1)


@PROBLEMS.fixed([0] * 20, 1.4743027e-8)
def watson(x: ca.MX) -> ca.MX:
    return greatest_size(watson_errors(x))


@PROBLEMS.fixed([1.3, 0.65, 0.65, 0.7, 0.6, 3, 5, 7, 2, 4.5, 5.5], 0.048027401)
def osborne2(x: ca.MX) -> ca.MX:
    t, (y,) = np.arange(65) / 10, table("osborne2")
    peaks = sum(x[k] * ca.exp(-x[k + 4] * (x[k + 7] - t) ** 2) for k in (1, 2, 3))
    return greatest_size(x[0] * ca.exp(-x[4] * t) + peaks - y)
