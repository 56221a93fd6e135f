"""A linear `interpolant` as the sum of hinges that it is.

Along each axis the table is a combination of 1, u - u_0 and max(u - u_k, 0) for the inner knots
u_k. With several axes it is a combination of their products, so there is one kink for each knot.
"""

import casadi as ca
import numpy as np

from branchinfo.base.arrays import EPSILON, Array
from branchinfo.encoding.serialised import table_of

#: Each use of a table costs an operator for each knot, and a product for each value. A larger one
#: stays a call, whose kinks are hidden.
MOST_KNOTS, MOST_VALUES = 2000, 100_000
#: A change of slope within this many roundings of the values is none.
ROUNDINGS = 8


def as_hinges(function: ca.Function, uses: int = 1) -> ca.Function | None:
    """Return a linear table of fixed numbers with its kinks in view, and for any other None.

    The function that is returned takes a column for each of its `uses`, as a map of the table does.
    """
    if (
        function.class_name() != "LinearInterpolant"
        or function.n_in() > 1
        or function.size2_in(0) > 1
    ):
        return None
    if (found := table_of(function)) is None:
        return None
    axes, values = found
    if sum(map(len, axes)) > MOST_KNOTS or values.size > MOST_VALUES:
        return None
    if not np.isfinite(values).all():
        return None
    u = ca.MX.sym("u", len(axes), uses)
    table = values.reshape(-1, *map(len, axes), order="F")
    bases = []
    for k, axis in enumerate(axes):
        coefficients, bent = _in_hinges(np.moveaxis(table, k + 1, -1), axis)
        table = np.moveaxis(coefficients, -1, k + 1)
        rows = [ca.DM.ones(1, uses), u[k, :] - axis[0]]
        if bent.size:
            knots = ca.DM(np.tile(bent[:, None], uses))
            rows.append(ca.fmax(ca.repmat(u[k, :], bent.size, 1) - knots, 0))
        bases.append(ca.vertcat(*rows))
    result = ca.DM(table.reshape(-1, table.shape[-1], order="F")) @ bases.pop()
    for basis in reversed(bases):
        count = result.size1() // basis.size1()
        terms = result * basis[np.arange(basis.size1()).repeat(count).tolist(), :]
        result = ca.repmat(ca.DM.eye(count), 1, basis.size1()) @ terms
    return ca.Function("table", [u], [result])


def _in_hinges(table: Array, axis: Array) -> tuple[Array, Array]:
    """Return the coefficients along the last axis, and the knots at which a slope changes."""
    steps = np.diff(axis)
    slopes = np.diff(table) / steps
    noise = ROUNDINGS * EPSILON * (np.abs(table[..., 1:]) + np.abs(slopes * axis[1:])) / steps
    bends = np.diff(slopes)
    bends[np.abs(bends) <= noise[..., 1:] + noise[..., :-1]] = 0.0
    is_bent = bends.any(axis=tuple(range(table.ndim - 1)))
    parts = [table[..., :1], slopes[..., :1], bends[..., is_bent]]
    return np.concatenate(parts, axis=-1), axis[1:-1][is_bent]
