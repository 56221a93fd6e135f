"""The kinks of 2-norms at zero, their *apexes*, as further arms of a piecewise-linear model.

The model has a norm's tangent u'r, for the unit vector u of its components r. Every other unit
vector v gives an arm v'r too. A norm that a step turns far gets some of those: the axes, and the
direction in which each trial step leaves it. What they add to the tangent is a hinge,
max(0, max_v (v - u)'(r + J d)). Only norms that the objective adds up are treated so.
"""

from __future__ import annotations

import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.encoding.operators import Kind, Operators
from branchinfo.linearisation.entries import Pattern
from branchinfo.subproblems.proximal import Hinges

#: A wider norm is a fit's residual, which does not vanish.
WIDEST = 20
#: The arms are dense, so they are left out if there are more components or variables than this.
MOST = 300
#: A step turns a norm far if less than this share of its new length lies along the tangent.
TURNED = 0.5


def plain_norms(operators: Operators, pattern: Pattern, n: int) -> Indices:
    """Return the rows of the narrow norms that neither use another operator nor feed one."""
    is_plain = (operators.kind == Kind.NORM) & (operators.width <= WIDEST)
    is_plain[operators.owner[pattern.in_y.row]] = is_plain[pattern.in_y.column] = False
    rows = np.flatnonzero(is_plain[operators.owner])
    return rows if max(rows.size, n) <= MOST else rows[:0]


class Apexes:
    """Some norms at one point. By component: its `owner`, value, slopes and the norm's cost."""

    def __init__(self, owner: Indices, values: Array, jacobian: Array, costs: Array) -> None:
        self._owner = np.unique(owner, return_inverse=True)[1]
        self._values, self._jacobian, self._costs = values, jacobian, costs
        self._tangent = self._unit(values)
        #: The arms so far, as rows v, and the norm of each.
        self._arms, self._of_arm = np.zeros((0, owner.size)), self._owner[:0]

    def near(self, radius: float) -> Mask:
        """Return the components of the norms that can vanish within a distance."""
        slopes = np.linalg.norm(self._jacobian, axis=1)
        return (self._lengths(self._values) <= radius * self._lengths(slopes)) & (self._costs > 0)

    def turned(self, move: Array) -> Mask:
        """Return those of the norms that a move turns far."""
        after = self._values + self._jacobian @ move
        along = np.bincount(self._owner, after * self._tangent)[self._owner]
        return (along < TURNED * self._lengths(after)) & (self._costs > 0)

    def add_arms(self, which: Mask, move: Array, is_at_apex: bool) -> float:
        """Give these norms the arms that a move leads to. Return what the model lacked there."""
        after = self._jacobian @ move + self._values * (not is_at_apex)
        heights = np.bincount(self._owner, after * self._tangent)
        np.maximum.at(heights, self._of_arm, self._arms @ after)
        which = which | np.isin(self._owner, self._of_arm)
        direction = self._unit(after)
        lacking = (direction**2 * self._costs * which) @ (
            self._lengths(after) - heights[self._owner]
        )
        new = np.flatnonzero(which & ~np.isin(self._owner, self._of_arm))
        axes, norms = 1.0 * (new[:, None] == np.arange(which.size)), np.unique(self._owner[which])
        self._arms = np.vstack(
            [self._arms, axes, -axes, direction * (norms[:, None] == self._owner)]
        )
        self._of_arm = np.concatenate([self._of_arm, self._owner[new], self._owner[new], norms])
        return float(lacking)

    def hinges(self, is_at_apex: bool) -> Hinges:
        """Return the arms less their tangents."""
        is_own = self._of_arm[:, None] == self._owner
        rows = self._arms - self._tangent * is_own
        gaps = -(rows @ self._values) * (not is_at_apex)
        return Hinges(rows @ self._jacobian, gaps, self._of_arm, self._costs[is_own.argmax(axis=1)])

    def mixture(self, shares: Array) -> Array:
        """Return the vector that the arms' shares make of each norm, or NaN if it has none."""
        total = np.bincount(self._of_arm, shares, self._owner.size)[self._owner]
        return np.where(total > 0, shares @ self._arms + (1 - total) * self._tangent, np.nan)

    def change(self, mixture: Array) -> tuple[float, Array]:
        """Return what a mixture in place of the tangents adds to the value and the gradient."""
        weights = self._costs * np.nan_to_num(mixture - self._tangent)
        return float(weights @ self._values), weights @ self._jacobian

    def forget(self) -> None:
        """Drop the arms."""
        self._arms, self._of_arm = self._arms[:0], self._of_arm[:0]

    def _lengths(self, vector: Array) -> Array:
        return np.sqrt(np.bincount(self._owner, vector**2))[self._owner]

    def _unit(self, vector: Array) -> Array:
        lengths = self._lengths(vector)
        return vector / np.where(lengths > 0, lengths, 1.0)
