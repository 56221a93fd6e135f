"""What the code from `rewriting` calls. A *condition* is a bool, or a `Number` that is 0 or 1."""

import operator
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.frontends.paths.number import Number
from branchinfo.frontends.paths.recording import NONE
from branchinfo.frontends.tracing.refusals import BranchingError

Condition = bool | Number

#: By the name of Python's comparison: its function, its operation, and whether that has the sides
#: the other way round.
_COMPARISONS = {
    "Lt": (operator.lt, ca.OP_LT, False),
    "LtE": (operator.le, ca.OP_LE, False),
    "Gt": (operator.gt, ca.OP_LT, True),
    "GtE": (operator.ge, ca.OP_LE, True),
    "Eq": (operator.eq, ca.OP_EQ, False),
    "NotEq": (operator.ne, ca.OP_NE, False),
}
#: The value of a target that has none yet.
_UNBOUND = object()
#: Two expressions are compared down to this depth.
DEPTH = 3
_SINGLE = (Number, float, int, np.number, np.bool_)


def compared(name: str, left: Any, right: Any) -> Condition:
    """Return the condition that a comparison holds."""
    test, operation, is_swapped = _COMPARISONS[name]
    own = left if type(left) is Number else right
    if type(own) is not Number or not (isinstance(left, _SINGLE) and isinstance(right, _SINGLE)):
        return bool(test(left, right))
    a, b = own.like(left), own.like(right)
    return _made(operation, test(a.value, b.value), *((b, a) if is_swapped else (a, b)))


def truth(value: Any) -> Condition:
    """Return the condition that a value is true."""
    return compared("NotEq", value, 0.0) if type(value) is Number else bool(value)


def negated(condition: Condition) -> Condition:
    """Return `not condition`."""
    if type(condition) is not Number:
        return not condition
    return _made(ca.OP_NOT, not condition.value, condition)


def combined(is_and: bool, *parts: Callable[[], Condition]) -> Condition:
    """Return `and` or `or` of some conditions. A plain one that decides it ends the evaluation."""
    whole: Condition = is_and
    for part in (each() for each in parts):
        if type(part) is not Number:
            if part is not is_and:
                return part
        elif type(whole) is not Number:
            whole = part
        else:
            value = (min if is_and else max)(whole.value, part.value)
            whole = _made(ca.OP_AND if is_and else ca.OP_OR, value, whole, part)
    return whole


def choose(condition: Condition, first: Callable[[], Any], second: Callable[[], Any]) -> Any:
    """Return `first() if condition else second()`."""
    if type(condition) is not Number:
        return first() if condition else second()
    return _selected(condition, first(), second())


class Fork:
    """One execution of an `if` statement. It `is_open` if both of its arms are to run."""

    def __init__(self, condition: Condition, *getters: Callable[[], Any]) -> None:
        self._condition: Any = condition
        self._getters, self.is_open = getters, type(condition) is Number
        self.takes_first = self.is_open or condition
        self.takes_second = self.is_open or not condition
        if self.is_open:
            self._saved = self._values()
            if not all(each is _UNBOUND or isinstance(each, _SINGLE) for each in self._saved):
                raise BranchingError  # An arm might change an array in place.

    def rewound(self) -> list[Any]:
        """Keep the targets' values after the first arm, and return those from before it."""
        before, self._saved = self._saved, self._values()
        return before

    def joined(self) -> list[Any]:
        """Return the targets' values on whichever arm the condition selects."""
        pairs = zip(self._saved, self._values(), strict=True)
        return [_selected(self._condition, first, second) for first, second in pairs]

    def _values(self) -> list[Any]:
        values = []
        for getter in self._getters:
            try:
                values.append(getter())
            except NameError:
                values.append(_UNBOUND)
        return values


def _selected(condition: Number, first: Any, second: Any) -> Any:
    """Return CasADi's `if_else`: the sum of two terms, of which one is zero."""
    if first is second or first is _UNBOUND or second is _UNBOUND:
        return second if first is _UNBOUND else first
    if not (isinstance(first, _SINGLE) and isinstance(second, _SINGLE)):
        raise BranchingError
    first, second = condition.like(first), condition.like(second)
    if (clamp := _as_a_clamp(condition, first, second)) is not None:
        return clamp
    for total in (first.node, second.node, condition.recording.nodes[first.node][1]):
        terms = _added_to(total, first), _added_to(total, second)
        if all(term is not None for term in terms):
            # The choices of a running total then do not feed each other.
            return _number(condition, total) + _selected(condition, *terms)
    opposite = _made(ca.OP_NOT, not condition.value, condition)
    arms = (condition, first), (opposite, second)
    a, b = (_made(ca.OP_IF_ELSE_ZERO, arm.value if c.value else 0.0, c, arm) for c, arm in arms)
    return a + b


def _added_to(total: int, number: Number) -> Number | float | None:
    """Return the term by which a number exceeds the node `total`, if it was made as their sum."""
    operation, left, right = number.recording.nodes[number.node]
    if number.node == total:
        return 0.0
    if left != total or operation not in (ca.OP_ADD, ca.OP_SUB):
        return None
    return _number(number, right) if operation == ca.OP_ADD else -_number(number, right)


def _number(like: Number, node: int) -> Number:
    return Number(like.recording, node, like.recording.values[node])


def _as_a_clamp(condition: Number, first: Number, second: Number) -> Number | None:
    """Return the maximum or the minimum that a choice is, if its arms are the sides of its test.

    The other arm may be clamped from the other side already, as after an `elif`, or be zero if the
    first is the difference of the sides.
    """
    nodes, values = condition.recording.nodes, condition.recording.values
    operation, less, more = nodes[condition.node]
    if operation not in (ca.OP_LT, ca.OP_LE):
        return None

    def same(a: int, b: int, depth: int = DEPTH) -> bool:
        if a == b or nodes[a][0] != nodes[b][0] or nodes[a][0] == ca.OP_INPUT or not depth:
            return a == b
        operands = zip(nodes[a][1:], nodes[b][1:], strict=True)
        return values[a] == values[b] and all(same(u, v, depth - 1) for u, v in operands)

    def holds(node: int, side: int, opposite: int) -> bool:
        return same(node, side) or (nodes[node][0] == opposite and side in nodes[node][1:])

    is_excess = nodes[first.node] == (ca.OP_SUB, more, less)
    if is_excess and nodes[second.node][0] == ca.OP_CONST and not second.value:
        return first.maximum(second)
    if same(first.node, less) and holds(second.node, more, ca.OP_FMAX):
        return first.minimum(second)
    if same(first.node, more) and holds(second.node, less, ca.OP_FMIN):
        return first.maximum(second)
    return None


def _made(operation: int, value: float, left: Number, right: Number | None = None) -> Number:
    node = left.recording.add(
        operation, left.node, NONE if right is None else right.node, float(value)
    )
    return Number(left.recording, node, float(value))
