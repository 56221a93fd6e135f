"""The large-scale problems of Haarala, Miettinen and Mäkelä (2004), as vectorised MX graphs."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca
import numpy as np
from scipy.linalg import hilbert

from branchinfo.base.arrays import Array


@dataclass(frozen=True)
class Problem:
    """A model with its usual start and, where it is known, its least value."""

    name: str
    model: Any
    x0: Array
    optimum: float | None = None
    #: The values of other local minima that solvers are known to reach.
    local_minima: tuple[float, ...] = ()

    def random_start(self, seed: int = 0) -> Array:
        """A start drawn uniformly from [-1, 1]."""
        return np.random.default_rng(seed).uniform(-1, 1, np.size(self.x0))


CATALOGUE: dict[str, Callable[[int], Problem]] = {}


def _problem(
    start: Callable[[Array], Any],
    optimum: Callable[[int], float | None] = lambda n: 0.0,
    local_minima: tuple[float, ...] = (),
) -> Callable[[Callable[[ca.MX], ca.MX]], None]:
    """Enter a formula in the catalogue. `start` is a function of the indices 1..n."""

    def enter(formula: Callable[[ca.MX], ca.MX]) -> None:
        def build(n: int) -> Problem:
            x = ca.MX.sym("x", n)
            model = ca.Function(formula.__name__, [x], [formula(x)], ["x"], ["f"])
            x0 = start(np.arange(1.0, n + 1)) * np.ones(n)
            return Problem(formula.__name__, model, x0, optimum(n), local_minima)

        CATALOGUE[formula.__name__] = build

    return enter


def _cb3_terms(x: ca.MX) -> list[ca.MX]:
    a, b = x[:-1], x[1:]
    return [a**4 + b**2, (2 - a) ** 2 + (2 - b) ** 2, 2 * ca.exp(b - a)]


def _crescent_terms(x: ca.MX) -> list[ca.MX]:
    a, b = x[:-1], x[1:]
    bowl = a**2 + (b - 1) ** 2
    return [bowl + b - 1, -bowl + b + 1]


def _crescent_start(i: Array) -> Array:
    return np.where(i % 2, -1.5, 2.0)


@_problem(lambda i: np.where(i <= i.size / 2, i, -i) / i.size)
def maxq(x: ca.MX) -> ca.MX:
    return ca.mmax(x**2)


@_problem(lambda i: 1)
def mxhilb(x: ca.MX) -> ca.MX:
    return ca.mmax(ca.fabs(ca.DM(hilbert(x.numel())) @ x))


@_problem(lambda i: -0.5, lambda n: -math.sqrt(2) * (n - 1))
def chained_lq(x: ca.MX) -> ca.MX:
    a, b = x[:-1], x[1:]
    return ca.sum1(ca.fmax(-a - b, -a - b + a**2 + b**2 - 1))


@_problem(lambda i: 2, lambda n: 2.0 * (n - 1))
def chained_cb3_1(x: ca.MX) -> ca.MX:
    first, second, third = _cb3_terms(x)
    return ca.sum1(ca.fmax(ca.fmax(first, second), third))


@_problem(lambda i: 2, lambda n: 2.0 * (n - 1))
def chained_cb3_2(x: ca.MX) -> ca.MX:
    return ca.mmax(ca.vertcat(*map(ca.sum1, _cb3_terms(x))))


@_problem(lambda i: 1)
def active_faces(x: ca.MX) -> ca.MX:
    return ca.mmax(ca.log(ca.fabs(ca.vertcat(-ca.sum1(x), x)) + 1))


@_problem(lambda i: np.where(i % 2, -1.0, 1.0))
def brown2(x: ca.MX) -> ca.MX:
    size, power = ca.fabs(x), x**2 + 1
    return ca.sum1(size[:-1] ** power[1:] + size[1:] ** power[:-1])


@_problem(_crescent_start)
def chained_crescent_1(x: ca.MX) -> ca.MX:
    return ca.fmax(*map(ca.sum1, _crescent_terms(x)))


@_problem(_crescent_start, local_minima=(2.0,))
def chained_crescent_2(x: ca.MX) -> ca.MX:
    return ca.sum1(ca.fmax(*_crescent_terms(x)))


@_problem(lambda i: -1, lambda n: None)
def chained_mifflin2(x: ca.MX) -> ca.MX:
    a, b = x[:-1], x[1:]
    circle = a**2 + b**2 - 1
    return ca.sum1(-a + 2 * circle + 1.75 * ca.fabs(circle))


#: The problems of Luo's paper, in its order.
NINE = tuple(name for name in CATALOGUE if name != "chained_mifflin2")
