"""Running sums, maxima and minima, as calls that the lifter knows for chains.

A chain has one operator for each entry, which takes that entry and the operator before it. Its
values are computed by doubling, in log2(length) vector steps, as a graph has no loops.
"""

import functools
from collections.abc import Callable

import casadi as ca

from branchinfo.encoding.operators import Kind
from branchinfo.encoding.shield import shielded

#: The operation that a chain repeats, by the kind of its operators.
OPERATIONS = {Kind.MAX: ca.OP_FMAX, Kind.MIN: ca.OP_FMIN, Kind.LINK: ca.OP_ADD}
_KINDS = {f"branchinfo_running_{kind.name.lower()}": kind for kind in OPERATIONS}


def running(kind: Kind, column: ca.MX, lanes: int) -> ca.MX:
    """Entry i is combined with entry i - `lanes` of the result."""
    table = ca.MX.sym("table", lanes, column.numel() // lanes)
    name = next(name for name in _KINDS if _KINDS[name] == kind)
    function = ca.Function(name, [table], [scanned(kind, ca.vec(table), lanes)])
    return shielded(function.call([ca.reshape(column, table.shape)])[0])


def running_kind(function: ca.Function) -> Kind | None:
    """The kind of chain that a function from `running` stands for."""
    return _KINDS.get(function.name())


def scanned(kind: Kind, column: ca.MX, lanes: int) -> ca.MX:
    """The running results."""
    combine = functools.partial(ca.MX.binary, OPERATIONS[kind])
    step = lanes
    while step < column.numel():
        column, step = _extended(combine, column, step), 2 * step
    return column


def carried(column: ca.MX, carries: ca.MX, lanes: int) -> ca.MX:
    """Each entry that `carries` is replaced by the last one before it that does not."""
    step = lanes
    while step < column.numel():
        column = _extended(functools.partial(_either, carries[step:]), column, step)
        carries, step = _extended(ca.logic_and, carries, step), 2 * step
    return column


def _either(carries: ca.MX, own: ca.MX, earlier: ca.MX) -> ca.MX:
    return ca.if_else(carries, earlier, own)


def _extended(combine: Callable[[ca.MX, ca.MX], ca.MX], column: ca.MX, step: int) -> ca.MX:
    return ca.vertcat(column[:step], combine(column[step:], column[:-step]))
