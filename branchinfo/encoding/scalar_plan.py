"""Regroup a scalar graph into a few vector operations.

Chains of sums, of maxima and of squares under a root are first merged into single wide nodes.
Nodes of one operation at one depth then form a group, which the walk emits as one MX node. A
chained model with 100,000 scalar operations becomes about ten groups.
"""

from collections import defaultdict
from dataclasses import dataclass, field
from typing import NamedTuple

import casadi as ca

from branchinfo.base.limits import clocked
from branchinfo.encoding.lifting import LONG_SUM
from branchinfo.encoding.operations import GATES, LOGIC, SIGNED, SWITCHES, Dependence
from branchinfo.encoding.scalar_graph import ScalarGraph
from branchinfo.encoding.sizes import require_few_scalars, require_few_vectors

#: The merged nodes. Each has a coefficient for every operand.
SUM, MAXIMUM, MINIMUM, NORM = -1, -2, -3, -4

_ADDING = {ca.OP_ADD: 1.0, ca.OP_SUB: 1.0, ca.OP_NEG: -1.0, ca.OP_TWICE: 2.0}
_WITHOUT_CURVATURE = {
    SUM,
    MAXIMUM,
    MINIMUM,
    NORM,
    ca.OP_FABS,
    ca.OP_IF_ELSE_ZERO,
    SIGNED,
    *SWITCHES,
}
_STEPPING = {*SWITCHES, *LOGIC}
_CONTINUOUS = int(Dependence.CONTINUOUS)

Terms = tuple[tuple[int, ...], list[float]]


class Key(NamedTuple):
    """What the nodes of a group share. Groups are emitted in the order of their keys."""

    depth: int
    operation: int
    #: Of each operand; for a merged node, just the greatest.
    dependences: tuple[int, ...]
    #: A merged node's width; for a sum, whether it is long and feeds curvature; a call's node.
    variant: int


