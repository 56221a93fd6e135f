"""A model near a point in x alone: its active branch, plus a hinge for each arm that is not active.

For the arm r of the operator j, let g_r >= 0 be its *gap* to the active arm, and a_r its *normal*,
the rate at which that gap closes. To first order,

    f(x + d) = f(x) + gradient @ d + sum_j c_j max(0, max_r a_r @ d - g_r).

The *capacity* c_j is the operator's adjoint, with the sign that makes it positive at a convex kink.
The formula is exact unless operators that tie feed each other. Multipliers make up for that: with
m_r on the arms, the Lagrangian is f + sum_r m_r (a_r @ d - g_r), and the adjoints are its own. The
point is stationary on every branch if that has no slope, only ties have a multiplier, and each
tie's add up to at most its capacity.

Derivatives are taken only in the `free` variables. The others are *pinned* by a kink in that
variable alone, as most of a lasso's are, or are at a bound.
"""

from __future__ import annotations

from functools import cached_property
from typing import NamedTuple, cast

import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask, usual_units
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger
from branchinfo.base.patterns import added_up
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.encoding.sweeps import Slopes, Swept
from branchinfo.linearisation.generic import generic

#: The relative step of the differences of gradients, on one branch, that give curvature.
DIFFERENCE = 1e-7
#: Three sweeps agree to this share on a normal that has one variable.
AGREED = 1e-9
#: An active arm has no multiplier if the others leave it less than this share of the capacity.
SPENT = 1e-5
#: With more variables than this, those that are pinned are left out.
FEW = 150


class Balance(NamedTuple):
    """The Lagrangian of some `multipliers`: its gradient, and by arm its operator's capacity."""

    multipliers: Array
    #: The same, on all the operators' rows.
    weights: Array
    gradient: Array
    capacities: Array


class Pins(NamedTuple):
    """The `arms` whose normal is one of the `slopes` times the unit vector of one `variable`."""

    arms: Indices
    variables: Indices
    slopes: Array


class Pinning(NamedTuple):
    """The variables that are held, what a unit move of each could gain, and the multipliers."""

    is_held: Mask
    gains: Array
    multipliers: Array


