"""The local model as linear relations in dz, from which the certificate's subproblems are made.

An output is *pressed down* if lowering it would lower the objective or loosen a limit, and *pressed
up* if raising it would. A maximum that is only pressed down can be replaced by its epigraph, as
nothing gains from its leaving its arms. In |x| - |w|, |x| is pressed down, onto its arms, and |w|
is pressed up, off them. `linearisation.pressures` does the same for a whole solve.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.encoding.codes import reachable
from branchinfo.encoding.operators import Kind
from branchinfo.linearisation.piecewise import Piecewise


class Positions(NamedTuple):
    """By operator: whether the objective or a limit gains if its output falls, and if it rises."""

    pressed_down: Mask
    pressed_up: Mask

    @property
    def used(self) -> Mask:
        """Those that matter at all."""
        return self.pressed_down | self.pressed_up

    def sides(self, orientation: Array) -> tuple[Mask, Mask]:
        """Those pressed onto their arms, which is the convex position, and those pressed away."""
        down, up = self.pressed_down, self.pressed_up
        return np.where(orientation > 0, down, up), np.where(orientation > 0, up, down)


def positions(
    form: Piecewise,
    above: Mask,
    below: Mask,
    apex: Mask,
    every_arm: bool = False,
    also: Mask | bool = False,
) -> Positions:
    """Follow signs from the objective, and from the rows with a limit `above` or `below`.

    An operator passes pressure to its active arm, and to the others if they bound it on that side,
    or if `every_arm` may become the active one. A norm at its `apex` presses its rows both ways.
    The operators in `also` are pressed both ways from the start.
    """
    operators, m = form.operators, form.m
    row, output, value = form.in_outputs
    extra = form.point.constraints.size
    shares, is_arm = np.pad(form.branch.shares, (0, extra)), np.pad(operators.is_arm, (0, extra))
    owner = np.pad(operators.owner, (0, extra))
    at_apex = np.pad(apex[operators.owner], (0, extra))
    # Node j is pressure down on y_j, node m + j is pressure up, and node 2 m is the root.
    edges = []
    for side, limited in ((1, above), (-1, below)):
        passes = is_arm & (above | below if every_arm else limited)
        own = owner + m * (side < 0)
        for rows, source, signs in (
            ((shares != 0) & ~at_apex, own, side * shares),
            (passes, own, np.full(owner.size, side)),
            (at_apex, own, np.ones(owner.size)),
            (at_apex, own, -np.ones(owner.size)),
            (limited & ~is_arm, np.full(owner.size, 2 * m), np.full(owner.size, side)),
        ):
            at = rows[row]
            edges.append((source[row[at]], output[at] + m * (signs[row[at]] * value[at] < 0)))
    slopes = form.gradient[form.n :]
    start = np.r_[(slopes > 0) | also, (slopes < 0) | also, True]
    reached = reachable(start, *map(np.concatenate, zip(*edges, strict=True)))
    varies = operators.kind != Kind.SWITCH
    return Positions(reached[:m] & varies, reached[m:-1] & varies)


def with_inputs(form: Piecewise, outputs: Mask) -> Mask:
    """These operators, and all that they use on the active branch."""
    operators, (row, output, _) = form.operators, form.in_outputs
    at = np.flatnonzero(row < operators.row_count)
    at = at[form.branch.shares[row[at]] != 0]
    return reachable(outputs, operators.owner[row[at]], output[at]) & (
        operators.kind != Kind.SWITCH
    )


def excess(form: Piecewise, rows: Indices, shares: Array | None = None) -> sparse.csr_matrix:
    """The change in these rows, less that of the output for an arm, or less these shares of it."""
    extra = form.point.constraints.size
    shares = np.pad(form.operators.is_arm, (0, extra))[rows] * 1.0 if shares is None else shares
    at = np.flatnonzero(shares)
    places = at, form.n + form.operators.owner[rows[at]]
    return form.jacobian[rows] - sparse.csr_matrix((shares[at], places), (rows.size, form.z.size))


def following(form: Piecewise, outputs: Indices) -> sparse.csr_matrix:
    """Rows that are zero if these outputs follow the active branch."""
    return form.branch.selection[outputs] @ form.jacobian - picking(form.n + outputs, form.z.size)


def along_tangents(form: Piecewise, norms: Indices, tangents: Array) -> sparse.csr_matrix:
    """How far these norms rise above their `tangents`, which are given for `form.norm_rows`."""
    places = form.operators.owner[form.norm_rows], form.norm_rows
    along = sparse.csr_matrix((tangents, places), (form.m, form.point.rows.size))[norms]
    return picking(form.n + norms, form.z.size) - along @ form.jacobian


def picking(columns: Indices, size: int) -> sparse.csr_matrix:
    """These rows of the identity."""
    starts = np.arange(columns.size + 1)
    return sparse.csr_matrix((np.ones(columns.size), columns, starts), (columns.size, size))


def equilibrated(matrix: sparse.spmatrix) -> tuple[sparse.csr_matrix, Array]:
    """The matrix with each row divided by its largest entry, and those divisors."""
    matrix = matrix.tocsr(copy=True)
    row, divisors = (
        np.repeat(np.arange(matrix.shape[0]), np.diff(matrix.indptr)),
        np.zeros(matrix.shape[0]),
    )
    np.maximum.at(divisors, row, np.abs(matrix.data))
    divisors[divisors == 0] = 1.0
    matrix.data /= divisors[row]
    return matrix, divisors
