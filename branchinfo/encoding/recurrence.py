"""A long scalar recurrence in a few variables, which stays in scalars and is only ever swept.

Lifting would make a vector node of each of its steps, and a Jacobian in which every step depends on
all the kinks before it. Here the graph is written out once in SX, which is linear in its length.

A maximum becomes max(a + s_a, b + s_b). With no *shifts* s that is the model. A huge negative one
on either arm selects the other, and equal ones lift the output. A comparison is taken as it comes
out.
"""

from __future__ import annotations

import math
from functools import cache, cached_property
from itertools import chain
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.collector import uncollected
from branchinfo.base.encoder import Code, Encoder, Point
from branchinfo.base.limits import clocked
from branchinfo.base.patterns import added_up
from branchinfo.encoding.buffers import Buffered
from branchinfo.encoding.inlining import as_scalars
from branchinfo.encoding.operations import SWITCHES, UNENCODED
from branchinfo.encoding.operators import BlockShape, Kind, Operators
from branchinfo.encoding.scalar_graph import ScalarGraph
from branchinfo.encoding.sweeps import Slopes, Sweeps

#: A graph is a recurrence if it has at most this many variables, this many operations for each and
#: in all, and a chain of this many that are no sums. Below that, lifting it costs little.
MOST_VARIABLES, PER_VARIABLE, LONG, DEEP = 150, 200, 5000, 400
#: It exceeds any arm, and two of them are still finite.
HANDICAP = 1e300

_KINKS = {ca.OP_FMAX: Kind.MAX, ca.OP_FABS: Kind.MAX, ca.OP_FMIN: Kind.MIN}
_SUMS = {ca.OP_ADD, ca.OP_SUB}
_UNREAD = UNENCODED | {ca.OP_CALL, ca.OP_COPYSIGN}


@uncollected()
def recurrence_in(graph: ca.Function | ScalarGraph) -> Recurrence | None:
    """Return the recurrence that a model (x, p) -> (f, g) is, if it is one and has no g."""
    if not isinstance(graph, ScalarGraph):
        if graph.nnz_out(1) or not 0 < graph.nnz_in(0) <= MOST_VARIABLES:
            return None
        if (scalars := as_scalars(graph, max(LONG, PER_VARIABLE * graph.nnz_in(0)))) is None:
            return None
        graph = ScalarGraph.of(scalars)
    if graph.recurrence is None and not graph.outputs[1] and is_deep(graph):
        graph.recurrence = Recurrence(graph)
    return None if graph.outputs[1] else graph.recurrence


def is_deep(graph: ScalarGraph) -> bool:
    """Tell whether a graph is a long recurrence that can be written out."""
    n, operations = graph.input_sizes[0], graph.operations
    if n > MOST_VARIABLES or len(operations) < max(LONG, PER_VARIABLE * n):
        return False
    if not _UNREAD.isdisjoint(operations) or max(map(len, graph.operands)) > 2:
        return False
    depths: list[int] = []
    for operation, operands in zip(operations, graph.operands, strict=True):
        depth = max(depths[operands[0]], depths[operands[-1]]) if operands else 0
        if depth == DEEP:
            return True
        depths.append(depth + (operation not in _SUMS))
    return False


class Recurrence:
    """Its operators are all the maxima, then all the minima, and then all the comparisons."""

    @uncollected()
    def __init__(self, graph: ScalarGraph) -> None:
        kinds = [_KINKS[operation] for operation in graph.operations if operation in _KINKS]
        counts = {kind: kinds.count(kind) for kind in (Kind.MAX, Kind.MIN)}
        self.n = graph.input_sizes[0]
        x, p = (ca.SX.sym("input", size) for size in graph.input_sizes)
        symbols = {kind: [ca.SX.sym("s", count) for _ in "ab"] for kind, count in counts.items()}
        f, rows = _written_out(graph, (x, p), symbols)
        shapes = [BlockShape(kind, kind.name.lower(), count, 2) for kind, count in counts.items()]
        switches = BlockShape(Kind.SWITCH, "<", len(rows[Kind.SWITCH][0]), 1)
        self.operators = Operators([*shapes, switches])
        shifts = ca.vcat([each for pair in symbols.values() for each in pair])
        column = ca.vcat([ca.SX(0, 1), *chain.from_iterable(chain(*rows.values()))])
        #: (x, p, the shifts) -> f and the rows.
        self.evaluate = Buffered(ca.Function("recurrence", [x, p, shifts], [f, column]))
        self.sweeps = Sweeps(x, p, ca.SX(0, 1), shifts, f, column)

    def of(self, x: ca.MX) -> ca.MX:
        """Return its value as a call in a graph, if it has no parameters."""
        return self.evaluate.function(x, ca.DM(0, 1), 0)[0]


