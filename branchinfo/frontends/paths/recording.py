"""The operations and the decisions of one run, and its derivatives by a reverse sweep."""

import math
from collections.abc import Callable, Hashable
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from branchinfo.base.arrays import EPSILON, Array
from branchinfo.base.collector import uncollected
from branchinfo.base.limits import STRIDE, check_clock
from branchinfo.encoding.operations import SWITCHES
from branchinfo.encoding.scalar_graph import ScalarGraph
from branchinfo.frontends.calls.origins import Line
from branchinfo.frontends.calls.places import Places
from branchinfo.frontends.tracing.refusals import UntraceableError

#: A longer run is of whole arrays, for which differences are faster.
MOST_NODES = 500_000
#: In place of an operation's second operand.
NONE = -1
_KINKS = {ca.OP_FABS, ca.OP_FMAX, ca.OP_FMIN, ca.OP_HYPOT, ca.OP_SQRT, *SWITCHES}


class Rule(NamedTuple):
    """An operation on floats, NumPy's for when that raises, and (a, b, result) -> the slopes."""

    value: Callable[..., float]
    ufunc: Any
    slopes: Callable[[Any, Any, Any], tuple[Any, ...]]


def _unary(name: str, slope: Callable[[Any, Any], Any]) -> tuple[int, Rule]:
    ufunc = getattr(np, name, None) or getattr(np, f"arc{name[1:]}", math.erf)
    rule = Rule(getattr(math, name), ufunc, lambda u, _, y: (slope(u, y),))
    return getattr(ca, f"OP_{name.upper()}"), rule


def _of_power(a: Any, b: Any, y: Any) -> tuple[Any, ...]:
    return b * a ** (b - 1) if b else 0.0, y * np.log(a) if a > 0 else 0.0


def _of_hypot(a: Any, b: Any, y: Any) -> tuple[Any, ...]:
    return (a / y, b / y) if y else (0.0, 0.0)


#: By CasADi's operation code.
RULES = {
    ca.OP_ADD: Rule(float.__add__, np.add, lambda a, b, y: (1.0, 1.0)),
    ca.OP_SUB: Rule(float.__sub__, np.subtract, lambda a, b, y: (1.0, -1.0)),
    ca.OP_MUL: Rule(float.__mul__, np.multiply, lambda a, b, y: (b, a)),
    ca.OP_DIV: Rule(float.__truediv__, np.divide, lambda a, b, y: (1 / b, -y / b)),
    ca.OP_POW: Rule(math.pow, np.power, _of_power),
    ca.OP_NEG: Rule(float.__neg__, np.negative, lambda u, _, y: (-1.0,)),
    ca.OP_HYPOT: Rule(math.hypot, np.hypot, _of_hypot),
    ca.OP_ATAN2: Rule(math.atan2, np.arctan2, lambda a, b, y: (b / (r := a * a + b * b), -a / r)),
    ca.OP_FMAX: Rule(max, np.fmax, lambda a, b, y: (a == y, a != y)),
    ca.OP_FMIN: Rule(min, np.fmin, lambda a, b, y: (a == y, a != y)),
    **dict(
        _unary(name, slope)
        for name, slope in {
            "fabs": lambda u, y: np.copysign(1, u),
            "sqrt": lambda u, y: 0.5 / y if y else 0.0,  # Under a norm, 0 is a subgradient.
            "exp": lambda u, y: y,
            "expm1": lambda u, y: y + 1,
            "log": lambda u, y: 1 / u,
            "log1p": lambda u, y: 1 / (1 + u),
            "sin": lambda u, y: np.cos(u),
            "cos": lambda u, y: -np.sin(u),
            "tan": lambda u, y: 1 + y * y,
            "asin": lambda u, y: (1 - u * u) ** -0.5,
            "acos": lambda u, y: -((1 - u * u) ** -0.5),
            "atan": lambda u, y: 1 / (1 + u * u),
            "sinh": lambda u, y: np.cosh(u),
            "cosh": lambda u, y: np.sinh(u),
            "tanh": lambda u, y: 1 - y * y,
            "asinh": lambda u, y: (u * u + 1) ** -0.5,
            "acosh": lambda u, y: (u * u - 1) ** -0.5,
            "atanh": lambda u, y: 1 / (1 - u * u),
            "erf": lambda u, y: np.exp(-u * u) * 2 / math.sqrt(math.pi),
        }.items()
    ),
}


