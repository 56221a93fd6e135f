"""What the user calls a model's variables, constraints and parameters."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np


class Place(NamedTuple):
    """A component, a line of code or a row, and an index into it."""

    source: str
    entry: tuple[object, ...] = ()


class Names:
    """CasADi's names. A front end with better ones has a subclass, asked only after a solve."""

    objective = "the objective"

    def variable(self, k: int) -> str:
        """Return the name of an entry of x."""
        return f"x[{k}]"

    def parameters(self, count: int) -> list[tuple[int, str]]:
        """Return the entries of p with their names, in the order in which the user has them."""
        return [(k, f"p[{k}]") for k in range(count)]

    def row(self, i: int) -> Place:
        """Return where an entry of g was stated."""
        return Place(f"g[{i}]", (i,))

    def constraint(self, i: int) -> str:
        """Return the name of an entry of g."""
        return self.row(i).source

    def bound(self, k: int, is_upper: bool) -> str:
        """Return the name of a variable's bound."""
        return f"the {'upper' if is_upper else 'lower'} bound of {self.variable(k)}"


class WithFunctions(Names):
    """A model's `own` names for its first rows, and then those of SciPy's constraints."""

    def __init__(self, own: Names, first: int, shapes: Sequence[tuple[int, ...]]) -> None:
        self._own, self._first, self._shapes = own, first, shapes
        self.objective = own.objective

    def variable(self, k: int) -> str:
        return self._own.variable(k)

    def parameters(self, count: int) -> list[tuple[int, str]]:
        return self._own.parameters(count)

    def bound(self, k: int, is_upper: bool) -> str:
        return self._own.bound(k, is_upper)

    def row(self, i: int) -> Place:
        if i < self._first:
            return self._own.row(i)
        k, entry = located(i - self._first, self._shapes)
        return Place(f"constraint {k}", entry)

    def constraint(self, i: int) -> str:
        return self._own.constraint(i) if i < self._first else indexed(*self.row(i))


class Renumbered(Names):
    """The names for a reduced program, whose rows stand for these `rows` of the original."""

    def __init__(self, own: Names, rows: Sequence[int]) -> None:
        self._own, self._rows = own, rows
        self.objective = own.objective

    def row(self, i: int) -> Place:
        return self._own.row(self._rows[i])


def located(
    position: int, shapes: Sequence[tuple[int, ...]], order: Literal["C", "F"] = "C"
) -> tuple[int, tuple[int, ...]]:
    """Return which of some arrays, laid end to end, has a position, and its index there."""
    for k, shape in enumerate(shapes):
        if position < (size := math.prod(shape)):
            return k, tuple(map(int, np.unravel_index(position, shape, order))) * (size > 1)
        position -= size
    raise IndexError(position)


def indexed(name: str, entry: tuple[object, ...]) -> str:
    """Return a name with the entry, unless it is of a scalar."""
    return f"{name}, entry {entry[0] if len(entry) == 1 else entry}" if entry else name
