"""The sets that the modules beside this one fill with test problems."""

from collections.abc import Callable, Sequence
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.problem import Problem

#: The objective as an expression in a column of variables.
Formula = Callable[[ca.MX], ca.MX]


class ProblemSet(dict[str, Callable[[int], Problem]]):
    """Problems by name, each as a function of n. Its methods are decorators that enter formulas."""

    def __init__(self) -> None:
        #: The names of those that come in any size.
        self.scalable_names: list[str] = []

    def scalable(
        self,
        start: Callable[[Array], Any],
        optimum: Callable[[int], float | None] = lambda n: 0.0,
        local_minima: tuple[float, ...] = (),
    ) -> Callable[[Formula], Formula]:
        """A problem of any size. `start` is a function of the indices 1..n."""

        def enter(formula: Formula) -> Formula:
            def build(n: int) -> Problem:
                x0 = start(np.arange(1.0, n + 1)) * np.ones(n)
                return Problem(name, _function(name, formula, n), x0, optimum(n), local_minima)

            self[name := formula.__name__] = build
            self.scalable_names.append(name)
            return formula

        return enter

    def fixed(
        self, start: Sequence[float] | Array, optimum: float, **limits: Any
    ) -> Callable[[Formula], Formula]:
        """A problem that has the size of its start, and perhaps bounds and constraints."""

        def enter(formula: Formula) -> Formula:
            def build(n: int) -> Problem:
                x0 = np.array(start, dtype=float)
                return Problem(name, _function(name, formula, x0.size), x0, optimum, **limits)

            self[name := formula.__name__.removesuffix("_")] = build
            return formula

        return enter


def greatest(*terms: Any) -> ca.MX:
    """The maximum of all entries of the terms."""
    return ca.mmax(ca.vertcat(*terms))


def greatest_size(*terms: Any) -> ca.MX:
    """The maximum of their absolute values."""
    return ca.mmax(ca.fabs(ca.vertcat(*terms)))


def penalised(objective: ca.MX, weight: float, *constraints: ca.MX) -> ca.MX:
    """The minimax form of min f subject to c <= 0: the greatest of f and all f + weight c."""
    return greatest(objective, objective + weight * ca.vertcat(*constraints))


def _function(name: str, formula: Formula, n: int) -> ca.Function:
    x = ca.MX.sym("x", n)
    return ca.Function(name, [x], [formula(x)], ["x"], ["f"])
