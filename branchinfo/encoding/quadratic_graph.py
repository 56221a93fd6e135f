"""Read linear rows and a quadratic objective straight from an MX graph of vector operations.

Most fits are of this kind once their kinks are lifted. CasADi would find their derivatives by
colouring and sweeps, which for 100,000 rows takes longer than the solve.

Each node is an `Affine` function of z and of the products that have been met so far.
"""

from __future__ import annotations

from collections.abc import Callable
from itertools import pairwise
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.patterns import Assembly, Triangle, added_up, rows_of
from branchinfo.encoding.affine import Affine
from branchinfo.encoding.buffers import Buffered, transposed_pattern
from branchinfo.encoding.smooth_graph import Derivatives, FirstOrder

#: A product of two sums with more terms than this, for each entry, is left to CasADi.
MOST_TERMS = 10_000


class QuadraticGraph(Derivatives):
    """The objective is constant + slope @ z + z'Hz / 2, and the rows are offsets + jacobian @ z."""

    has_linear_rows = is_quadratic = True
    triangle: Triangle

    def __init__(self, objective: tuple[float, Array, sparse.csr_matrix], rows: Affine) -> None:
        self._constant, self._slope, lower = objective
        self._offsets, self.pattern = rows.constants, rows.matrix(self._slope.size)
        self.shape, self.triangle = self.pattern.shape, Triangle(lower)

    def first_order(self, z: Array, p: Array) -> FirstOrder:
        gradient = self._slope + self.triangle.times(self.triangle.pattern.data, z)
        objective = self._constant + float((self._slope + gradient) @ z) / 2
        return FirstOrder(
            objective, self.pattern @ z + self._offsets, gradient, self.pattern.data.copy()
        )

    def second_order(self, z: Array, p: Array, weights: Array) -> Array:
        return weights[0] * self.triangle.pattern.data

    def is_linear(self, rows: slice) -> bool:
        return True


def read_quadratic(function: ca.Function) -> QuadraticGraph | None:
    """Read an MX function (z, p) -> (objective, rows).

    Return None unless it is quadratic in z and free of p.
    """
    try:
        with np.errstate(all="raise", under="ignore"):
            return _Reader(function).graph()
    except (_UnreadableError, FloatingPointError):
        return None


class _UnreadableError(Exception):
    pass


class _Reader:
    def __init__(self, function: ca.Function) -> None:
        self._function, self._size = function, function.nnz_in(0)
        #: The two factors of each product. Their entries count on from those of z.
        self._products: list[tuple[Affine, Affine]] = []
        self._columns = self._size

    def graph(self) -> QuadraticGraph:
        """Walk the instructions."""
        function, slots, outputs = self._function, dict[int, Affine](), ([], [])  # type: ignore[var-annotated]
        codes = list(map(function.instruction_id, range(function.n_instructions())))
        if not set(codes) <= {ca.OP_CONST, ca.OP_OUTPUT, *_RULES}:
            raise _UnreadableError
        nodes = list(map(function.instruction_MX, range(len(codes))))
        constants = _values(
            [node for node, code in zip(nodes, codes, strict=True) if code == ca.OP_CONST]
        )
        for k, (code, node) in enumerate(zip(codes, nodes, strict=True)):
            if code == ca.OP_CONST:
                slots[function.instruction_output(k)[0]] = Affine(constants.pop(0))
                continue
            operands = [
                slots[slot] for slot in function.instruction_input(k) if code != ca.OP_INPUT
            ]
            if code == ca.OP_OUTPUT:
                outputs[function.instruction_output(k)[0]].append(operands[0])
                continue
            results = _RULES[code](self, node, *operands)
            results = results if isinstance(results, list) else [results]
            slots.update(zip(function.instruction_output(k), results, strict=True))
        objective, rows = (Affine.stacked(parts or [Affine(np.zeros(0))]) for parts in outputs)
        if rows.columns.max(initial=0) >= self._size or not np.isfinite(
            rows.constants.sum() + rows.factors.sum()
        ):
            raise _UnreadableError
        return QuadraticGraph(self._expanded(objective), rows)

    def _expanded(self, objective: Affine) -> tuple[float, Array, sparse.csr_matrix]:
        """The objective's constant, its slope at zero and its Hessian's lower triangle."""
        size = self._size
        weights = added_up(objective.columns, objective.factors, self._columns)
        constant = objective.constants.item()
        slope = weights[:size].copy()
        start = size
        terms = [(objective.rows[:0], objective.rows[:0], objective.factors[:0])]
        for left, right in self._products:
            left = left.scaled(weights[start : (start := start + left.constants.size)])
            constant += float(left.constants @ right.constants)
            for a, b in ((left, right), (right, left)):
                slope += added_up(a.columns, a.factors * b.constants[a.rows], size)
            which, at = right.terms_of(left.rows)
            i, j = left.columns[which], right.columns[at]
            entries = left.factors[which] * right.factors[at] * (1 + (i == j))
            terms.append((np.maximum(i, j), np.minimum(i, j), entries))
        rows, columns, entries = map(np.concatenate, zip(*terms, strict=True))
        return constant, slope, Assembly(rows, columns, (size, size)).matrix(entries)

    def input(self, node: ca.MX) -> Affine:
        where = node.info()
        if where["ind"]:
            raise _UnreadableError
        return Affine.of_variables(where["offset"], node.nnz())

    def add(self, node: ca.MX, *operands: Affine) -> Affine:
        left, right = _entrywise(node, operands)
        return left.plus(right if node.op() == ca.OP_ADD else right.scaled(-1.0))

    def multiply(self, node: ca.MX, *operands: Affine) -> Affine:
        return self.product(*_entrywise(node, operands))

    def divide(self, node: ca.MX, *operands: Affine) -> Affine:
        left, right = _entrywise(node, operands)
        if right.rows.size:
            raise _UnreadableError
        return left.scaled(1 / right.constants)

    def dot(self, node: ca.MX, left: Affine, right: Affine) -> Affine:
        return self.product(left, right).summed(np.zeros(left.constants.size, np.intp), 1)

    def product(self, left: Affine, right: Affine) -> Affine:
        if not (left.rows.size and right.rows.size):
            return left.scaled(right.constants) if left.rows.size else right.scaled(left.constants)
        count = left.constants.size
        if max(left.columns.max(), right.columns.max()) >= self._size:
            raise _UnreadableError
        if left.rows.size * right.rows.size > MOST_TERMS * count**2:
            raise _UnreadableError
        self._products.append((left, right))
        self._columns += count
        return Affine.of_variables(self._columns - count, count)

    def matrix_product(self, node: ca.MX, start: Affine, left: Affine, right: Affine) -> Affine:
        """start + left @ right, where only the left factor may be sparse."""
        pattern = node.dep(1).sparsity()
        (height, width), (inner, _) = node.shape, node.dep(2).shape
        if not (node.is_dense() and node.dep(2).is_dense()):
            raise _UnreadableError
        if pattern.is_dense():
            k, i = np.divmod(np.arange(height * inner), height)
        else:
            transposed = transposed_pattern(pattern)
            k, i = rows_of(transposed), transposed.indices.astype(np.intp)
        if width > 1:
            column = np.arange(width)[:, None]
            left = left.taken(np.tile(np.arange(k.size), width))
            k, i = (k + inner * column).ravel(), (i + height * column).ravel()
        is_whole = height == 1 and pattern.is_dense()
        terms = self.product(left, right if is_whole else right.taken(k))
        return start.plus(terms.summed(i, height * width))


