"""An Opti's variables and constraints, by the lines that declared and stated them."""

from bisect import bisect_right
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import casadi as ca

from branchinfo.base.arrays import Indices
from branchinfo.frontends.names import Names, Place, indexed, located


class OptiNames(Names):
    """`statements` have their `first` rows in Opti's g, of which the model has those `kept`.

    `bounds` gives the row of g that is the tightest bound of (a variable, whether from above).
    """

    def __init__(
        self,
        opti: ca.OptiAdvanced,
        statements: Sequence[Any],
        first: Sequence[int],
        kept: Indices,
        bounds: Callable[[int, bool], int | None],
    ) -> None:
        self._opti, self._statements, self._first = opti, statements, first
        self._kept, self._bounds = kept, bounds

    def variable(self, k: int) -> str:
        variables = self._opti.active_symvar(ca.OPTI_VAR)
        which, entry = located(k, list(map(_shape, variables)), "F")
        return indexed(f"the variable of {_line(self._opti.get_meta(variables[which]))}", entry)

    def row(self, i: int) -> Place:
        return self._stated(self._kept[i])

    def constraint(self, i: int) -> str:
        return self._named(self._kept[i])

    def bound(self, k: int, is_upper: bool) -> str:
        row = self._bounds(k, is_upper)
        return super().bound(k, is_upper) if row is None else self._named(row)

    def _named(self, row: int) -> str:
        """Return a row's name, which counts the calls of a line that is in a loop."""
        line, entry = self._stated(row)
        calls = self._calls[line]
        call = bisect_right(calls, row) - 1
        return indexed(f"{line}, call {call}" if len(calls) > 1 else line, entry)

    @cached_property
    def _calls(self) -> dict[str, list[int]]:
        """By line: the first row of each constraint that it stated."""
        calls: dict[str, list[int]] = {}
        for statement, first in zip(self._statements, self._first, strict=False):
            calls.setdefault(_line(statement), []).append(first)
        return calls

    def _stated(self, row: int) -> Place:
        which = bisect_right(self._first, row) - 1
        statement = self._statements[which]
        position = (row - self._first[which]) % statement.original.numel()  # once for each side
        return Place(_line(statement), located(position, [_shape(statement.original)], "F")[1])


def _shape(matrix: ca.MX) -> tuple[int, ...]:
    return (matrix.numel(),) if matrix.is_vector() else matrix.shape


def _line(declaration: Any) -> str:
    frames = declaration.extra.get("stacktrace", {})
    frame = frames[0] if isinstance(frames, list) and frames else frames or {}
    return f"{frame.get('file', '?')}:{frame.get('line', '?')}"
