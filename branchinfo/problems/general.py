"""The 25 general unconstrained problems of Lukšan and Vlček, in their order.

L. Lukšan and J. Vlček, "Test problems for nonsmooth unconstrained and linearly constrained
optimization", report 798, Institute of Computer Science, Prague (2000), section 3. A name that
another set has too ends in `_general`.
"""

import math
from itertools import pairwise

import casadi as ca
import numpy as np
from scipy.linalg import hilbert

from branchinfo.base.arrays import Array
from branchinfo.problems import minimax, standard
from branchinfo.problems.problem_set import ProblemSet, greatest, greatest_size, penalised
from branchinfo.problems.tables import table

PROBLEMS = ProblemSet()
_MAXQ_START = np.r_[1:11, -11:-21:-1]


@PROBLEMS.fixed([-1.2, 1], 0.0)
def rosenbrock(x: ca.MX) -> ca.MX:
    return ca.sum1(100 * (x[1:] - x[:-1] ** 2) ** 2) + (1 - x[0]) ** 2


@PROBLEMS.fixed([-1.5, 2], 0.0)
def crescent(x: ca.MX) -> ca.MX:
    return standard.chained_crescent_1(x)


@PROBLEMS.fixed([1, -0.1], 1.9522245)
def cb2_general(x: ca.MX) -> ca.MX:
    return minimax.cb2(x)


@PROBLEMS.fixed([2, 2], 2.0)
def cb3(x: ca.MX) -> ca.MX:
    return standard.chained_cb3_2(x)


@PROBLEMS.fixed([1, 1], -3.0)
def dem(x: ca.MX) -> ca.MX:
    a, b = ca.vertsplit(x)
    return greatest(5 * a + b, b - 5 * a, a**2 + b**2 + 4 * b)


@PROBLEMS.fixed([-1, 5], 7.2)
def ql(x: ca.MX) -> ca.MX:
    a, b = ca.vertsplit(x)
    return penalised(a**2 + b**2, 10, 4 - 4 * a - b, 6 - a - 2 * b)


@PROBLEMS.fixed([-0.5, -0.5], -math.sqrt(2))
def lq(x: ca.MX) -> ca.MX:
    return standard.chained_lq(x)


@PROBLEMS.fixed([0.8, 0.6], -1.0)
def mifflin1(x: ca.MX) -> ca.MX:
    return 20 * ca.fmax(ca.sumsqr(x) - 1, 0) - x[0]


@PROBLEMS.fixed([-1, -1], -1.0)
def mifflin2(x: ca.MX) -> ca.MX:
    return standard.chained_mifflin2(x)


@PROBLEMS.fixed([3, 2], -8.0)
def wolfe(x: ca.MX) -> ca.MX:
    a, size = x[0], ca.fabs(x[1])
    wedge = 9 * a + 16 * size - ca.if_else(a > 0, 0, a**9)
    return ca.if_else(a > size, 5 * ca.sqrt(9 * a**2 + 16 * x[1] ** 2), wedge)


@PROBLEMS.fixed([0] * 4, -44.0)
def rosen_suzuki_general(x: ca.MX) -> ca.MX:
    return minimax.rosen_suzuki(x)


@PROBLEMS.fixed([0, 0, 0, 0, 1], 22.600162)
def shor(x: ca.MX) -> ca.MX:
    return greatest(*(row[5] * ca.sumsqr(x - row[:5]) for row in table("shor")))


def _colville() -> tuple[ca.DM, ...]:
    """A, b, C, d and e of min e'x + x'C x + d'x^3 subject to A x >= b."""
    rows, costs = table("colville_constraints"), table("colville_costs")
    return tuple(map(ca.DM, (rows[:, :5], rows[:, 5], costs[:5], costs[5], costs[6])))


@PROBLEMS.fixed([0, 0, 0, 0, 1], -32.348679)
def colville1(x: ca.MX) -> ca.MX:
    a, b, c, d, e = _colville()
    return ca.dot(e + c @ x + d * x**2, x) + 50 * greatest(0, b - a @ x)


@PROBLEMS.fixed([-2, 1.5, 2, -1, -1], -2.9197004)
def hs78(x: ca.MX) -> ca.MX:
    """The value is that of a local minimum: far away the function is unbounded below."""
    a, b, c, d, e = ca.vertsplit(x)
    errors = ca.vertcat(ca.sumsqr(x) - 10, b * c - 5 * d * e, a**3 + b**3 + 1)
    return a * b * c * d * e + 10 * ca.sum1(ca.fabs(errors))