class Decision(NamedTuple):
    """A comparison of two nodes, or the floor of one, and how it came out."""

    #: The instruction that made it.
    site: Hashable
    operation: int
    left: int
    right: int
    outcome: int
    #: How many nodes were made before it.
    time: int


#: (the site, the outcome that the values give) -> the outcome to take
Steering = Callable[[Hashable, int], int]


class Recording:
    """Nodes are (operation, operand, operand). The first are the entries of x.

    With `keeps_kinks`, abs, max and min are operations. Otherwise they are decisions too.
    """

    def __init__(
        self, x: Array, steering: Steering | None, keeps_kinks: bool, places: Places | None = None
    ) -> None:
        self._places = places
        #: By node that is a kink or a comparison: the user's line that made it.
        self.lines: dict[int, Line | None] = {}
        self.x, self.steering, self.keeps_kinks = x, steering, keeps_kinks
        self.nodes = [(ca.OP_INPUT, i, NONE) for i in range(x.size)]
        self.values: list[float] = x.tolist()
        self.decisions: list[Decision] = []
        #: The nodes of the function's value.
        self.outputs: list[int] = []

    @property
    def code(self) -> tuple[int, ...]:
        """The path."""
        return tuple(decision.outcome for decision in self.decisions)

    def add(self, operation: int, left: int, right: int, value: float) -> int:
        """A new node."""
        node = len(self.values)
        if node > MOST_NODES:
            raise UntraceableError("This is too much work to record number by number.")
        if not node % STRIDE:
            check_clock()
        self.nodes.append((operation, left, right))
        self.values.append(value)
        if operation in _KINKS and self._places:
            self.lines[node] = self._places.line()
        return node

    def decide(self, site: Hashable, operation: int, left: int, right: int, outcome: int) -> int:
        """The outcome to take."""
        if self.steering is not None:
            outcome = self.steering(site, outcome)
        self.decisions.append(Decision(site, operation, left, right, outcome, len(self.values)))
        return outcome

    @uncollected()
    def as_graph(self) -> ScalarGraph:
        """Return the path as a model whose objective is the outputs. A decision is a comparison."""
        operations = [operation for operation, _, _ in self.nodes]
        operands: list[tuple[int, ...]]
        operands = [(a, b) if b >= 0 else (a,) if a >= 0 else () for _, a, b in self.nodes]
        graph = ScalarGraph([self.x.size, 0], [self.outputs, []], operations, operands)
        graph.payload = {k: self.values[k] for k, each in enumerate(operands) if not each}
        for k in range(self.x.size):
            operands[k], graph.payload[k] = (), (0, k)
        for k, operation in enumerate(operations):
            if operation == ca.OP_POW and operations[(exponent := operands[k][1])] == ca.OP_CONST:
                operations[k] = {2: ca.OP_SQ, 0.5: ca.OP_SQRT}.get(
                    self.values[exponent], ca.OP_CONSTPOW
                )
                operands[k] = operands[k][: 1 + (operations[k] == ca.OP_CONSTPOW)]
        for _, operation, left, right, outcome, _ in self.decisions:
            if operation == ca.OP_FLOOR:  # Its outcome holds between two thresholds at most 1 away.
                for offset in (-0.5, 0.0, 0.5, 1.0):
                    graph.apply(ca.OP_LT, left, graph.constant(outcome + offset))
            else:
                graph.apply(operation, left, right)
        return graph

    def sweep(self, output: int) -> tuple[Array, float]:
        """A node's gradient, and the most that one rounding in each operation can change it."""
        nodes, values, n = self.nodes, self.values, self.x.size
        adjoints = [0.0] * len(values)
        adjoints[output] = 1.0
        for node in range(output, n - 1, -1):
            if not (weight := adjoints[node]):
                continue
            operation, a, b = nodes[node]
            if operation == ca.OP_ADD:  # The two commonest, without a call.
                adjoints[a] += weight
                adjoints[b] += weight
            elif operation == ca.OP_MUL:
                adjoints[a] += weight * values[b]
                adjoints[b] += weight * values[a]
            elif operation != ca.OP_CONST:
                operands = np.float64(values[a]), np.float64(values[b])  # These do not raise.
                slopes = RULES[operation].slopes(*operands, values[node])
                for operand, slope in zip((a, b), slopes, strict=False):
                    adjoints[operand] += weight * float(slope)
        return np.array(adjoints[:n]), EPSILON * float(
            np.nansum(np.abs(np.multiply(adjoints, values)))
        )
