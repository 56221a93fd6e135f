"""The step of the finish: the least point of the convex hinges within reach, plus curvature.

Once the ties are known, that is Newton's step on their face. If it crosses another hinge, or a
tie's multiplier leaves its range, a QP chooses. Concave hinges are left out of that, as crossing
one only helps. Of the others it gets the nearest, which are the *working set*. Any that its step
crosses are added, and it is solved again. A bound is a hinge too steep to cross.
"""

from __future__ import annotations

from copy import copy
from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.factor import Factor
from branchinfo.linearisation.face import Face, Scaled
from branchinfo.linearisation.hinge_model import Balance
from branchinfo.subproblems.proximal import Hinges, ProximalQP

#: The working set starts with this many arms, and this many more for each free variable.
NEAREST, PER_VARIABLE = 8, 1.5
#: It is solved this many times at most, and grows by at most this factor in between.
ROUNDS, GROWTH = 4, 5
#: A bound's hinge is this many times as steep as all the terms in its variable's slope.
STEEP = 4.0
#: A multiplier within this share of zero or of its capacity holds its tie no longer.
LOOSE = 1e-6
#: The curvature that a step across the face is given. The hinges hold it there, so little will do.
ACROSS = 1e-2
#: Ties agree on a point if a move leaves less than this share of their gaps.
CONSISTENT = 0.1
#: Or if they are this near to it, in relative terms.
EXACT = 1e-14


class Step(NamedTuple):
    """A scaled `move`, and the decrease that the hinges predict for it."""

    move: Array
    decrease: float
    #: By arm.
    multipliers: Array
    #: The arms that it ends on, and by free variable the side (+1 above) of a bound that it ends
    #: on.
    ties: Indices
    sides: Array


