"""The large-scale problems of Haarala, Miettinen and Mäkelä (2004), as vectorised MX graphs."""

import math

import casadi as ca
import numpy as np
from scipy.linalg import hilbert

from branchinfo.base.arrays import Array
from branchinfo.problems.problem_set import ProblemSet

PROBLEMS = ProblemSet()


def _cb3_terms(x: ca.MX) -> list[ca.MX]:
    a, b = x[:-1], x[1:]
    return [a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * ca.exp(b - a)]


def _crescent_terms(x: ca.MX) -> list[ca.MX]:
    a, b = x[:-1], x[1:]
    bowl = a**2 + (b - 1) ** 2
    return [bowl + b - 1, -bowl + b + 1]


def _crescent_start(i: Array) -> Array:
    return np.where(i % 2, -1.5, 2.0)


@PROBLEMS.scalable(lambda i: np.where(i <= i.size / 2, i, -i) / i.size)
def maxq(x: ca.MX) -> ca.MX:
    return ca.mmax(x**2)


@PROBLEMS.scalable(lambda i: 1)
def mxhilb(x: ca.MX) -> ca.MX:
    return ca.mmax(ca.fabs(ca.DM(hilbert(x.numel())) @ x))


@PROBLEMS.scalable(lambda i: -0.5, lambda n: -math.sqrt(2) * (n - 1))
def chained_lq(x: ca.MX) -> ca.MX:
    a, b = x[:-1], x[1:]
    return ca.sum1(ca.fmax(-a - b, -a - b + a**2 + b**2 - 1))


@PROBLEMS.scalable(lambda i: 2, lambda n: 2.0 * (n - 1))
def chained_cb3_1(x: ca.MX) -> ca.MX:
    first, second, third = _cb3_terms(x)
    return ca.sum1(ca.fmax(ca.fmax(first, second), third))


@PROBLEMS.scalable(lambda i: 2, lambda n: 2.0 * (n - 1))
def chained_cb3_2(x: ca.MX) -> ca.MX:
    return ca.mmax(ca.vertcat(*map(ca.sum1, _cb3_terms(x))))


@PROBLEMS.scalable(lambda i: 1)
def active_faces(x: ca.MX) -> ca.MX:
    return ca.mmax(ca.log(ca.fabs(ca.vertcat(-ca.sum1(x), x)) + 1))


@PROBLEMS.scalable(lambda i: np.where(i % 2, -1.0, 1.0))
def brown2(x: ca.MX) -> ca.MX:
    size, power = ca.fabs(x), x**2 + 1
    return ca.sum1(size[:-1] ** power[1:] + size[1:] ** power[:-1])


@PROBLEMS.scalable(_crescent_start)
def chained_crescent_1(x: ca.MX) -> ca.MX:
    return ca.fmax(*map(ca.sum1, _crescent_terms(x)))


@PROBLEMS.scalable(_crescent_start, local_minima=(2.0,))
def chained_crescent_2(x: ca.MX) -> ca.MX:
    return ca.sum1(ca.fmax(*_crescent_terms(x)))


@PROBLEMS.scalable(lambda i: -1, lambda n: None)
def chained_mifflin2(x: ca.MX) -> ca.MX:
    a, b = x[:-1], x[1:]
    circle = a**2 + b**2 - 1
    return ca.sum1(-a + 2 * circle + 1.75 * ca.fabs(circle))


#: The problems of Luo's paper, in its order.
NINE = tuple(name for name in PROBLEMS if name != "chained_mifflin2")
