"""Replace a trace's sorted columns by what it needs of them: sums over blocks of ranks.

Two neighbouring ranks are in one block if everything has the same slope in both, at a point in
general position. The trace then depends on them only through their sum. So the mean of the k
greatest is one sum, however it was written.
"""

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.patterns import added_up, rows_of
from branchinfo.encoding.columns import stacked, take
from branchinfo.encoding.lifted import Lifted
from branchinfo.encoding.orders import Order
from branchinfo.frontends.tracing.refusals import UntraceableError
from branchinfo.frontends.tracing.tape import Tape

#: Slopes that agree to this share are the same.
SAME = 1e-13
#: Every entry has a switch for every block, and there may be this many.
MOST_SWITCHES = 300_000


def resolved(expressions: list[ca.MX], x: ca.MX, tape: Tape) -> list[ca.MX]:
    """The expressions in x alone."""
    if not tape.sorts:
        return expressions
    columns, symbols = ([pair[k].expression for pair in tape.sorts] for k in (0, 1))
    slopes = _slopes(stacked([*expressions, *columns]), x, stacked(symbols))
    ends = np.cumsum([symbol.numel() for symbol in symbols])[:-1]
    values = list(map(_by_blocks, columns, np.split(slopes, ends)))
    return ca.substitute_inplace(symbols, values, expressions, False)[1]


def _slopes(results: ca.MX, x: ca.MX, symbols: ca.MX) -> Array:
    """In the symbols, of a random sum of the results and of every arm of their operators."""
    function = ca.Function("sorted", [ca.vertcat(x, symbols), ca.MX(0, 1)], [ca.MX(0), results])
    lifted, rng = Lifted(function), np.random.default_rng(0)
    graph = lifted.derivatives
    first = x.numel()
    count = symbols.numel()
    jacobian = graph.first_order(rng.uniform(0.25, 0.75, graph.shape[1]), np.zeros(0)).jacobian
    columns = graph.pattern.indices - first
    at = np.flatnonzero((columns >= 0) & (columns < count))
    row, which, factors = lifted.users(rows_of(graph.pattern)[at])
    weights = rng.uniform(1, 2, row.max(initial=0) + 1)[row]
    return added_up(columns[at][which], weights * factors * jacobian[at][which], count)


def _by_blocks(column: ca.MX, slopes: Array) -> ca.MX:
    """In place of the sorted entries: each block's sum as its first, and zeros."""
    size = slopes.size
    differs = ~(np.abs(np.diff(slopes)) <= SAME * np.abs(slopes[1:]))
    starts = np.flatnonzero(np.append(True, differs)).tolist()
    blocks = [(a, b) for a, b in zip(starts, [*starts[1:], size], strict=True) if slopes[a]]
    plain = {(0, 1): ca.mmin, (size - 1, size): ca.mmax, (0, size): ca.sum1}
    ends = [block for block in blocks if block in plain]
    inner = tuple(block for block in blocks if block not in plain)
    if size * len(inner) > MOST_SWITCHES:
        raise UntraceableError(
            "A graph can hold sums of many sorted entries, but not each of them."
        )
    sums = [plain[block](column) for block in ends]
    sums += [Order(size, inner).of(column)[0]] if inner else []
    places = np.full(size, len(blocks))
    places[[a for a, _ in (*ends, *inner)]] = np.arange(len(blocks))
    return take(stacked([*sums, ca.MX.zeros(size)]), places)  # One zero would seem to be broadcast.
