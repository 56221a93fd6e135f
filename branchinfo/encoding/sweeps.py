"""Derivatives of one branch in x alone, a sweep at a time.

A model with few variables and thousands of operators has a Jacobian in (x, y) that is dear to
build, and of which a solver needs only the few rows that tie. A sweep costs a few evaluations, and
building it is linear in the model's length.
"""

from functools import cached_property
from typing import Any, NamedTuple, Protocol

import casadi as ca

from branchinfo.base.arrays import Array
from branchinfo.base.limits import check_clock
from branchinfo.encoding.buffers import Buffered
from branchinfo.encoding.operators import Operators


class Sweeps:
    """Of the objective `f` and the operators' `rows` on the branch that the `arms` select.

    These are expressions in x, p, the arms and the `lifts`, which are added to the outputs.
    """

    def __init__(self, x: Any, p: Any, arms: Any, lifts: Any, f: Any, rows: Any) -> None:
        self._inputs, self._f, self._rows = [x, p, arms, lifts], f, rows
        self._kind = type(x)

    @cached_property
    def reverse(self) -> Buffered:
        """(x, p, arms, lifts, w) -> the gradient of f + w @ rows, in x and then in the lifts."""
        check_clock()
        x, _, _, lifts = self._inputs
        weights = self._kind.sym("weights", self._rows.numel())
        results, seeds = [self._f, self._rows], [[self._kind(1), weights]]
        (slopes,) = ca.reverse(results, [x, lifts], seeds)
        return self._function([weights], slopes)

    @cached_property
    def forward(self) -> Buffered:
        """(x, p, arms, lifts, a move in x, one in the lifts) -> the rows' slopes along them."""
        check_clock()
        x, _, _, lifts = self._inputs
        moves = [self._kind.sym("move", each.numel()) for each in (x, lifts)]
        return self._function(moves, ca.forward([self._rows], [x, lifts], [moves])[0])

    def _function(self, more: list[Any], outputs: list[Any]) -> Buffered:
        return Buffered(ca.Function("sweep", self._inputs + more, list(map(ca.densify, outputs))))


class Slopes(NamedTuple):
    """The slopes of a function in x, and in the operators' outputs, which are their *adjoints*."""

    gradient: Array
    adjoints: Array


class Swept(Protocol):
    """An encoder that has sweeps. Its points have `arms`, `y` and `rows`, as a graph's do."""

    operators: Operators

    def pull_back(self, x: Array, arms: Array, weights: Array) -> Slopes:
        """Return the slopes of f + weights @ rows on a branch."""

    def push_forward(self, x: Array, arms: Array, move: Array, lifts: Array | float = 0.0) -> Array:
        """Return the rows' slopes on a branch, along a move in x and one of the outputs."""

    def may_hide_a_kink(self, x: Array, beside: Array) -> bool:
        """Tell whether a kink that is no operator can lie as near to x as a point beside it."""