@PROBLEMS.fixed([2, 2, 7, 0, -2, 1], 0.5598131)
def el_attar(x: ca.MX) -> ca.MX:
    return ca.sum1(ca.fabs(minimax.response_errors(x)))


@PROBLEMS.fixed([1] * 10, -0.8414083)
def maxquad(x: ca.MX) -> ca.MX:
    i, arms = np.arange(1.0, 11), []
    for k in range(1, 6):
        upper = np.triu(np.exp(i[:, None] / i) * np.cos(i[:, None] * i) * np.sin(k), 1)
        matrix = upper + upper.T
        matrix += np.diag(i / 10 * abs(np.sin(k)) + np.abs(matrix).sum(axis=1))
        arms.append(ca.dot(ca.DM(matrix) @ x - np.exp(i / k) * np.sin(i * k), x))
    return greatest(*arms)


@PROBLEMS.fixed([-0.1] * 10, 9.7857721)
def gill(x: ca.MX) -> ca.MX:
    return greatest(
        ca.sumsqr(x - 1) + 1e-3 * (ca.sumsqr(x) - 0.25) ** 2,
        ca.sumsqr(minimax.watson_errors(x)),
        100 * ca.sumsqr(x[1:] - x[:-1] ** 2) + ca.sumsqr(1 - x[1:]),
    )


def _steiner_start() -> Array:
    """Each junction is the mean of the one before it and of its two nearest sites."""
    sites = np.vstack([table("steiner2")[:, :2], [5.5, -1]])
    junctions = [np.zeros(2)]
    for own, following in pairwise(sites):
        junctions.append((junctions[-1] + own + following) / 3)
    return np.array(junctions[1:]).ravel("F")


@PROBLEMS.fixed(_steiner_start(), 16.703838)
def steiner2(x: ca.MX) -> ca.MX:
    path = [ca.DM([0, 0]), *(x[[k, k + 6]] for k in range(6)), ca.DM([5.5, -1])]
    length = ca.norm_2(path[1])
    for k, (east, north, to_site, to_next) in enumerate(table("steiner2"), 1):
        length += to_site * ca.norm_2(path[k] - ca.DM([east, north]))
        length += to_next * ca.norm_2(path[k] - path[k + 1])
    return length


@PROBLEMS.fixed(_MAXQ_START, 0.0)
def maxq_general(x: ca.MX) -> ca.MX:
    return standard.maxq(x)


@PROBLEMS.fixed(_MAXQ_START, 0.0)
def maxl(x: ca.MX) -> ca.MX:
    return greatest_size(x)


@PROBLEMS.fixed([0] * 48, -638565.0)
def tr48(x: ca.MX) -> ca.MX:
    """The dual of a transportation problem between 48 cities."""
    costs, (demands, supplies) = np.zeros((48, 48)), table("tr48_amounts")
    costs[np.triu_indices(48, 1)] = table("tr48_costs")[0]
    costs += costs.T + 1e5 * np.eye(48)
    prices = ca.vertcat(*(ca.mmax(x - column) for column in costs))
    return ca.dot(ca.DM(demands), prices) - ca.dot(ca.DM(supplies), x)


@PROBLEMS.fixed(np.linspace(-24.5, 24.5, 50), 0.0)
def goffin(x: ca.MX) -> ca.MX:
    return 50 * ca.mmax(x) - ca.sum1(x)


@PROBLEMS.fixed([1] * 50, 0.0)
def mxhilb_general(x: ca.MX) -> ca.MX:
    return standard.mxhilb(x)


@PROBLEMS.fixed([1] * 50, 0.0)
def l1hilb(x: ca.MX) -> ca.MX:
    return ca.sum1(ca.fabs(ca.DM(hilbert(x.numel())) @ x))


@PROBLEMS.fixed([1e-4] * 11 + [60] + [1e-4] * 3, 32.348679)
def shell_dual(x: ca.MX) -> ca.MX:
    (a, b, c, d, e), y, z = _colville(), x[:5], x[5:]
    objective = 2 * ca.fabs(ca.dot(d, y**3)) + ca.dot(c @ y, y) - ca.dot(b, z)
    violations = ca.vertcat(a.T @ z - 2 * c @ y - 3 * d * y**2 - e, -x)
    return objective + 100 * ca.sum1(ca.fmax(violations, 0))
