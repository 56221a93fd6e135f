"""The local model as linear relations in dz, from which the certificate's subproblems are made."""

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.patterns import rows_of
from branchinfo.encoding.codes import reachable
from branchinfo.encoding.operators import Kind
from branchinfo.linearisation.monotonicity import Monotonicity, monotonicity
from branchinfo.linearisation.piecewise import Piecewise


def positions(
    form: Piecewise,
    above: Mask,
    below: Mask,
    apex: Mask,
    every_arm: bool = False,
    also: Mask | bool = False,
) -> Monotonicity:
    """Return the monotonicity at the point, where the rows `above` or `below` have a limit.

    An output moves with its active arm, and with the others if they bound it on that side, or if
    `every_arm` may become the active one. A norm at its `apex` depends on its rows in both
    directions. The model counts as both increasing and decreasing in the operators in `also`.
    """
    operators, shares = form.operators, form.branch.shares
    is_arm = operators.is_arm
    at_apex = apex[operators.owner]
    bounding = (above | below,) * 2 if every_arm else (above, below)
    rises, falls = ((shares > 0) | at_apex | (is_arm & rows[: is_arm.size]) for rows in bounding)
    turns = (shares < 0) | at_apex
    is_limit = np.append(~is_arm, np.ones(form.point.constraints.size, dtype=bool))
    both_ways = np.broadcast_to(1.0 * also, form.m)
    return monotonicity(
        np.array([form.gradient[form.n :], both_ways, -both_ways]),
        form.in_outputs,
        operators.owner,
        alike=(rises, falls),
        opposite=(turns, turns),
        limited=(above & is_limit, below & is_limit),
        varies=operators.kind != Kind.SWITCH,
    )


def with_inputs(form: Piecewise, outputs: Mask) -> Mask:
    """Return these operators, and all that they use on the active branch."""
    operators, (row, output, _) = form.operators, form.in_outputs
    at = np.flatnonzero(row < operators.row_count)
    at = at[form.branch.shares[row[at]] != 0]
    return reachable(outputs, operators.owner[row[at]], output[at]) & (
        operators.kind != Kind.SWITCH
    )


def excess(form: Piecewise, rows: Indices, shares: Array | None = None) -> sparse.csr_matrix:
    """Return the change in these rows, less that of an arm's output or these shares of it."""
    extra = form.point.constraints.size
    shares = np.pad(form.operators.is_arm, (0, extra))[rows] * 1.0 if shares is None else shares
    at = np.flatnonzero(shares)
    places = at, form.n + form.operators.owner[rows[at]]
    return form.jacobian[rows] - sparse.csr_matrix((shares[at], places), (rows.size, form.z.size))


def following(form: Piecewise, outputs: Indices) -> sparse.csr_matrix:
    """Return rows that are zero if these outputs follow the active branch."""
    return form.branch.selection[outputs] @ form.jacobian - picking(form.n + outputs, form.z.size)


def along_tangents(form: Piecewise, norms: Indices, tangents: Array) -> sparse.csr_matrix:
    """Return how far these norms rise above their `tangents`, given for `form.norm_rows`."""
    places = form.operators.owner[form.norm_rows], form.norm_rows
    along = sparse.csr_matrix((tangents, places), (form.m, form.point.rows.size))[norms]
    return picking(form.n + norms, form.z.size) - along @ form.jacobian


def picking(columns: Indices, size: int) -> sparse.csr_matrix:
    """Return these rows of the identity."""
    starts = np.arange(columns.size + 1)
    return sparse.csr_matrix((np.ones(columns.size), columns, starts), (columns.size, size))


def equilibrated(matrix: sparse.spmatrix) -> tuple[sparse.csr_matrix, Array]:
    """Return the matrix with each row divided by its largest entry, and those divisors."""
    matrix = matrix.tocsr(copy=True)
    row = rows_of(matrix)
    divisors = np.zeros(matrix.shape[0])
    np.maximum.at(divisors, row, np.abs(matrix.data))
    divisors[divisors == 0] = 1.0
    matrix.data /= divisors[row]
    return matrix, divisors
