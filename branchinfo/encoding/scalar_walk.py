"""Emit a planned scalar graph as vector MX nodes, lifting its operators."""

import functools
from collections.abc import Sequence
from itertools import chain

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.limits import clocked
from branchinfo.base.patterns import Assembly, added_up
from branchinfo.encoding.columns import (
    Call,
    Value,
    cast_to,
    dense_column,
    lift_elementwise,
    nonzeros,
    stacked,
    take,
)
from branchinfo.encoding.lifting import Lifter, is_worth_a_link
from branchinfo.encoding.operations import Dependence
from branchinfo.encoding.operators import Kind
from branchinfo.encoding.scalar_plan import MAXIMUM, NORM, SUM, Key, Plan

_CONSTANTS = 0


class ScalarWalk:
    """Holds each emitted group's vector, and where in them each scalar node lies."""

    def __init__(self, plan: Plan, lifter: Lifter, call: Call) -> None:
        self._plan, self._lifter, self._call = plan, lifter, call

    def run(self, inputs: Sequence[ca.MX]) -> list[Value]:
        """The graph's outputs for these inputs, all as columns of nonzeros."""
        plan = self._plan
        self._vectors: list[ca.MX] = [ca.MX(), *inputs]
        self._vector = np.zeros(len(plan.operands), dtype=np.intp)
        self._place = np.zeros(len(plan.operands), dtype=np.intp)
        self._constant = np.zeros(len(plan.operands))
        for node, payload in plan.graph.payload.items():
            if plan.operations[node] == ca.OP_CONST:
                self._constant[node] = payload
            elif plan.operations[node] == ca.OP_INPUT:
                self._vector[node], self._place[node] = payload[0] + 1, payload[1]
        for key, nodes in clocked(plan.groups.items()):
            self._vectors.append(self._emit(key, nodes))
            self._vector[nodes] = len(self._vectors) - 1
            self._place[nodes] = np.arange(len(nodes))
        return [
            Value(
                self._gather(np.array(nodes, dtype=np.intp)),
                max((plan.dependence[node] for node in nodes), default=0),
            )
            for nodes in plan.graph.outputs
        ]

    def _gather(self, nodes: Indices) -> ca.MX:
        """The column of these nodes' values."""
        if nodes.size <= 1:
            return self._scalar(nodes[0]) if nodes.size else ca.MX(0, 1)
        vectors = self._vector[nodes]
        if (vectors == vectors[0]).all():
            if vectors[0] == _CONSTANTS:
                return ca.MX(ca.DM(self._constant[nodes]))
            return take(self._vectors[vectors[0]], self._place[nodes])
        order = np.argsort(vectors, kind="stable")
        parts = np.split(nodes[order], np.flatnonzero(np.diff(vectors[order])) + 1)
        return take(ca.vertcat(*map(self._gather, parts)), np.argsort(order))

    def _scalar(self, node: int) -> ca.MX:
        vector = self._vector[node]
        if vector == _CONSTANTS:
            return ca.MX(self._constant[node])
        column = self._vectors[vector]
        return column if column.is_scalar() else column[int(self._place[node])]

    def _emit(self, key: Key, nodes: list[int]) -> ca.MX:
        plan, operation = self._plan, key.operation
        if operation == SUM:
            return self._sum(key, nodes)
        operands = np.array([plan.operands[node] for node in nodes], dtype=np.intp).T
        if operation == ca.OP_CALL:
            return self._called(plan.graph.payload[nodes[0]], operands.ravel(), key.dependences[0])
        if operation == ca.OP_OUTPUT:
            calls, positions = self._vector[operands[0]], [plan.graph.payload[n] for n in nodes]
            distinct, which = np.unique(calls, return_inverse=True)
            results = [self._vectors[call] for call in distinct]
            starts = np.cumsum([0] + [result.numel() for result in results])
            return take(stacked(results), starts[which] + positions)
        if operation >= 0:
            columns = [self._gather(row) for row in operands]
            return lift_elementwise(self._lifter, operation, columns, key.dependences)
        rows = self._gather(operands.ravel())
        factors = np.array([plan.coefficients[node] for node in nodes]).T.ravel()
        rows = _combined(rows, ca.OP_MUL, factors)
        if operation == NORM:
            return self._lifter.norm(rows, len(nodes))
        if key.dependences[0] == Dependence.CONTINUOUS:
            kind = Kind.MAX if operation == MAXIMUM else Kind.MIN
            return self._lifter.extremum(kind, rows, len(nodes))
        pair = ca.fmax if operation == MAXIMUM else ca.fmin
        return functools.reduce(pair, ca.vertsplit(rows, len(nodes)))

    def _sum(self, key: Key, nodes: list[int]) -> ca.MX:
        """Linear combinations, as one sparse product plus constants."""
        plan = self._plan
        if len(nodes) == 1 and len(plan.operands[nodes[0]]) <= 4:  # A deep graph has thousands.
            pairs = zip(plan.operands[nodes[0]], plan.coefficients[nodes[0]], strict=True)
            parts = [_combined(self._scalar(term), ca.OP_MUL, np.array([by])) for term, by in pairs]
            return functools.reduce(functools.partial(ca.MX.binary, ca.OP_ADD), parts)
        terms = np.fromiter(chain.from_iterable(plan.operands[node] for node in nodes), np.intp)
        factors = np.fromiter(chain.from_iterable(plan.coefficients[node] for node in nodes), float)
        rows = np.repeat(np.arange(len(nodes)), [len(plan.operands[node]) for node in nodes])
        fixed = self._vector[terms] == _CONSTANTS
        offset = added_up(rows[fixed], (factors * self._constant[terms])[fixed], len(nodes))
        terms, factors, rows = terms[~fixed], factors[~fixed], rows[~fixed]
        if terms.size == len(nodes) and (rows == np.arange(rows.size)).all():
            return _combined(_combined(self._gather(terms), ca.OP_MUL, factors), ca.OP_ADD, offset)
        distinct, columns = np.unique(terms, return_inverse=True)
        transpose = Assembly(columns, rows, (distinct.size, len(nodes))).matrix(factors)
        operand = self._gather(distinct)
        shape = transpose.shape[::-1]
        pattern = ca.Sparsity(*shape, transpose.indptr.tolist(), transpose.indices.tolist())
        product = dense_column(ca.mtimes(ca.MX(ca.DM(pattern, ca.DM(transpose.data))), operand))
        varies = key.dependences[0] == Dependence.CONTINUOUS
        if varies and is_worth_a_link(shape, transpose.nnz, bool(key.variant)):
            product = self._lifter.link(transpose.T.tocsr(), operand, product)
        return _combined(product, ca.OP_ADD, offset)

    def _called(self, function: ca.Function, operands: Indices, dependence: int) -> ca.MX:
        patterns = [function.sparsity_in(i) for i in range(function.n_in())]
        parts = np.split(operands, np.cumsum([pattern.nnz() for pattern in patterns])[:-1])
        arguments = [
            Value(cast_to(self._gather(part), pattern), dependence)
            for part, pattern in zip(parts, patterns, strict=True)
        ]
        return stacked([nonzeros(out.expression) for out in self._call(function, arguments)])


def _combined(column: ca.MX, operation: int, values: Array) -> ca.MX:
    """A column plus or times constants, unless they change nothing."""
    if (values != values[0]).any():
        return ca.MX.binary(operation, column, ca.MX(ca.DM(values)))
    if values[0] == (operation == ca.OP_MUL):
        return column
    return ca.MX.binary(operation, column, ca.MX(float(values[0])))