class HingeModel:
    """Arrays by arm are in the order of `rows`. `units` are the variables' sizes."""

    def __init__(self, encoder: Swept, point: Point, ledger: Ledger) -> None:
        self.encoder, self.point, self._ledger = encoder, cast("GraphPoint", point), ledger
        self.x, self.units = point.x, usual_units(point.x)
        self._follow(self.point.arms)
        if not self.gaps.all():
            self._choose_among_ties()
        self._normals = self.rows[:0], np.zeros((0, self.rows.size))

    def balance(self, multipliers: Array) -> Balance:
        """Return the slopes of the Lagrangian with these multipliers."""
        used = np.flatnonzero(multipliers)
        signed, count = self.sides[used] * multipliers[used], self.encoder.operators.row_count
        places = np.append(self.rows[used], self._active[used])
        weights = added_up(places, np.append(signed, -signed), count)
        gradient, adjoints = self._pull_back(self.x, weights)
        return Balance(multipliers, weights, gradient, self.sides * adjoints[self.owner])

    def carried(self, other: HingeModel, at: Balance, ties: Indices) -> Array:
        """Return the multipliers here of another model's ties, whose arms may have changed."""
        owner, weights = other.owner[ties], np.zeros(self.encoder.operators.row_count)
        weights[other.rows[ties]] = at.multipliers[ties]
        spare = at.capacities[ties] - np.bincount(owner, at.multipliers[ties])[owner]
        weights[other._active[ties]] = spare * (spare > SPENT * at.capacities[ties])
        return weights[self.rows]

    def normals(self, free: Indices) -> Array:
        """Return the normals' entries in these variables, with a row for each variable."""
        if not np.array_equal(free, self._normals[0]):
            normals = np.empty((free.size, self.rows.size))
            for row, k in zip(normals, free, strict=True):
                row[:] = self.rates(1.0 * (np.arange(self.x.size) == k))
            normals[:, np.isinf(self.gaps)] = 0.0
            self._normals = free, normals
        return self._normals[1]

    def rates(self, move: Array) -> Array:
        """Return normals @ move."""
        return self.across(self.row_slopes(move))

    def row_slopes(self, move: Array, lifts: Array | float = 0.0) -> Array:
        """Return the slopes of all the operators' rows."""
        return self._ledger.differentiate(self.encoder.push_forward, self.x, self.arms, move, lifts)

    def across(self, of_rows: Array) -> Array:
        """Return by how much each arm passes its active arm, from values or slopes by row."""
        return self.sides * (of_rows[self.rows] - of_rows[self._active])

    def gaps_at(self, point: Point) -> Array:
        """Return the same arms' gaps at another point, which are negative where it has crossed."""
        return -self.across(cast("GraphPoint", point).rows)

    def bending(self, at: Balance, move: Array, step: float = DIFFERENCE) -> Array:
        """Return the Lagrangian's Hessian times a move, by a secant of this relative length."""
        share = step / (np.abs(move) / self.units).max()
        return self.change(at, share * move) / share

    def change(self, at: Balance, move: Array) -> Array:
        """Return the change in the Lagrangian's gradient over a move on this branch."""
        return self._pull_back(self.x + move, at.weights).gradient - at.gradient

    def pinning(self, at: Balance, bounds: tuple[Array, Array]) -> Pinning:
        """Return what the kinks in single variables and the bounds can do against a gradient."""
        multipliers, slopes = at.multipliers.copy(), at.gradient.copy()
        is_low, is_high = self.x <= bounds[0], self.x >= bounds[1]
        is_held = is_low & is_high
        if self.x.size > FEW:
            arms, variables, normals = self._pins
            slopes[variables] -= normals * multipliers[arms]
            capacities = at.capacities[arms]
            multipliers[arms] = np.minimum(-slopes[variables] / normals, capacities).clip(0)
            slopes[variables] += normals * multipliers[arms]
            slopes[variables] *= (multipliers[arms] <= 0) | (multipliers[arms] >= capacities)
            is_held = is_low | is_high
            is_held[variables[capacities > 0]] = True
        slopes[(is_low & (slopes > 0)) | (is_high & (slopes < 0))] = 0.0
        return Pinning(is_held, np.abs(slopes) * self.units, multipliers)

    @property
    def has_only_pins(self) -> bool:
        """Whether every tie pins a variable of its own."""
        return bool(self._pins.arms.size == np.count_nonzero(self.gaps == 0))

    @cached_property
    def _pins(self) -> Pins:
        """The ties in one variable each, and at most one for a variable."""
        n, tied = self.x.size, np.flatnonzero(self.gaps == 0)
        if not tied.size:
            return Pins(tied, tied, np.zeros(0))
        probe = generic(1, n)[0]
        slopes, numbered, probed = (
            self.rates(v)[tied] for v in (np.ones(n), np.arange(float(n)), probe)
        )
        variables = np.nan_to_num(np.rint(numbered / slopes)).clip(0, n - 1).astype(np.intp)
        fits = np.abs(probed - slopes * probe[variables]) < AGREED * np.abs(slopes)
        variables, first = np.unique(variables[fits], return_index=True)
        return Pins(tied[fits][first], variables, slopes[fits][first])

    def _follow(self, arms: Array) -> None:
        """Take these arms as the active ones."""
        operators, self.arms = self.encoder.operators, arms
        owner = operators.owner
        #: The operators' rows that are arms, and not active; their operators, and +1 for a maximum.
        self.rows = np.flatnonzero(operators.is_extreme & (operators.arm != arms[owner]))
        self.owner = owner[self.rows]
        self.sides = operators.orientation[self.owner]
        self._active = operators.row(self.owner, arms[self.owner].astype(np.intp))
        self.gaps = np.nan_to_num(self.gaps_at(self.point), nan=np.inf, posinf=np.inf)

    def _choose_among_ties(self) -> None:
        """At an exact tie, follow the arm that wins when the operators below leave their arms.

        In |y - max(u, 0)| with y = 0 and u < 0, that shows the inner kink to be convex.
        """
        operators = self.encoder.operators
        rates = self.across(self.row_slopes(0.0 * self.x, operators.orientation))
        if (wins := (self.gaps == 0) & (rates > 0)).any():
            arms = self.arms.copy()
            arms[self.owner[wins]] = operators.arm[self.rows[wins]]
            self._follow(arms)

    def _pull_back(self, x: Array, weights: Array) -> Slopes:
        return self._ledger.differentiate(self.encoder.pull_back, x, self.arms, weights)