class Steps:
    """The steps from one point, where the objective has this `gradient`."""

    def __init__(self, scaled: Scaled, balance: Balance, gradient: Array, qp: ProximalQP) -> None:
        self._scaled, self._balance, self._qp = scaled, balance, qp
        self._slopes = scaled.slopes(gradient)
        self._is_convex = (balance.capacities > 0) & (scaled.steepness > 0)
        self._is_working: Mask | None = None
        self._is_bounded = scaled.rooms == 0

    def corrected(self, errors: Array) -> Steps:
        """Return these steps with some scaled errors added to the slopes."""
        other = copy(self)
        other._slopes = self._slopes + errors
        return other

    def on_face(self, face: Face, last: Step, weight: float, gaps: Array) -> Step | None:
        """Return Newton's step that keeps the `last` step's ties, or None if they are not right."""
        scaled, ties, multipliers = self._scaled, face.ties, last.multipliers.copy()
        normals = scaled.normals[:, ties]
        slopes = self._slopes + normals @ multipliers[ties]
        move = np.select([last.sides > 0, last.sides < 0], [scaled.rooms[1], -scaled.rooms[0]])
        move += face.onto(gaps[ties] - move @ normals)
        move -= face.along @ (slopes @ face.along / (np.abs(face.curvatures) + weight))
        multipliers[ties] += (change := face.cancelling(slopes))
        owner, excesses = scaled.model.owner[ties], move @ scaled.normals - gaps
        totals = np.bincount(owner, multipliers[ties])[owner]
        crosses = self._is_convex & (excesses > 0)
        crosses[ties] = False
        is_wrong = (
            (multipliers[ties] < 0).any()
            or (totals > self._balance.capacities[ties]).any()
            or (last.sides * (slopes + normals @ change) > 0).any()
            or (np.array([-move, move]) > scaled.rooms).any()
            or crosses.any()
        )
        if is_wrong or self._disagree(ties, gaps, excesses):
            return None
        decrease = -float(self._slopes @ move + multipliers[ties] @ excesses[ties])
        return Step(move, decrease, multipliers, ties, last.sides)

    def by_qp(self, face: Face | None, weight: float, gaps: Array) -> Step | None:
        """Return the step on the working set, with a proximal `weight`. None if the QP fails.

        Along the face, curvature counts in size. With no face, it is 1 in every direction.
        """
        scaled, factor = self._scaled, Factor(1.0)
        if face is not None:
            along = face.along / np.sqrt(np.abs(face.curvatures) + weight)
            factor = Factor(0.0, np.hstack([along, face.across / np.sqrt(ACROSS + weight)]).T)
        if self._is_working is None:
            nearest = self._nearest(self._is_convex, NEAREST + int(PER_VARIABLE * scaled.free.size))
            self._is_working = nearest | (self._is_convex & (self._balance.multipliers > 0))
        working = self._is_working
        for rounds_left in reversed(range(ROUNDS)):
            if (found := self._minimise(np.flatnonzero(working), factor, gaps)) is None:
                return None
            move, multipliers, sides = found
            excesses = move @ scaled.normals - gaps
            crossed = self._is_convex & ~working & (excesses > 0)
            leaves = (np.array([-move, move]) > scaled.rooms) & ~self._is_bounded
            if not (rounds_left and (crossed.any() or leaves.any())):
                break
            count = int(np.count_nonzero(working))
            if (
                np.count_nonzero(crossed) > count
            ):  # It is far too small, so take its neighbours too.
                crossed = self._is_convex & ~working
            working |= self._nearest(crossed, (GROWTH - 1) * count)
            self._is_bounded |= leaves
        return self._step(move, multipliers, sides, excesses)

    def _disagree(self, ties: Indices, gaps: Array, excesses: Array) -> bool:
        """Tell whether there are more ties than can hold at once."""
        scaled = self._scaled
        before, after = (np.abs(each[ties] / scaled.steepness[ties]) for each in (gaps, excesses))
        rounding = EXACT * np.linalg.norm(scaled.model.units[scaled.free] / scaled.lengths)
        return bool(after.max(initial=0.0) > CONSISTENT * before.max(initial=0.0) + rounding)

    def _nearest(self, among: Mask, most: int) -> Mask:
        """Return at `most` so many of some arms."""
        arms, chosen = np.flatnonzero(among), np.zeros(among.size, dtype=bool)
        if arms.size > most:
            distances = self._scaled.model.gaps[arms] / self._scaled.steepness[arms]
            arms = arms[np.argpartition(distances, most)[:most]]
        chosen[arms] = True
        return chosen

    def _minimise(
        self, arms: Indices, factor: Factor, gaps: Array
    ) -> tuple[Array, Array, Array] | None:
        """Return the move on a working set, all the arms' multipliers, and the bounds' sides."""
        scaled, size = self._scaled, self._scaled.free.size
        side, bounded = np.nonzero(self._is_bounded)
        walls = np.eye(size)[bounded] * (2.0 * side - 1)[:, None]
        steep = STEEP * (scaled.scales * scaled.lengths)[bounded]
        hinges = Hinges(
            np.vstack([scaled.normals[:, arms].T, walls]),
            np.append(gaps[arms], scaled.rooms[side, bounded]),
            np.append(scaled.model.owner[arms], scaled.model.arms.size + np.arange(side.size)),
            np.append(self._balance.capacities[arms], np.where(steep > 0, steep, 1.0)),
        )
        if (found := self._qp.solve_hinges(self._slopes, hinges, factor)) is None:
            return None
        shares = np.where(found.multipliers >= LOOSE, found.multipliers, 0.0)
        multipliers, sides = np.zeros(gaps.size), np.zeros(size)
        multipliers[arms] = (shares * hinges.costs)[: arms.size]
        is_held = shares[arms.size :] > 0
        sides[bounded[is_held]] = 2.0 * side[is_held] - 1
        return factor.times(found.scaled), multipliers, sides

    def _step(self, move: Array, multipliers: Array, sides: Array, excesses: Array) -> Step:
        model, capacities = self._scaled.model, self._balance.capacities
        crossed = np.flatnonzero(self._is_convex & (excesses > 0))
        rises = np.zeros(model.arms.size)
        np.maximum.at(rises, model.owner[crossed], capacities[crossed] * excesses[crossed])
        used = np.flatnonzero(multipliers)
        is_shared = multipliers[used] < (1 - LOOSE) * capacities[used]
        decrease = -float(self._slopes @ move + rises.sum())
        return Step(move, decrease, multipliers, used[is_shared], sides)
