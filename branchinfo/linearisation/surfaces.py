"""Operators that switch on one surface, such as max(p, 0), min(0.8 p, 0) and abs(p).

Choosing their arms apart gives branches that do not exist, and hides that their kinks may cancel.
So the first of them leads, and each other output is written in terms of the leader's:

    y = row[base] + factor * (the leader's y - the leader's first row).

That leaves one switching variable for each kink, as in Griewank and Walther's abs-normal form.

For example, if y = max(0, p) leads, then abs(p) = -p + 2 y. `base` is the member's arm that is
active when the leader's first is.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, usual_units
from branchinfo.encoding.operators import Linearisation, Operators
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.substitution import Substitution

#: Surfaces whose fingerprints are this close are compared entry by entry.
SIMILAR = 1e-9
#: Entries are proportional if they differ by no more than a few roundings.
PROPORTIONAL = 2e-15


class Coincident(NamedTuple):
    """The switching function of each of `members` is `ratios` times that of its leader."""

    members: Indices
    leaders: Indices
    ratios: Array


def coincident(
    jacobian: sparse.csr_matrix,
    values: Array,
    z: Array,
    plus: Indices,
    minus: Indices | None = None,
) -> Coincident:
    """Which of the switching functions rows[plus] - rows[minus] repeat an earlier one.

    A function repeats another if its linearisation is a multiple of the other's, in value and
    slope. Its *fingerprint* is (value + slope'p) / slope'q, for two fixed random vectors p and q.
    Multiples have the same one, so sorting finds the candidates without comparing all pairs.
    """

    def difference(of_rows: Array) -> Array:
        return of_rows[plus] if minus is None else of_rows[plus] - of_rows[minus]

    levels, probes = difference(values), generic(2, z.size) * usual_units(z)
    first, second = (difference(jacobian @ probe) for probe in probes)
    order = np.flatnonzero(second)
    fingerprints = (first + levels)[order] / second[order]
    ranks = np.argsort(fingerprints)
    order, fingerprints = order[ranks], fingerprints[ranks]
    starts = ~(np.diff(fingerprints, prepend=-np.inf) <= SIMILAR * (1 + np.abs(fingerprints)))
    if starts.all():
        return Coincident(order[:0], order[:0], np.zeros(0))
    leaders = np.minimum.reduceat(order, np.flatnonzero(starts))[np.cumsum(starts) - 1]
    members, leaders = order[order != leaders], leaders[order != leaders]

    def normals(which: Indices) -> tuple[sparse.csr_matrix, sparse.csr_matrix, Array]:
        """The normals, the sizes of their terms, and the sizes of the levels' terms."""
        parts = [rows[which] for rows in (plus, minus) if rows is not None]
        slopes = [jacobian[rows] for rows in parts]
        sizes = sum(map(abs, slopes[1:]), abs(slopes[0]))
        level_sizes = sizes @ np.abs(z) + sum(np.abs(values[rows]) for rows in parts)
        return slopes[0] - sum(slopes[1:]), sizes, level_sizes

    (own, own_sizes, own_level), (led, led_sizes, led_level) = normals(members), normals(leaders)
    ratios = _row_sums(own.multiply(led)) / _row_sums(led.multiply(led))
    scaled = sparse.diags(ratios)
    excess = abs(own - scaled @ led) - PROPORTIONAL * (own_sizes + abs(scaled) @ led_sizes)
    apart = np.abs(levels[members] - ratios * levels[leaders])
    same = (_row_sums(excess > 0) == 0) & (ratios != 0)
    same &= apart <= PROPORTIONAL * (own_level + np.abs(ratios) * led_level)
    return Coincident(members[same], leaders[same], ratios[same])


class SharedKinks:
    """The two-armed `members` that follow a leader. `orientation` is +1 for a maximum, else -1."""

    def __init__(
        self, operators: Operators, orientation: Array, pairs: Indices, found: Coincident
    ) -> None:
        self._operators = operators
        self.members, self._leaders = pairs[found.members], pairs[found.leaders]
        agreement = np.sign(found.ratios) * orientation[self.members] * orientation[self._leaders]
        #: The arm that a member takes when its leader takes the first.
        self._base = (agreement < 0).astype(np.intp)
        self._factors = found.ratios * agreement

    def substitution(self, before: Linearisation, n: int) -> Substitution:
        """Eliminate the members' outputs."""
        row = self._operators.row
        own = np.arange(self.members.size)
        rows, size = before.jacobian.shape
        places = np.r_[own, own], np.r_[row(self.members, self._base), row(self._leaders, 0)]
        combination = sparse.csr_matrix(
            (np.r_[np.ones(own.size), -self._factors], places), (own.size, rows)
        )
        others = sparse.csr_matrix((self._factors, (own, n + self._leaders)), (own.size, size))
        return Substitution(before, n + self.members, combination, others)

    def together(self, active: Indices) -> Indices:
        """The active rows, with each member on the side that its leader takes."""
        active = active.copy()
        arms = self._base ^ self._operators.arm[active[self._leaders]]
        active[self.members] = self._operators.row(self.members, arms)
        return active


def _row_sums(matrix: sparse.spmatrix) -> Array:
    return np.asarray(matrix.sum(axis=1)).ravel()
