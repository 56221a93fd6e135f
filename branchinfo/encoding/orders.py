"""Sums of a column's entries over blocks of ranks, as a call that the lifter knows.

The sum of the k greatest entries is one block, and so is any single order statistic. A *corner* c
lies between the ranks c - 1 and c, where a block begins or ends. The sums have a kink wherever the
two entries beside a corner tie.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.encoding.array_functions import ArrayFunction
from branchinfo.encoding.shield import shielded

_BY_ADDRESS: dict[int, "Order"] = {}


@dataclass(frozen=True)
class Order:
    """Each of the `blocks` is a range of ranks, which count up from 0 for the least entry."""

    size: int
    blocks: tuple[tuple[int, int], ...]
    #: The corners whose kinks the rest of the graph shows as operators.
    shown: frozenset[int] = frozenset()

    @staticmethod
    def behind(function: ca.Function) -> "Order | None":
        """The order that a function in a graph is, if it is one."""
        return _BY_ADDRESS.get(hash(function))

    @property
    def corners(self) -> list[int]:
        """Return the ranks at which blocks meet, in ascending order."""
        return sorted({end for block in self.blocks for end in block} - {0, self.size})

    def of(self, column: ca.MX) -> list[ca.MX]:
        """The blocks' sums, and by entry and corner whether the entry lies above the corner."""
        return list(map(shielded, _function(self).call([column], False, True)))

    def terms(self, column: ca.MX, less: Callable[[ca.MX, ca.MX], ca.MX]) -> tuple[ca.MX, ca.MX]:
        """By entry and block, the entry or 0; and the second result of `of`."""
        size, corners = self.size, self.corners
        limits = ca.MX(ca.DM(np.repeat(corners, size) - 0.5))
        above = less(limits, ca.repmat(_ranks(size).of(column), len(corners), 1))
        above = ca.reshape(above, size, len(corners))
        sides = ca.horzcat(ca.MX.ones(size), above, ca.MX.zeros(size))
        place = {corner: k for k, corner in enumerate([0, *corners, size])}
        first, last = ([place[block[k]] for block in self.blocks] for k in (0, 1))
        return (sides[:, first] - sides[:, last]) * ca.repmat(column, 1, len(first)), above

    def gaps(self, entries: Array) -> Array:
        """Between the two entries beside each corner that is not `shown`."""
        hidden = np.array([c for c in self.corners if c not in self.shown], np.intp)
        return np.diff(np.sort(entries))[hidden - 1]


@functools.cache
def _function(order: Order) -> ca.Function:
    column = ca.MX.sym("column", order.size)
    terms, above = order.terms(column, ca.lt)
    function = ca.Function("sorted_sums", [column], [ca.sum1(terms).T, above])
    _BY_ADDRESS[hash(function)] = order
    return function


@functools.cache
def _ranks(size: int) -> ArrayFunction:
    """Return a function for the entries' ranks, whose slopes are zero as a floor's are."""

    def ranks(entries: Array) -> Array:
        result = np.empty(size)
        result[np.argsort(entries, kind="stable")] = np.arange(size)
        return result

    return ArrayFunction("ranks", size, ca.Sparsity.dense(size, 1), ranks, ca.Sparsity.diag(size))