def _written_out(
    graph: ScalarGraph, inputs: tuple[ca.SX, ca.SX], symbols: dict[Kind, list[ca.SX]]
) -> tuple[ca.SX, dict[Kind, list[list[ca.SX]]]]:
    """Return the objective, and by kind and arm the operators' rows."""
    binary, unary, entries = ca.SX.binary, ca.SX.unary, [each.nonzeros() for each in inputs]
    shifts = {
        kind: zip(a.nonzeros(), b.nonzeros(), strict=True) for kind, (a, b) in symbols.items()
    }
    rows: dict[Kind, list[list[ca.SX]]] = {
        Kind.MAX: [[], []],
        Kind.MIN: [[], []],
        Kind.SWITCH: [[]],
    }
    constant = cache(ca.SX)
    made: list[ca.SX] = []
    for operation, operands in clocked(zip(graph.operations, graph.operands, strict=True)):
        if not operands:
            payload = graph.payload[len(made)]
            node = (
                constant(payload) if operation == ca.OP_CONST else entries[payload[0]][payload[1]]
            )
        elif operation in _KINKS:
            kind, a = _KINKS[operation], made[operands[0]]
            b = unary(ca.OP_NEG, a) if operation == ca.OP_FABS else made[operands[1]]
            rows[kind][0].append(a)
            rows[kind][1].append(b)
            of_a, of_b = next(shifts[kind])
            pair = ca.OP_FMAX if kind == Kind.MAX else ca.OP_FMIN
            node = binary(pair, binary(ca.OP_ADD, a, of_a), binary(ca.OP_ADD, b, of_b))
        elif len(operands) == 1:
            node = unary(operation, made[operands[0]])
            rows[Kind.SWITCH][0] += [made[operands[0]]] * (operation in SWITCHES)
        else:
            node = binary(operation, made[operands[0]], made[operands[1]])
            if operation in SWITCHES:
                rows[Kind.SWITCH][0].append(binary(ca.OP_SUB, made[operands[0]], made[operands[1]]))
        made.append(node)
    return made[graph.outputs[0][0]], rows


class RecurrencePoint(Point):
    """An evaluation with every operator's rows, and its arm and output once they are asked for."""

    constraints = np.zeros(0)

    def __init__(self, operators: Operators, x: Array, record: Array) -> None:
        self._operators, self.x, self.value, self.rows = operators, x, record.item(0), record[1:]

    code = property(lambda self: self.arms.astype(bool).tobytes())

    @cached_property
    def arms(self) -> Array:
        """The arms taken. A comparison's is 1 above its threshold."""
        operators = self._operators
        every = np.arange(operators.count)
        first, last = (self.rows[operators.row(every, arm)] for arm in (0, operators.width - 1))
        is_second = operators.orientation * (last - first) > 0
        return 1.0 * np.where(operators.orientation, is_second | np.isnan(first), first > 0)

    @cached_property
    def y(self) -> Array:
        """The outputs of the maxima and the minima, and the arguments of the comparisons."""
        operators = self._operators
        arms = np.minimum(self.arms.astype(np.intp), operators.width - 1)
        return self.rows[operators.row(np.arange(operators.count), arms)]


class RecurrenceEncoder(Encoder):
    """A recurrence with values for its parameters. It has `sweeps.Swept`'s methods.

    If it is one path of an `origin`, it has a value only where each comparison stays as at `start`.
    """

    doubt = "the test of a long recurrence's ties was not clearly passed"

    def __init__(
        self, recurrence: Recurrence, p: Array, origin: Encoder | None = None, start: Any = None
    ) -> None:
        self._recurrence, self._p, self.origin = recurrence, p, origin
        self.n, self.operators = recurrence.n, recurrence.operators
        #: By row of a maximum or a minimum, which come first: its operator.
        self._owner = self.operators.owner[self.operators.is_extreme]
        self._sides = None
        if origin is not None:
            self._sides = np.sign(self.evaluate(start).rows[self._owner.size :])
        self._selected = np.zeros(0), np.zeros(0)

    def evaluate(self, x: Array) -> RecurrencePoint:
        point = RecurrencePoint(self.operators, x, self._recurrence.evaluate(x, self._p, 0.0))
        switches = point.rows[self._owner.size :]
        if self._sides is not None and (np.sign(switches) != self._sides).any():
            point.value = math.nan
        return point

    def gradient(self, point: Point) -> Array:
        return self._recurrence.sweeps.reverse(point.x, self._p, 0.0, 0.0, 0.0)[: self.n]

    def branch_value(self, code: Code, x: Array) -> float:
        return self._recurrence.evaluate(x, self._p, self._selecting(_arms(code))).item(0)

    def branch_gradient(self, code: Code, x: Array) -> Array:
        return self.pull_back(x, _arms(code), 0.0).gradient

    def pull_back(self, x: Array, arms: Array, weights: Array | float) -> Slopes:
        """Return the slopes of f + weights @ rows on a branch."""
        slopes = self._recurrence.sweeps.reverse(x, self._p, 0.0, self._selecting(arms), weights)
        return Slopes(slopes[: self.n], added_up(self._owner, slopes[self.n :], arms.size))

    def push_forward(self, x: Array, arms: Array, move: Array, lifts: Array | float = 0.0) -> Array:
        """Return the rows' slopes on a branch, along a move in x and one of the outputs."""
        lifts = lifts[self._owner] if isinstance(lifts, np.ndarray) else lifts
        return self._recurrence.sweeps.forward(x, self._p, 0.0, self._selecting(arms), move, lifts)

    def may_hide_a_kink(self, x: Array, beside: Array) -> bool:
        """Return False, as a graph with such kinks is not read as a recurrence."""
        return False

    def _selecting(self, arms: Array) -> Array:
        """Return the shifts that select these arms."""
        if self._selected[0] is not arms:
            owner, operators = self._owner, self.operators
            is_out = operators.arm[: owner.size] != arms[owner]
            self._selected = arms, -HANDICAP * operators.orientation[owner] * is_out
        return self._selected[1]


def _arms(code: Any) -> Array:
    return 1.0 * np.frombuffer(code, bool)
