"""A graph as smooth functions for a solver like Ipopt: as it was written, or with y set free."""

import casadi as ca

from branchinfo.base.arrays import Array
from branchinfo.base.smooth import Functions, SparseFunction
from branchinfo.encoding.buffers import Buffered, SparseBuffered
from branchinfo.encoding.compiled import CompiledGraph
from branchinfo.encoding.lifting import Block
from branchinfo.encoding.operators import Kind


def as_written(compiled: CompiledGraph, p: Array) -> Functions:
    """f and g of x, with whatever derivatives CasADi gives at the kinks."""
    lifted = compiled.lifted
    f, g = lifted.closed([lifted.f, lifted.g])
    return _functions(lifted.x, lifted.p, f, g, p)


def with_free_outputs(compiled: CompiledGraph, p: Array) -> Functions:
    """f of z = (x, y), and one constraint for each of the operators' rows and then each of g.

    An arm's constraint is its row minus its operator's output, and a switch's is its row. A norm's
    first row gives the sum of squares minus the output's square.
    """
    lifted = compiled.guarded
    z = ca.vertcat(lifted.x, *(block.symbol for block in lifted.blocks))
    return _functions(
        z, lifted.p, lifted.f, ca.vertcat(*map(_residual, lifted.blocks), lifted.g), p
    )


def _residual(block: Block) -> ca.MX:
    kind, _, size, width = block.shape
    if kind == Kind.NORM:
        squares = ca.sum2(ca.reshape(block.rows, size, width) ** 2)
        return ca.vertcat(squares - block.symbol**2, ca.MX(size * (width - 1), 1))
    return block.rows if kind == Kind.SWITCH else block.rows - ca.repmat(block.symbol, width, 1)


def _functions(z: ca.MX, parameters: ca.MX, f: ca.MX, g: ca.MX, p: Array) -> Functions:
    values = ca.densify(ca.vertcat(f, g))
    weights = ca.MX.sym("weights", values.numel())

    def function(output: ca.MX, *more: ca.MX) -> ca.Function:
        return ca.Function("smooth", [z, parameters, *more], [output])

    def transposed(output: ca.MX, *more: ca.MX) -> SparseFunction:
        entries = SparseBuffered(function(output, *more))
        return SparseFunction(lambda at, *rest: entries(at, p, *rest), entries.pattern.tocoo())

    try:
        hessian = transposed(ca.triu(ca.hessian(ca.dot(weights, values), z)[0]), weights)
    except RuntimeError:
        hessian = None
    value, gradient = Buffered(function(values)), Buffered(function(ca.densify(ca.gradient(f, z))))
    jacobian = transposed(ca.jacobian(g, z).T)
    return Functions(lambda at: value(at, p), lambda at: gradient(at, p), jacobian, hessian)
