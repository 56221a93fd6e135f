"""The ten large problems from the collection TEST29 that nonsmooth solvers are compared on.

L. Lukšan, M. Tůma, M. Šiška, J. Vlček and N. Ramešová, "UFO 2002: interactive system for universal
functional optimization", report 883, Institute of Computer Science, Prague (2002). The selection
is that of Haarala (2004). Each problem keeps its number in the collection.
"""

import casadi as ca
import numpy as np

from branchinfo.problems.general import l1hilb
from branchinfo.problems.problem_set import ProblemSet, greatest_size

PROBLEMS = ProblemSet()


def _neighbours(x: ca.MX, last: float = 0.0) -> tuple[ca.MX, ca.MX]:
    """x[i - 1] and x[i + 1], with the boundary values 0 and `last`."""
    return ca.vertcat(0, x[:-1]), ca.vertcat(x[1:], last)


@PROBLEMS.scalable(lambda i: np.where(i <= i.size / 2, i, 1 - i) / i.size)
def test29_2(x: ca.MX) -> ca.MX:
    return greatest_size(x)


@PROBLEMS.scalable(lambda i: 1)
def test29_5(x: ca.MX) -> ca.MX:
    return l1hilb(x)


@PROBLEMS.scalable(lambda i: -1)
def test29_6(x: ca.MX) -> ca.MX:
    return greatest_size((3 - 2 * x) * x + 1 - sum(_neighbours(x)))


@PROBLEMS.scalable(
    lambda i: np.where(i < i.size, 0.5, -2),
    lambda n: 12.0484660777 * n - 14.425542 if n > 5 else None,
)
def test29_11(x: ca.MX) -> ca.MX:
    """The value is that of the minimum that comparisons quote. There are lower ones."""
    a, b = x[:-1], x[1:]
    errors = ca.vertcat(a + b * ((5 - b) * b - 2) - 13, a + b * ((1 + b) * b - 14) - 29)
    return ca.sum1(ca.fabs(errors))


@PROBLEMS.scalable(
    lambda i: np.resize([-0.8, 1.2, -1.2, 0.8], i.size), lambda n: 1.1344944843 * (n // 2 - 1)
)
def test29_13(x: ca.MX) -> ca.MX:
    """A sum over the windows of four variables that begin at an odd index."""
    windows = np.arange(0, x.numel() - 3, 2)
    sizes, signs, total = ca.fabs(x), ca.sign(x), ca.MX(0)
    for k, error in enumerate([-14.4, -6.8, -4.2, -3.2] if windows.size else [], 1):
        for h in (1, 2, 3):
            product = h**2 / k
            for j in (1, 2, 3, 4):
                at = (windows + j - 1).tolist()
                product *= signs[at] * sizes[at] ** (j / (h * k))
            error += product
        total += ca.sum1(ca.fabs(error))
    return total


@PROBLEMS.scalable(lambda i: 1 / i.size)
def test29_17(x: ca.MX) -> ca.MX:
    """Blocks of five variables; the last may be shorter."""
    block, versine = np.arange(x.numel()) // 5, 1 - ca.cos(x)
    shape = int(block[-1]) + 1, block.size
    members = ca.DM.triplet(block.tolist(), list(range(block.size)), ca.DM.ones(block.size), *shape)
    return greatest_size(members.T @ (members @ versine) - versine * (block + 1.0) - ca.sin(x))


@PROBLEMS.scalable(lambda i: -1)
def test29_19(x: ca.MX) -> ca.MX:
    before, after = _neighbours(x)
    return ca.mmax(((3 - 2 * x) * x - before - 2 * after + 1) ** 2)


@PROBLEMS.scalable(lambda i: -1)
def test29_20(x: ca.MX) -> ca.MX:
    before, after = _neighbours(x)
    return greatest_size((x / 2 - 3) * x - 1 + before + 2 * after)


@PROBLEMS.scalable(lambda i: i / i.size * (i / i.size - 1))
def test29_22(x: ca.MX) -> ca.MX:
    h = 1 / (x.numel() + 1)
    source = (x + h * np.arange(1, x.numel() + 1) + 1) ** 3 / 2
    return greatest_size(2 * x - sum(_neighbours(x)) + h**2 * source)


@PROBLEMS.scalable(lambda i: 1)
def test29_24(x: ca.MX) -> ca.MX:
    h = 1 / (x.numel() + 1)
    return greatest_size(2 * x - sum(_neighbours(x, last=1)) + h**2 * 10 * ca.sinh(10 * x))
