"""The lines of a Python function at which its values arose, by which a kink is traced to one.

A graph is rewritten many times before its operators are numbered, so no node keeps its identity.
Its values do. A reading notes the line of each value, and an operator's line is later found as the
first that computes the operator's values at two points.
"""

from collections.abc import Callable, Iterable, Sequence
from types import CodeType
from typing import NamedTuple

from branchinfo.base.arrays import Array

#: A function's code, and a line's number.
Line = tuple[CodeType, int]


class Origin(NamedTuple):
    """An array that a line computed. `values` has a row for each entry and a column for each point.

    Those of a comparison are the differences of its sides.
    """

    line: Line
    shape: tuple[int, ...]
    values: Array
    is_comparison: bool


#: Some points -> the origins, in the order in which they were computed.
Origins = Callable[[Sequence[Array]], Iterable[Origin]]
