"""Ten differences of convex functions, numbered as in their source.

K. Joki, A. M. Bagirov, N. Karmitsa and M. M. Mäkelä, "A proximal bundle method for nonsmooth DC
optimization utilizing nonconvex cutting planes", Journal of Global Optimization 68 (2017).
"""

import casadi as ca
import numpy as np

from branchinfo.problems.problem_set import ProblemSet, greatest, greatest_size
from branchinfo.problems.standard import chained_cb3_2

PROBLEMS = ProblemSet()


def _valley(a: ca.MX, b: ca.MX, steepness: float) -> ca.MX:
    """|a - 1| + steepness ||a| - b|, as a difference of convex functions."""
    height = ca.fabs(a) - b
    return ca.fabs(a - 1) + 2 * steepness * ca.fmax(0, height) - steepness * height


def _spread(terms: ca.MX) -> ca.MX:
    """Zero where all terms have the same size."""
    return terms.numel() * greatest_size(terms) - ca.sum1(ca.fabs(terms))


@PROBLEMS.fixed([2, 2], 2.0)
def dc1(x: ca.MX) -> ca.MX:
    a, b = ca.vertsplit(x)
    p = a**2 - 2 * a + b**2 - 4 * b + 4
    q = 2 * a**2 - 5 * a + b**2 - 2 * b + 4
    r = a**2 + 2 * b**2 - 4 * b + 1
    return chained_cb3_2(x) + p + q + r - greatest(p + q, q + r, p + r)


@PROBLEMS.fixed([-1.2, 1], 0.0)
def dc2(x: ca.MX) -> ca.MX:
    return _valley(x[0], x[1], 100)


@PROBLEMS.fixed([1, 3, 3, 1], 0.0)
def dc3(x: ca.MX) -> ca.MX:
    a, b, c, d = ca.vertsplit(x)
    coupling = 10.1 * (ca.fabs(b - 1) + ca.fabs(d - 1))
    coupling += 4.95 * (ca.fabs(b + d - 2) - ca.fabs(b - d))
    return _valley(a, b, 100) + _valley(c, d, 90) + coupling


@PROBLEMS.scalable(lambda i: np.where(i < (i.size + 1) / 2, i, -i))
def dc4(x: ca.MX) -> ca.MX:
    return _spread(x)


@PROBLEMS.scalable(lambda i: (i == 1) / i.size)
def dc5(x: ca.MX) -> ca.MX:
    powers = np.vander(np.arange(1, 21) / 20, x.numel(), increasing=True)
    return _spread(ca.DM(powers) @ (x - 1 / x.numel()))


@PROBLEMS.fixed([10, 1], -2.5)
def dc6(x: ca.MX) -> ca.MX:
    return x[1] + ca.sumsqr(x) / 10 + 10 * ca.fmax(0, -x[1]) - ca.sum1(ca.fabs(x))


@PROBLEMS.fixed([-2, 1], 0.5)
def dc7(x: ca.MX) -> ca.MX:
    a, b = ca.vertsplit(x)
    bowl = a**2 + b**2 + ca.fabs(b)
    arms = greatest(bowl, a + bowl - 0.5, ca.fabs(a - b) + ca.fabs(b) - 1, a + a**2 + b**2)
    return _valley(a, b, 100) + 10 * (arms - bowl)


@PROBLEMS.fixed([0.5] * 3, 3.5)
def dc8(x: ca.MX) -> ca.MX:
    a, b, c = ca.vertsplit(x)
    smooth = 9 - 8 * a - 6 * b - 4 * c + 4 * a**2 + 2 * b**2 + 2 * c**2
    convex = smooth + 2 * ca.sum1(ca.fabs(x)) + 10 * greatest(0, a + b + 2 * c - 3, -x)
    return convex - ca.fabs(a - b) - ca.fabs(a - c)


@PROBLEMS.fixed([4, 2, 4, 2], 11 / 6)
def dc9(x: ca.MX) -> ca.MX:
    """Two centres for five points."""
    points = [(2, 0), (2, 1), (3, 0), (0, 2), (1, 2)]
    squares = [(ca.sumsqr(x[:2] - point), ca.sumsqr(x[2:] - point)) for point in map(ca.DM, points)]
    return sum(first + second - ca.fmax(first, second) for first, second in squares)


@PROBLEMS.scalable(lambda i: i / 10, lambda n: 1.5 + n % 2 - n)
def dc10(x: ca.MX) -> ca.MX:
    return ca.sumsqr(x) - ca.sum1(ca.fabs(x[1:] - x[:-1]))
