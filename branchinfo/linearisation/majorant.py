"""The convex majorant of a piecewise linearisation, as the rows of a linear program.

Raising an operator's output may raise the objective, lower it, or do both by different paths. So
an output gets a bound t on its change for each side s = +1 or -1 on which it matters, and each
row r of the operator asks that

    s (r - y + dr/dx d) + sum_i |dr/dy_i| t_i  <=  t,

where t_i bounds output i on the side that raises s r. A maximum from above, or a minimum from
below, needs all of its arms: that is a convex kink. On the other side the active arm is enough. The
result is the linearisation itself where all kinks are convex, and lies above it otherwise (compare
Griewank, "On stable piecewise linearization and generalized algorithmic differentiation", 2013).
"""

from __future__ import annotations

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.patterns import ranges
from branchinfo.encoding.operators import Kind, Operators
from branchinfo.linearisation.entries import Entries
from branchinfo.linearisation.monotonicity import monotonicity


class Majorant:
    """Which bounds and inequalities there are. It depends only on the signs of the slopes in y."""

    def __init__(
        self,
        operators: Operators,
        in_x: Entries,
        in_y: Entries,
        row_signs: Array,
        objective_signs: Array,
    ) -> None:
        """`in_x` and `in_y` are the Jacobian's pattern, and `row_signs` belong to `in_y`."""
        kind, owner = operators.kind, operators.owner
        is_term = operators.is_arm | (kind[owner] >= Kind.NORM)
        counts = is_term[in_y.row] & (kind[in_y.column] != Kind.SWITCH) & (row_signs != 0)
        in_y, is_negative = in_y.selected(counts), row_signs[counts] < 0
        objective_signs = objective_signs * (kind != Kind.SWITCH)
        entries = in_y.row, in_y.column, row_signs[counts]
        found = monotonicity(objective_signs[None], entries, owner, alike=(is_term, is_term))
        matters = np.column_stack(found)

        #: By bound: its operator, its side, and whether the objective has it directly.
        self.operator, below = np.nonzero(matters)
        self.side = 1.0 - 2 * below
        self.is_direct = objective_signs[self.operator] == self.side
        bound_of = (np.cumsum(matters) - 1).reshape(matters.shape)

        # A norm's rows add up to one inequality, its tangent.
        is_head = is_term & ((kind[owner] != Kind.NORM) | (operators.arm == 0))
        rows, below = np.nonzero(matters[owner] & is_head[:, None])
        order = np.argsort(bound_of[owner[rows], below], kind="stable")
        #: By inequality, in the order of the bounds: its row, its operator, its side, its bound.
        self.row, below = rows[order], below[order]
        self.row_owner, self.row_side = owner[self.row], 1.0 - 2 * below
        self.bound = bound_of[self.row_owner, below]
        #: Where each bound's inequalities begin.
        self.starts = np.searchsorted(self.bound, np.arange(self.side.size))

        inequality_of = np.full((operators.row_count, 2), -1)
        inequality_of[self.row, below] = np.arange(self.row.size)
        parts = np.flatnonzero(kind[owner] == Kind.NORM)
        inequality_of[parts] = inequality_of[operators.row(owner[parts], 0)]

        #: The inequalities' entries in d, which are to be multiplied by `signs`, and in t.
        entry, below = np.nonzero(inequality_of[in_x.row] >= 0)
        row = inequality_of[in_x.row[entry], below]
        self.in_step, self.signs = (
            Entries(row, in_x.column[entry], in_x.source[entry]),
            1.0 - 2 * below,
        )
        entry, below = np.nonzero(inequality_of[in_y.row] >= 0)
        inner = bound_of[in_y.column[entry], below ^ is_negative[entry]]
        self.in_bounds = Entries(inequality_of[in_y.row[entry], below], inner, in_y.source[entry])
        self.merger = Merger(self) if _can_merge(self) else None


class Merger:
    """A maximum of maxima, such as max |r|, as one maximum: each outer row once per inner row."""

    def __init__(self, majorant: Majorant) -> None:
        (row, inner, source), count = majorant.in_bounds, majorant.row.size
        is_inner = np.zeros(majorant.side.size, bool)
        is_inner[inner] = True
        copies, firsts, sources = np.ones(count, np.intp), np.arange(count), np.full(count, -1)
        copies[row] = np.diff(majorant.starts, append=count)[inner]
        firsts[row] = majorant.starts[inner]
        sources[row] = source
        copies[is_inner[majorant.bound]] = 0
        #: By merged inequality: the two that it is made of, and the Jacobian's entry that joins
        #: them. That is -1 where there is no inner one.
        self.outer, self.inner = ranges(firsts, firsts + copies)
        self.source = sources[self.outer]
        #: The bounds that are left, and as in the majorant.
        self.kept = np.flatnonzero(~is_inner)
        self.bound = np.searchsorted(self.kept, majorant.bound[self.outer])
        self.starts = np.searchsorted(self.bound, np.arange(self.kept.size))


def _can_merge(majorant: Majorant) -> bool:
    """Whether there are two levels, and each inner bound has an outer inequality to itself."""
    row, inner, _ = majorant.in_bounds
    if not row.size or np.bincount(row).max() > 1:
        return False
    uses = np.bincount(inner, minlength=majorant.side.size) + majorant.is_direct
    return bool(uses.max() == 1 and majorant.is_direct[majorant.bound[row]].all())
