"""Find the constraints that are written as sums of products, and split them into factors."""

from __future__ import annotations

from collections.abc import Iterator
from functools import cached_property
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Indices, Mask
from branchinfo.base.limits import clocked
from branchinfo.base.patterns import rows_of
from branchinfo.encoding.buffers import Buffered
from branchinfo.encoding.graph_encoder import GraphEncoder
from branchinfo.encoding.inlining import expanded
from branchinfo.encoding.smooth_graph import reopened
from branchinfo.linearisation.generic import generic

_OF_PRODUCTS = (ca.OP_MUL, ca.OP_DIV, ca.OP_TWICE)


class Product(NamedTuple):
    """A term of a constraint: `sign` times its `factors`, which are indices in `Products.nodes`."""

    row: int
    sign: float
    factors: list[int]


class Products:
    """Those rows among the `candidates` in which every term has two factors or more.

    `summands` has for each factor the nodes that it adds up, with their signs.
    """

    def __init__(self, graph: GraphEncoder, candidates: Mask) -> None:
        self.terms: list[Product] = []
        self.nodes: list[ca.SX] = []
        self.summands: dict[int, list[tuple[float, int]]] = {}
        self._numbers: dict[int, int] = {}
        function = graph.compiled.scalar_function
        if function is None and (candidates := candidates & _have_no_linear_term(graph)).any():
            x, p, f, g = graph.expressions()
            function = expanded(ca.Function("model", [x, p], [f, g]))
        if function is None or not function.is_a("SXFunction"):
            return
        (self.x, self.p), (self.f, self.g) = reopened(function)
        entries = self.g.nonzeros()
        #: The constraints that are constant, as when a pair has a side from the last time step.
        self.constant_rows = {float(each) for each in clocked(entries) if each.is_constant()}
        for row in clocked(np.flatnonzero(candidates).tolist()):
            self._read(row, entries[row])

    @cached_property
    def evaluate(self) -> Buffered:
        """(x, p) -> the nodes, and then the constraints."""
        return Buffered(ca.Function("factors", [self.x, self.p], [ca.vcat(self.nodes), self.g]))

    def _read(self, row: int, expression: Any) -> None:
        """Record a row's terms, unless one is no product. A constant may multiply their sum."""
        terms = []
        outer = list(_factors(expression))
        varying = [each for each in outer if not each.is_constant()]
        if len(varying) == 1 and next(_summands(varying[0]))[1].op() in _OF_PRODUCTS:
            expression, outer = varying[0], [each for each in outer if each.is_constant()]
        else:
            outer = []
        for sign, term in _summands(expression):
            factors = list(_factors(term))
            if sum(not each.is_constant() or self._is_row(each) for each in factors) < 2:
                return
            terms.append((sign, outer + factors))
        for sign, factors in terms:
            numbers = list(map(self._number, factors))
            self.terms.append(Product(row, sign, numbers))
            for number, factor in zip(numbers, factors, strict=True):
                if number not in self.summands:
                    self.summands[number] = [(s, self._number(u)) for s, u in _summands(factor)]

    def _is_row(self, constant: Any) -> bool:
        return float(constant) in self.constant_rows

    def _number(self, node: Any) -> int:
        number = self._numbers.setdefault(node.element_hash(), len(self.nodes))
        if number == len(self.nodes):
            self.nodes.append(node)
        return number


def _summands(expression: Any) -> Iterator[tuple[float, Any]]:
    """Yield the terms of a scalar sum with their signs, the last first."""
    stack = [(1.0, expression)]
    while stack:
        sign, node = stack.pop()
        operation = node.op()
        if operation in (ca.OP_ADD, ca.OP_SUB):
            stack += [(sign, node.dep(0)), (sign if operation == ca.OP_ADD else -sign, node.dep(1))]
        elif operation == ca.OP_NEG:
            stack.append((-sign, node.dep(0)))
        else:
            yield sign, node


def _factors(term: Any) -> Iterator[Any]:
    """Yield the factors of a scalar product. A divisor comes as its reciprocal."""
    stack = [term]
    while stack:
        node = stack.pop()
        operation = node.op()
        if operation == ca.OP_MUL:
            stack += [node.dep(0), node.dep(1)]
        elif operation == ca.OP_DIV:
            stack.append(node.dep(0))
            yield 1 / node.dep(1)
        elif operation in (ca.OP_NEG, ca.OP_TWICE):
            stack.append(node.dep(0))
            yield ca.SX(-1 if operation == ca.OP_NEG else 2)
        else:
            yield node


def _have_no_linear_term(graph: GraphEncoder) -> Mask:
    """Return the constraints in which every slope varies, as those of a product do.

    That rules out nearly all others, and costs less than writing a vector graph out in scalars.
    """
    derivatives, count = graph.derivatives, graph.compiled.n_constraints
    if derivatives.has_linear_rows:
        return np.zeros(count, dtype=bool)
    points = np.abs(generic(2, derivatives.shape[1]))
    first, second = (derivatives.first_order(z, graph.p).jacobian for z in points)
    is_constant = (first == second) & (first != 0)
    rows: Indices = rows_of(derivatives.pattern)
    return np.bincount(rows, is_constant, derivatives.shape[0])[-count:] == 0
