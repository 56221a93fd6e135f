"""The variables and the terms that smoothed and paired maxima add to the smooth program.

Each arm a of such a maximum y has the equation a - y + slack = 0. A minimum has the other sign.
With two arms, the two slacks p and q are those of one *match*:

    smoothed:  p = w log(1 + exp(d / w)) and q = p - d, for a new variable d and the width w;
    paired:    p and q are new variables, with p >= 0, q >= 0 and p q <= w^2.

The first makes y = w log(exp(a / w) + exp(b / w)), and the second is Scholtes' relaxation (2001).
As w tends to 0, one slack vanishes and y is the maximum. More arms meet two by two in a
*tournament*, and an arm's slack is the sum of its sides' slacks in all the matches above it.

So the model's own rows and derivatives serve as they are, and the duals of the arms' equations are
the multipliers that the certificate asks for.
"""

from __future__ import annotations

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices
from branchinfo.base.patterns import Triangle, added_up, blank, compressed
from branchinfo.base.treatment import Treatment
from branchinfo.encoding.operators import Operators
from branchinfo.linearisation.treatments import Treatments


class Tournaments:
    """The pattern. Its `size` variables follow the `first` entries of z: each d, and then p and q.

    The matches are numbered with the smoothed ones first. An array of slacks has a row for each
    side.
    """

    def __init__(self, operators: Operators, treatments: Treatments, first: int) -> None:
        self._first = first
        is_paired = treatments.has(Treatment.PAIR)
        takes_part = is_paired | (treatments.has(Treatment.SMOOTH) & (treatments.sides != 0))
        arms = np.flatnonzero(takes_part[operators.owner] & operators.is_arm)
        #: The model's rows that get an equation, operator by operator, and their signs.
        self.arms = arms = arms[np.argsort(operators.owner[arms], kind="stable")]
        self.sides = treatments.sides[operators.owner[arms]]
        #: By round: the first arm of each side of its matches, and the matches' numbers.
        self.rounds: list[tuple[Indices, Indices, Indices]] = []
        #: By match: its operator.
        self.owner = arms[:0]
        #: Which arm has which slack among its terms. The slacks count side by side.
        self._arm = self._slack = arms[:0]
        if arms.size:
            self._draw(operators.owner[arms], operators.arm[arms], is_paired)
        paired = int(np.count_nonzero(is_paired[self.owner]))
        self.smoothed = self.owner.size - paired
        self.size = self.smoothed + 2 * paired
        #: The entries of z that hold each d, and those that hold p and q, with a row for each side.
        self.differences = slice(first, first + self.smoothed)
        self.pairs = first + self.smoothed + np.arange(2 * paired).reshape(2, paired)

    def _draw(self, owner: Indices, seed: Indices, is_paired: np.ndarray) -> None:
        """Let neighbours meet in each round, where `seed` is an arm's place in its operator."""
        counts = np.bincount(owner)[owner]
        # Every arm but an operator's first leads the second side of exactly one match.
        leaders = np.flatnonzero(seed)
        leaders = leaders[np.argsort(is_paired[owner[leaders]], kind="stable")]
        self.owner = owner[leaders]
        match_of = np.zeros(seed.size, dtype=np.intp)
        match_of[leaders] = np.arange(leaders.size)
        arms, slacks = [], []
        span = 1
        while span < counts.max():
            behind = seed % (2 * span)
            plays = np.flatnonzero(seed - behind + span < counts)
            second = plays - behind[plays] + span
            arms.append(plays)
            slacks.append(match_of[second] + leaders.size * (plays >= second))
            second = second[plays == second]
            self.rounds.append((second - span, second, match_of[second]))
            span *= 2
        self._arm, self._slack = np.concatenate(arms), np.concatenate(slacks)

    def bordering(self, triangle: Triangle | None) -> Triangle:
        """Return the Hessian's pattern: the graph's, each d with itself, and each p with its q."""
        if triangle is None:
            triangle = Triangle(sparse.csr_matrix((self._first, self._first)))
        if not self.size:
            return triangle
        own, size = self._first + np.arange(self.smoothed), self._first + self.size
        rows = np.concatenate([triangle.rows, own, self.pairs[1]])
        columns = np.concatenate([triangle.columns, own, self.pairs[0]])
        return Triangle(compressed(rows, columns, blank(rows.size), (size, size)))

    def places(self, equations: slice, products: slice) -> tuple[Indices, Indices]:
        """Return the rows and the columns of the slacks' slopes, and then of the products'."""
        own = self._first + np.arange(self.smoothed)
        entries = np.concatenate([own, self.pairs[0], own, self.pairs[1]])
        of_products = np.arange(products.start, products.stop)
        return (
            np.concatenate([equations.start + self._arm, of_products, of_products]),
            np.concatenate([entries[self._slack], self.pairs.ravel()]),
        )

    def terms(self, of_slacks: Array, of_arms: Array) -> Array:
        """Return in the order of `places` each slack's entry, times that of its arm."""
        return of_slacks.ravel()[self._slack] * of_arms[self._arm]

    def by_arm(self, slacks: Array) -> Array:
        """Return each arm's whole slack."""
        return added_up(self._arm, slacks.ravel()[self._slack], self.arms.size)

    def by_match(self, duals: Array) -> Array:
        """Return for each match the sum of the duals of the arms that play in it."""
        count = self.owner.size
        return added_up(self._slack, duals[self._arm], 2 * count).reshape(2, count).sum(axis=0)
