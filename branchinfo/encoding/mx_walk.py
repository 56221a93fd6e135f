"""Rebuild an MX function node by node, lifting its operators at the vector level."""

from collections.abc import Sequence

import casadi as ca
import numpy as np
from scipy import sparse

from branchinfo.base.arrays import with_entries
from branchinfo.base.limits import clocked
from branchinfo.encoding.columns import (
    Call,
    Value,
    cast_to,
    dense_column,
    lift_elementwise,
    nonzeros,
    reshaped,
    stacked,
    take,
)
from branchinfo.encoding.data_products import DataProduct
from branchinfo.encoding.guards import FUZZY_LOGIC, GUARDS
from branchinfo.encoding.lifting import Lifter, is_worth_a_link
from branchinfo.encoding.mx_plan import PART, Node, squares_under
from branchinfo.encoding.operations import (
    BROADCAST_BADLY,
    ENCODED,
    EXTREMA,
    NORMS,
    UNENCODED,
    Dependence,
)
from branchinfo.encoding.operators import Kind
from branchinfo.encoding.quadratic_graph import read_quadratic
from branchinfo.encoding.smooth_graph import SmoothGraph


class MXWalk:
    """Holds the new expression of each node."""

    def __init__(self, nodes: list[Node], n_out: int, lifter: Lifter, call: Call) -> None:
        self._nodes, self._n_out, self._lifter, self._call = nodes, n_out, lifter, call
        self._order = {node: k for k, node in enumerate(nodes)}

    def run(self, inputs: Sequence[ca.MX]) -> list[Value]:
        """The function's outputs for these inputs, all as columns of nonzeros."""
        self._new: dict[Node, ca.MX] = {}
        outputs: list[list[Node]] = [[] for _ in range(self._n_out)]
        for node in clocked(self._nodes):
            if node.operation == ca.OP_INPUT:
                where, pattern = node.source.info(), node.source.sparsity()
                column = inputs[where["ind"]]
                if pattern.nnz() != column.numel():
                    column = column[where["offset"] : where["offset"] + pattern.nnz()]
                self._new[node] = cast_to(column, pattern)
            elif node.operation == ca.OP_OUTPUT:
                outputs[node.source.info()["ind"]].append(node.operands[0])
            else:
                self._new[node] = self._emit(node)
        return [
            Value(
                stacked([nonzeros(self._new[node]) for node in segments]),
                max((node.dependence for node in segments), default=0),
            )
            for segments in outputs
        ]

    def _emit(self, node: Node) -> ca.MX:
        operation = node.operation
        operands = [self._new[operand] for operand in node.operands]
        if operation == ca.OP_CALL:
            values = [Value(self._new[operand], operand.dependence) for operand in node.operands]
            return [out.expression for out in self._call(node.source.which_function(), values)]
        if operation in BROADCAST_BADLY and node.source.nnz() > 1:
            operands = [
                ca.MX(node.source.sparsity(), value)
                if value.is_scalar(True) and operand.dependence
                else value
                for operand, value in zip(node.operands, operands, strict=True)
            ]
        lifted = None
        if any(operand.dependence == Dependence.CONTINUOUS for operand in node.operands):
            self._lifter.hides_kinks |= operation in UNENCODED
            if operation in ENCODED and node.source.nnz():
                lifted = self._kink(node, operands)
            elif operation in (ca.OP_MTIMES, ca.OP_DOT):
                lifted = self._link(node, operands)
            if lifted is None:
                self._lifter.note_root(operation, operands)
        elif node.dependence == Dependence.STEPPED and operation in (ca.OP_MTIMES, ca.OP_DOT):
            lifted = self._link(node, operands)  # as for the size of a selection
        is_guarded = self._lifter.guarded and operation in GUARDS
        if lifted is None and (is_guarded or (self._lifter.fuzzy and operation in FUZZY_LOGIC)):
            lifted = self._entrywise(node, operands)
        if lifted is None:
            return _reapply(node, operands)
        return _with_pattern(reshaped(lifted, node.source.shape), node.source.sparsity())

    def _kink(self, node: Node, operands: list[ca.MX]) -> ca.MX | None:
        operation, lifter = node.operation, self._lifter
        if operation in EXTREMA:
            entrywise = operation in (ca.OP_FMAX, ca.OP_FMIN)
            arms = []
            for operand, value in zip(node.operands, operands, strict=True):
                arm = _column(value, node.source.shape if entrywise else value.shape)
                arms += [arm, -arm] if operand in node.both_signs else [arm]
            kind = Kind.MIN if operation in (ca.OP_FMIN, ca.OP_MMIN) else Kind.MAX
            return lifter.extremum(kind, stacked(arms), node.source.numel())
        if operation == ca.OP_FABS:
            return cast_to(lifter.absolute(nonzeros(operands[0])), operands[0].sparsity())
        if operation == ca.OP_NORM1:
            return ca.sum1(lifter.absolute(nonzeros(operands[0])))
        if operation in NORMS:
            return lifter.norm(nonzeros(operands[0]), 1)
        if operation == ca.OP_SQRT:
            return self._norms(node.operands[0])
        return self._entrywise(node, operands)

    def _entrywise(self, node: Node, operands: list[ca.MX]) -> ca.MX:
        columns = [_column(operand, node.source.shape) for operand in operands]
        dependences = [operand.dependence for operand in node.operands]
        return lift_elementwise(self._lifter, node.operation, columns, dependences)

    def _norms(self, radicand: Node) -> ca.MX | None:
        """The root of `radicand` as 2-norms, if it is made of weighted sums of squares."""
        found = squares_under(radicand)
        if found is None:
            return None
        squares, between = found
        # The weights are the Jacobian of the map, with a symbol for each squared entry.
        bases = [nonzeros(self._new[square.operands[-1]]) for square in squares]
        symbols = [ca.MX.sym("square", base.numel()) for base in bases]
        new = {
            square: ca.sparsity_cast(s, square.source.sparsity())
            if square.source.nnz() == s.numel()
            else ca.sum1(s)
            for square, s in zip(squares, symbols, strict=True)
        }
        for node in sorted(between, key=self._order.__getitem__):
            new[node] = _reapply(node, [new[operand] for operand in node.operands])
        entries, unused = stacked(symbols), ca.MX.sym("p", 0)
        function = ca.Function(
            "weights", [entries, unused], [ca.MX(0), dense_column(new[radicand])]
        )
        linear = read_quadratic(function) or SmoothGraph(function)
        found_at_zero = linear.first_order(np.zeros(entries.numel()), np.zeros(0))
        offset = found_at_zero.rows
        weights = with_entries(linear.pattern, found_at_zero.jacobian)
        widths = np.diff(weights.indptr)
        if offset.any() or weights.data.min(initial=0) < 0 or widths.min() == 0:
            return None
        components = stacked(bases)
        roots = []
        places = []
        for width in np.unique(widths):
            places.append(np.flatnonzero(widths == width))
            at = (weights.indptr[places[-1]] + np.arange(width)[:, None]).ravel()
            rows = take(components, weights.indices[at])
            if (weights.data[at] != 1).any():
                rows = rows * ca.DM(np.sqrt(weights.data[at]))
            roots.append(self._lifter.norm(rows, places[-1].size))
        return take(stacked(roots), np.argsort(np.concatenate(places)))

    def _link(self, node: Node, operands: list[ca.MX]) -> ca.MX | None:
        """A constant product or a long inner product behind a symbol, where that pays."""
        left, right = operands[-2:]
        if node.operation == ca.OP_DOT:
            if not is_worth_a_link((1, left.nnz()), left.nnz(), node.curved):
                return None
            terms = nonzeros(left * right)
            return self._lifter.link(
                sparse.csr_matrix(np.ones(terms.numel())), terms, ca.sum1(terms)
            )
        if left.is_constant() == right.is_constant():
            return None
        on_left = left.is_constant()
        factor, operand = (left, right) if on_left else (right.T, left)
        copies = right.size2() if on_left else left.size1()
        shape = (node.source.numel(), operand.numel())
        if not is_worth_a_link(shape, factor.nnz() * copies, node.curved):
            return None
        numbers = ca.evalf(factor)
        if copies == 1 and numbers.is_dense():
            data = DataProduct(np.reshape(numbers.nonzeros(), numbers.shape, order="F"))
            product = self._lifter.product(data, _column(operand), Dependence.CONTINUOUS)
            return operands[0] + ca.reshape(product, *node.source.shape)
        matrix = sparse.csr_matrix(numbers.full() if numbers.is_dense() else numbers.sparse())
        if copies > 1:
            identity = sparse.identity(copies)
            matrix = sparse.kron(identity, matrix) if on_left else sparse.kron(matrix, identity)
        product = self._lifter.link(matrix.tocsr(), _column(operand), _column(left @ right))
        return operands[0] + ca.reshape(product, *node.source.shape)


def _reapply(node: Node, operands: list[ca.MX]) -> ca.MX:
    """The node's own operation on new operands; a list if it has several outputs."""
    if node.operation == PART:
        return _with_pattern(operands[0][node.position], node.source.sparsity())
    if not operands and not node.source.has_output():
        return node.source
    results = node.source.eval_mx(operands)
    if node.source.has_output():
        return results
    return _with_pattern(results[0], node.source.sparsity())


def _with_pattern(matrix: ca.MX, pattern: ca.Sparsity) -> ca.MX:
    """Simplifications may change a result's sparsity, which its users rely on."""
    return matrix if matrix.sparsity() == pattern else ca.project(matrix, pattern)


def _column(matrix: ca.MX, shape: tuple[int, int] | None = None) -> ca.MX:
    """A matrix, repeated to fill `shape`, as a dense column."""
    if shape is not None and matrix.shape != shape:
        matrix = ca.repmat(matrix, shape[0] // matrix.size1(), shape[1] // matrix.size2())
    return dense_column(matrix)
