"""The step model: the convex majorant of a piecewise linearisation, as a linear program's rows.

Raising an operator's output may raise the objective, lower it, or do both by different paths. So
an output gets a *bound* t on its change for each side s = +1 or -1 on which it matters, and each
row r of the operator asks that

    s (r - y + dr/dx d) + sum_i |dr/dy_i| t_i  <=  t,

where t_i bounds output i on the side that raises s r. A maximum from above, or a minimum from
below, needs all of its arms: that is its epigraph. On the other side it follows its active arm. The
result is the linearisation itself where all kinks are convex, and lies above it otherwise (compare
Griewank, "On stable piecewise linearization and generalized algorithmic differentiation", 2013).

The first-order hosts minimise it as it is (`step_qp`). For `branch-sqp`,
`constrained_step_model` adds constraints, cones and walls.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.patterns import ranges
from branchinfo.encoding.operators import Kind, Operators
from branchinfo.linearisation.entries import Entries
from branchinfo.linearisation.monotonicity import monotonicity

NONE = np.zeros(0, dtype=np.intp)


class Inequalities(NamedTuple):
    """Each asks that `side` times the change in a `row` of the Jacobian stay below its `target`.

    Targets are numbered: the m outputs' rises, their falls, any parts of norms, and any limits.
    """

    row: Indices
    side: Array
    target: Indices


class StepModel:
    """Which bounds and inequalities there are. That depends only on the signs of the slopes in y.

    Parameters
    ----------
    in_x, in_y
        The Jacobian's pattern.
    signs, slopes
        The signs of the entries `in_y`, and of the objective's slopes in the outputs.
    asked
        The inequalities, of which those are `kept` that the objective or a limit depends on.
    parts
        For each further target that is a part of a norm, that norm.
    limits
        The number of targets after those, which always count.
    """

    def __init__(
        self,
        operators: Operators,
        in_x: Entries,
        in_y: Entries,
        signs: Array,
        slopes: Array,
        asked: Inequalities,
        parts: Indices = NONE,
        limits: int = 0,
    ) -> None:
        m = operators.count
        self._varies = operators.kind != Kind.SWITCH
        counts = self._varies[in_y.column] & (signs != 0)
        in_y, signs = in_y.selected(counts), signs[counts]
        self._in_outputs = in_y.row, in_y.column, signs
        self._slopes, self._parts, self._limits = slopes * self._varies, parts, limits
        is_used = self._reached_through(asked)
        kept = np.flatnonzero(is_used[asked.target])
        #: By inequality, in the order of their targets: its place among those that were asked.
        self.kept = kept[np.argsort(asked.target[kept], kind="stable")]
        self.row, self.side = asked.row[self.kept], asked.side[self.kept]
        self.target = asked.target[self.kept]

        #: The targets that have a bound, and by target the number of its bound.
        self.bounded, self.place = np.flatnonzero(is_used), is_used.cumsum() - 1
        #: By inequality: its bound. And by bound: where its inequalities begin.
        self.bound = self.place[self.target]
        self.starts = np.searchsorted(self.bound, np.arange(self.bounded.size))
        #: The outputs that the objective has directly, and their bounds.
        self.direct = np.flatnonzero(self._slopes)
        self.direct_bounds = self.place[self.direct + m * (self._slopes[self.direct] < 0)]

        inequality, entry = _entries_of(self.row, in_x)
        #: The inequalities' entries in d, which are to be multiplied by `signs`.
        self.in_step = Entries(inequality, in_x.column[entry], in_x.source[entry])
        self.signs = self.side[inequality]
        inequality, entry = _entries_of(self.row, in_y)
        inner = in_y.column[entry] + m * (self.side[inequality] * signs[entry] < 0)
        #: Their entries in t, which count in size.
        self.in_bounds = Entries(inequality, self.place[inner], in_y.source[entry])

    def costs(self, slopes: Array) -> Array:
        """Return each bound's cost, from the objective's slopes in the outputs."""
        costs = np.zeros(self.bounded.size)
        costs[self.direct_bounds] = np.abs(slopes[self.direct])
        return costs

    def reached(self, among: Mask) -> Mask:
        """Return the targets that the objective and the limits depend on by some inequalities."""
        some = Inequalities(self.row[among], self.side[among], self.target[among])
        return self._reached_through(some)

    def _reached_through(self, inequalities: Inequalities) -> Mask:
        (row, side, target), m = inequalities, self._slopes.size
        count = 1 + max(row.max(initial=0), self._in_outputs[0].max(initial=0))
        # By the kind of target (a rise, a fall or a limit), by side, and by row of the Jacobian.
        passes, owner = np.zeros((3, 2, count), dtype=bool), np.zeros(count, dtype=np.intp)
        if self._in_outputs[0].size:
            owners = np.concatenate([np.arange(m), np.arange(m), self._parts])
            is_limit = target >= owners.size
            owner[row[~is_limit]] = owners[target[~is_limit]]
            kind = np.where(is_limit, 2, (target >= m) & (target < 2 * m))
            passes[kind, (side < 0).astype(np.intp), row] = True
        rise, fall, limit = passes
        found = monotonicity(
            self._slopes[None],
            self._in_outputs,
            owner,
            alike=(rise[0], fall[1]),
            opposite=(rise[1], fall[0]),
            limited=(limit[0], limit[1]),
        )
        return np.concatenate([*found, found.increasing[self._parts], np.ones(self._limits, bool)])


def _entries_of(rows: Indices, entries: Entries) -> tuple[Indices, Indices]:
    """Return the entries in some rows: (which of those rows, which entry)."""
    order = np.argsort(entries.row, kind="stable")
    starts, ends = (np.searchsorted(entries.row[order], rows, side) for side in ("left", "right"))
    which, places = ranges(starts, ends)
    return which, order[places]