@dataclass
class Plan:
    """A scalar graph's live nodes, merged and grouped."""

    graph: ScalarGraph
    operations: list[int] = field(init=False)
    operands: list[tuple[int, ...]] = field(init=False)
    coefficients: dict[int, list[float]] = field(default_factory=dict)
    dependence: list[int] = field(default_factory=list)
    groups: dict[Key, list[int]] = field(init=False)

    @classmethod
    def of(cls, graph: ScalarGraph, input_dependences: list[int]) -> "Plan":
        """Plan a graph whose inputs vary with x as given."""
        require_few_scalars(len(graph.operands))
        plan = cls(graph)
        plan.operations, plan.operands = list(graph.operations), list(graph.operands)
        uses = plan._trace_dependence(input_dependences)
        plan._group(*plan._merge(uses))
        require_few_vectors(len(plan.groups))
        return plan

    def _trace_dependence(self, inputs: list[int]) -> list[int]:
        """Find how each node varies with x, and count its uses."""
        dependence = self.dependence
        uses = [0] * len(self.operands)
        for node, operands in enumerate(clocked(self.operands)):
            operation = self.operations[node]
            level = 0
            for operand in operands:
                uses[operand] += 1
                if dependence[operand] > level:
                    level = dependence[operand]
            if operation == ca.OP_INPUT:
                level = int(inputs[self.graph.payload[node][0]])
            elif level and operation in _STEPPING:
                level = 1
            dependence.append(level)
        for output in self.graph.outputs:
            for node in output:
                uses[node] += 1
        return uses

    def _merge(self, uses: list[int]) -> tuple[list[bool], list[bool]]:
        """Merge from the outputs down. Says which nodes are live, and which feed curvature."""
        live, curved = [False] * len(uses), [False] * len(uses)
        for output in self.graph.outputs:
            for node in output:
                live[node] = True
        for node in clocked(range(len(uses) - 1, -1, -1)):
            if not live[node]:
                continue
            self._rewrite(node, uses)
            operation = self.operations[node]
            feeds = curved[node] if operation == SUM else operation not in _WITHOUT_CURVATURE
            for operand in self.operands[node]:
                live[operand] = True
                if feeds or uses[operand] > 4:  # Many users fill a Jacobian in, as curvature would.
                    curved[operand] = True
        return live, curved

    def _rewrite(self, node: int, uses: list[int]) -> None:
        operation = self.operations[node]
        terms = None
        if operation in (ca.OP_ADD, ca.OP_MUL) and (choice := self._if_else(node)):
            self.operations[node], self.operands[node] = choice
        elif operation in _ADDING or (operation == ca.OP_MUL and self._scaled(node)):
            operation = SUM
            terms = self._summands(node, uses)
        elif operation in (ca.OP_FMAX, ca.OP_FMIN):
            operation = MAXIMUM if operation == ca.OP_FMAX else MINIMUM
            terms = self._arms(node, uses)
        elif operation in (ca.OP_SQRT, ca.OP_HYPOT) and self.dependence[node] == _CONTINUOUS:
            operation = NORM
            terms = self._components(node)
        if terms:
            self.operations[node] = operation
            self.operands[node], self.coefficients[node] = terms

    def _if_else(self, node: int) -> tuple[int, tuple[int, ...]] | None:
        """Return one operation and its operands, if the node is CasADi's form of an if_else."""
        operations, operands = self.operations, self.operands
        if len(operands[node]) != 2:
            return None
        a, b = operands[node]
        if operations[node] == ca.OP_MUL:
            for gate, value in ((a, b), (b, a)):
                if operations[gate] in GATES and self.dependence[value] == _CONTINUOUS:
                    return GATES[operations[gate]], (gate, value)
        elif operations[a] == operations[b] == ca.OP_IF_ELSE_ZERO:
            for first, second in ((operands[a], operands[b]), (operands[b], operands[a])):
                opposed = operations[second[0]] == ca.OP_NOT and operands[second[0]][0] == first[0]
                if opposed and len(first) == len(second) == 2:
                    return ca.OP_IF_ELSE_ZERO, (*first, second[1])
        return None

    def _scaled(self, node: int) -> tuple[int, float] | None:
        """(operand, factor) if a product is a constant multiple."""
        a, b = self.operands[node]
        if self.operations[a] == ca.OP_CONST:
            return b, self.graph.payload[a]
        return (a, self.graph.payload[b]) if self.operations[b] == ca.OP_CONST else None

    def _summands(self, root: int, uses: list[int] | None) -> Terms:
        """The terms of a sum, looking through nodes of one use, or through all if `uses` is None.

        A factor is not spread over a sum below it, which could cancel badly.
        """
        nodes = []
        factors = []
        stack = [(root, 1.0)]
        while stack:
            node, factor = stack.pop()
            operation, operands = self.operations[node], self.operands[node]
            if node == root or uses is None or (uses[node] == 1 and abs(factor) == 1):
                if operation == ca.OP_SUB:
                    stack += (operands[1], -factor), (operands[0], factor)
                    continue
                if operation in _ADDING and not (operation == ca.OP_ADD and self._if_else(node)):
                    factor *= _ADDING[operation]
                    stack += [(operand, factor) for operand in operands[::-1]]
                    continue
                if operation == ca.OP_MUL and (scaled := self._scaled(node)):
                    stack.append((scaled[0], factor * scaled[1]))
                    continue
            nodes.append(node)
            factors.append(factor)
            if uses is None and not self._is_square(node):
                break
        return tuple(nodes), factors

    def _is_square(self, node: int) -> bool:
        operation, operands = self.operations[node], self.operands[node]
        if operation in (ca.OP_POW, ca.OP_CONSTPOW):
            exponent = operands[1]
            return self.operations[exponent] == ca.OP_CONST and self.graph.payload[exponent] == 2
        return operation == ca.OP_SQ or (operation == ca.OP_MUL and operands[0] == operands[1])

    def _components(self, node: int) -> Terms | None:
        """The components, if the node is the root of a weighted sum of squares."""
        if self.operations[node] == ca.OP_HYPOT:
            return self.operands[node], [1.0, 1.0]
        squares, weights = self._summands(self.operands[node][0], None)
        if min(weights) < 0 or not self._is_square(squares[-1]):
            return None
        return tuple(self.operands[square][0] for square in squares), [w**0.5 for w in weights]

    def _arms(self, root: int, uses: list[int]) -> Terms:
        """The arms of a chain of maxima or minima. An `abs` in a maximum is two of its arms."""
        nodes: list[int] = []
        signs: list[float] = []
        chain, stack = self.operations[root], [root]
        while stack:
            node = stack.pop()
            operation, operands = self.operations[node], self.operands[node]
            inner = uses[node] == 1 and self.dependence[node] == _CONTINUOUS
            if node == root or (inner and operation == chain):
                stack += operands[::-1]
            elif inner and operation == ca.OP_FABS and chain == ca.OP_FMAX:
                nodes += operands * 2
                signs += 1.0, -1.0
            else:
                nodes.append(node)
                signs.append(1.0)
        return tuple(nodes), signs

    def _group(self, live: list[bool], curved: list[bool]) -> None:
        depths = [0] * len(live)
        dependence = self.dependence
        groups = defaultdict(list)
        for node, operands in enumerate(clocked(self.operands)):
            if not (live[node] and operands):
                continue
            operation = self.operations[node]
            depths[node] = depth = 1 + max([depths[operand] for operand in operands])
            levels: tuple[int, ...] = (dependence[node],)
            if operation == SUM:
                variant = int(curved[node] and len(operands) > LONG_SUM)
            elif operation < 0:
                variant = len(operands)
            elif operation == ca.OP_CALL:
                variant = node
            else:
                variant = 0
                levels = tuple([dependence[operand] for operand in operands])
            groups[depth, operation, levels, variant].append(node)
        self.groups = {Key(*key): groups[key] for key in sorted(groups)}