def _values(constants: list[ca.MX]) -> list[Array]:
    """Return the constants' nonzeros by a buffer, as Python's lists cost 30 times as much."""
    values = Buffered(ca.Function("constants", [], constants))() if constants else np.zeros(0)
    ends = np.cumsum([0] + [node.nnz() for node in constants]).tolist()
    return [values[start:end] for start, end in pairwise(ends)]


def _entrywise(node: ca.MX, operands: tuple[Affine, ...]) -> list[Affine]:
    """The operands with one entry for each of the node's. A scalar is repeated."""
    count = node.nnz()
    return [
        part if part.constants.size == count else part.taken(np.zeros(count, np.intp))
        for part in operands
    ]


def _picked(node: ca.MX, operand: Affine) -> Affine:
    def steps(part: dict[str, int]) -> Indices:
        return np.arange(part["start"], part["stop"], part["step"])

    where = node.info()
    if "nz" in where:
        entries = np.array(where["nz"], np.intp)
    elif "slice" in where:
        entries = steps(where["slice"])
    else:
        entries = (steps(where["outer"])[:, None] + steps(where["inner"])).ravel()
    if entries.min(initial=0) < 0:
        raise _UnreadableError
    return operand.taken(entries)


def _split(node: ca.MX, operand: Affine) -> list[Affine]:
    ends = node.info()["offset"]
    return [operand.between(start, end) for start, end in pairwise(ends)]


def _transposed(node: ca.MX, operand: Affine) -> Affine:
    if not node.is_dense():
        raise _UnreadableError
    return operand.taken(np.arange(node.nnz()).reshape(node.shape).T.ravel())


def _repeated(node: ca.MX, operand: Affine) -> Affine:
    return operand.taken(np.arange(node.nnz()) % operand.constants.size)


#: By operation: (the reader, the node, its operands) -> its nonzeros.
_RULES: dict[int, Callable[..., Any]] = {
    ca.OP_INPUT: _Reader.input,
    ca.OP_ADD: _Reader.add,
    ca.OP_SUB: _Reader.add,
    ca.OP_MUL: _Reader.multiply,
    ca.OP_DIV: _Reader.divide,
    ca.OP_DOT: _Reader.dot,
    ca.OP_MTIMES: _Reader.matrix_product,
    ca.OP_SQ: lambda reader, node, u: reader.product(u, u),
    ca.OP_NEG: lambda reader, node, u: u.scaled(-1.0),
    ca.OP_TWICE: lambda reader, node, u: u.scaled(2.0),
    ca.OP_GETNONZEROS: lambda reader, node, u: _picked(node, u),
    ca.OP_TRANSPOSE: lambda reader, node, u: _transposed(node, u),
    ca.OP_HORZREPMAT: lambda reader, node, u: _repeated(node, u),
    **dict.fromkeys([ca.OP_RESHAPE, ca.OP_SPARSITY_CAST], lambda reader, node, u: u),
    **dict.fromkeys([ca.OP_VERTSPLIT, ca.OP_HORZSPLIT], lambda reader, node, u: _split(node, u)),
    **dict.fromkeys([ca.OP_VERTCAT, ca.OP_HORZCAT], lambda reader, node, *u: Affine.stacked(u)),
}
