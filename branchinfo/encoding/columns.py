"""The lifted graph's expressions as columns, and the operations on them that both walks share."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Indices
from branchinfo.encoding.guards import truth
from branchinfo.encoding.lifting import Lifter
from branchinfo.encoding.operations import SIGNED, SWITCHES, Dependence


class Value(NamedTuple):
    """An expression of the lifted graph, and how it varies with x."""

    expression: ca.MX
    dependence: int


Call = Callable[[ca.Function, Sequence[Value]], list[Value]]


def lift_elementwise(
    lifter: Lifter, operation: int, operands: Sequence[ca.MX], dependences: Sequence[int]
) -> ca.MX:
    """An entrywise operation on dense columns of one length, lifted if it is a kink."""
    continuous = max(dependences) == Dependence.CONTINUOUS
    if operation == ca.OP_IF_ELSE_ZERO:
        condition, then, otherwise = [*operands, ca.MX.zeros(operands[0].shape)][:3]
        if continuous:
            return lifter.select(condition, dependences[0], then, otherwise)
        if lifter.fuzzy:
            return truth(condition) * then + (1 - truth(condition)) * otherwise
        return ca.if_else(condition, then, otherwise)
    if operation == SIGNED:
        sign, value = operands
        if lifter.fuzzy:
            return lifter.select((1 + sign) / 2, Dependence.STEPPED, value, -value)
        return lifter.select(sign > 0, Dependence.STEPPED, value, -ca.fabs(sign) * value)
    if continuous and operation == ca.OP_FABS:
        return lifter.absolute(*operands)
    if continuous and operation in SWITCHES:
        return lifter.switch(operation, *operands)
    if continuous and operation == ca.OP_COPYSIGN:
        return lifter.copysign(operands[0], operands[1], dependences)
    if continuous and operation == ca.OP_HYPOT:
        return lifter.norm(ca.vertcat(*operands), operands[0].numel())
    build = functools.partial(ca.MX.unary if len(operands) == 1 else ca.MX.binary, operation)
    return lifter.smooth(operation, build, *operands)


def take(column: ca.MX, places: Indices) -> ca.MX:
    """`column[places]`, as a slice where it is one."""
    first, last = int(places[0]), int(places[-1])
    if last - first + 1 == places.size and (np.diff(places) == 1).all():
        return column if places.size == column.numel() else column[first : last + 1]
    return dense_column(column[places.tolist()])


def nonzeros(matrix: ca.MX) -> ca.MX:
    """A matrix's structural nonzeros as a dense column."""
    return cast_to(matrix, ca.Sparsity.dense(matrix.nnz(), 1))


# Python's call of a CasADi operation costs 30 times as much as asking whether it is needed.


def cast_to(matrix: ca.MX, pattern: ca.Sparsity) -> ca.MX:
    """The same nonzeros in another pattern."""
    return matrix if matrix.sparsity() == pattern else ca.sparsity_cast(matrix, pattern)


def dense_column(matrix: ca.MX) -> ca.MX:
    """Return all of a matrix's entries as one column."""
    matrix = matrix if matrix.is_dense() else ca.densify(matrix)
    return matrix if matrix.is_column() else ca.vec(matrix)


def reshaped(matrix: ca.MX, shape: tuple[int, int]) -> ca.MX:
    """The same entries in another shape."""
    return matrix if matrix.shape == shape else ca.reshape(matrix, *shape)


def stacked(columns: Sequence[ca.MX]) -> ca.MX:
    """Columns one below the other."""
    columns = [column for column in columns if column.numel()] or [ca.MX(0, 1)]
    return ca.vertcat(*columns) if len(columns) > 1 else columns[0]
