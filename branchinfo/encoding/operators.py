"""The table of a graph's operators, and their derivatives at a point.

Operator j has an output y_j, which it makes from its rows: smooth functions of x and of earlier
outputs. The objective and the constraints are smooth in z = (x, y).
"""

from collections.abc import Sequence
from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask

#: The name of the links in a chain, each of which adds an entry to the one before it.
RUNNING_SUM = "running sum"


class Kind(IntEnum):
    """How an operator makes its output from its rows."""

    #: The greatest or the least row.
    MAX = 0
    MIN = 1
    #: One of three numbers, as its only row is below, above or at zero: arms 0, 1 and 2.
    SWITCH = 2
    #: Row 1 if row 2, a condition made of switches and parameters, holds; else row 0.
    SELECT = 3
    #: The 2-norm of its rows.
    NORM = 4
    #: Its only row, a long linear combination. It is no kink: it keeps the derivatives sparse.
    LINK = 5


class BlockShape(NamedTuple):
    """A block of `size` operators with `width` rows each, stored arm by arm."""

    kind: Kind
    name: str
    size: int
    width: int


class Operators:
    """Index arrays over all operators and all rows."""

    def __init__(self, shapes: Sequence[BlockShape]) -> None:
        self.shapes = list(shapes)
        sizes = np.array([shape.size for shape in shapes], dtype=np.intp)
        widths = np.array([shape.width for shape in shapes], dtype=np.intp)
        rows = sizes * widths
        self.count, self.row_count = int(sizes.sum()), int(rows.sum())
        first, first_row = np.cumsum(sizes) - sizes, np.cumsum(rows) - rows
        #: By operator.
        self.block = np.repeat(np.arange(len(shapes)), sizes)
        self.kind = np.array([shape.kind for shape in shapes], dtype=np.int8)[self.block]
        self.width = widths[self.block]
        self._stride = sizes[self.block]
        self._first_row = np.arange(self.count) + (first_row - first)[self.block]
        #: +1 for a maximum, -1 for a minimum, and 0 for any other kind.
        self.orientation = (self.kind == Kind.MAX) - (self.kind == Kind.MIN).astype(float)
        #: By row: its operator, and its place among that operator's rows.
        block = np.repeat(np.arange(len(shapes)), rows)
        self.arm, place = np.divmod(np.arange(self.row_count) - first_row[block], sizes[block])
        self.owner = first[block] + place
        #: The rows that an output can equal: all of a maximum's or minimum's, two of an if_else's.
        kind = self.kind[self.owner]
        self.is_extreme = kind <= Kind.MIN
        self.is_arm = self.is_extreme | ((kind == Kind.SELECT) & (self.arm < 2))

    def row(self, operator: Indices, arm: Indices | int) -> Indices:
        """The numbers of these operators' rows."""
        return self._first_row[operator] + arm * self._stride[operator]

    def of_kind(self, *kinds: Kind) -> Mask:
        """Which operators are of one of these kinds."""
        return np.logical_or.reduce([self.kind == kind for kind in kinds])

    def named(self, *names: str) -> Mask:
        """Which operators have one of these names."""
        return np.array([shape.name in names for shape in self.shapes], dtype=bool)[self.block]

    def greatest(self, scores: Array, among: Mask) -> Indices:
        """Return the row with the greatest score, for each operator with a row `among` these."""
        rows = np.flatnonzero(among)
        rows = rows[np.lexsort((-scores[rows], self.owner[rows]))]
        return rows[np.diff(self.owner[rows], prepend=-1) > 0]

    def tied_arms(self, row: int) -> tuple[int, ...]:
        """The arms that tie when this row has no gap. A switch's one row stands for both sides."""
        return (0, 1) if self.kind[self.owner[row]] == Kind.SWITCH else (self.arm[row],)

    def name(self, operator: int) -> str:
        """An operator's label, such as 'abs #3'."""
        return f"{self.shapes[self.block[operator]].name} #{operator}"

    def describe_arm(self, operator: int, arm: int) -> str:
        """An arm in words. Arms count from 1, in the order of the model."""
        if self.kind[operator] == Kind.SWITCH:
            return ("below", "above", "exactly at")[arm] + " the threshold"
        if self.shapes[self.block[operator]].name == "abs":
            return ("+argument", "-argument")[arm]
        return f"arm {arm + 1} of {self.width[operator]}"

    def gaps(self, y: Array, rows: Array) -> Array:
        """How far each row is from its operator's output, or a switch's row from zero."""
        levels = np.where(self.kind == Kind.SWITCH, 0.0, y)
        with np.errstate(invalid="ignore"):
            return np.abs(rows[: self.row_count] - levels[self.owner])


@dataclass(frozen=True)
class Linearisation:
    """First derivatives with respect to z = (x, y)."""

    #: Of the objective.
    gradient: Array
    #: Of the operators' rows, followed by the constraints.
    jacobian: sparse.csr_matrix
