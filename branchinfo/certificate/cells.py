"""The far sides of walls: switches that make a jump, scale a slope, or have compound conditions.

The walls through a point cut its neighbourhood into cells, each with its own linearisation. A cell
is examined at a real point just inside it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import TYPE_CHECKING, cast

import numpy as np
from scipy import sparse
from scipy.optimize import linprog
from scipy.sparse.linalg import lsqr

from branchinfo.arrays import Array, Mask
from branchinfo.certificate.descent import Merit
from branchinfo.certificate.local_model import LocalModel
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.linearisation.surfaces import coincident

if TYPE_CHECKING:
    from branchinfo.encoding.graph_encoder import GraphPoint

#: With up to this many surfaces, every cell is examined.
EXHAUSTIVE = 6
#: With more, this many cells are, each chosen by the multipliers of the last.
PIVOTS = 12
#: The relative distance by which a point is inside its cell: well above rounding, and below any tie.
INSIDE = 1e-10
#: A cell that needs a move this many times longer than its depth is too thin to count.
THIN = 1e3
#: A change this many times greater than the slopes explain is a jump.
JUMP = 100.0


class Cells:
    """Iterate for the model in each cell that is no higher. Report each one's multipliers back."""

    def __init__(self, multipliers: Multipliers, merit: Merit) -> None:
        self._merit, self._model = merit, multipliers.model
        model, form = multipliers.model, multipliers.model.form
        self._rows = rows = form.operators.row(model.walls, 0)
        #: The multipliers of the cell that was last examined, for the caller to set.
        self.last = self._first = multipliers
        #: The point is held away from a wall by a jump, so that its value is not attained.
        self.jumps = False
        # A switch whose argument is flat here, as x**2 is at 0, has no cells to first order.
        self.is_complete = bool((form.reach[rows] > 0).all())
        shared = coincident(form.jacobian, form.point.rows, form.z, rows)
        self._leaders = np.setdiff1d(np.flatnonzero(form.reach[rows] > 0), shared.members)
        own = rows[self._leaders]
        in_x = sparse.vstack([sparse.identity(form.n), form.branch.tangent], "csr")
        #: The surfaces' normals and levels, for moves in the variables' units.
        self._normals = (
            sparse.diags(1 / form.reach[own], shape=(own.size,) * 2) @ form.jacobian[own] @ in_x
        )
        self._normals = (self._normals @ sparse.diags(model.units)).tocsr()
        self._levels = form.point.rows[own] / form.reach[own]

    def __iter__(self) -> Iterator[LocalModel]:
        count = self._leaders.size
        if count > EXHAUSTIVE:
            self.is_complete = False
            yield from self._by_pivots()
        elif count:
            for sides in itertools.product((-1.0, 1.0), repeat=count):
                if (model := self._enter(np.array(sides), strictly=True)) is not None:
                    yield model

    def jumps_down(self, model: LocalModel) -> bool:
        """Whether a cell's own point is lower already."""
        return (
            self._merit.gain(model.form.point) > self._smooth_change(model.x) + self._merit.margin
        )

    def _smooth_change(self, x: Array) -> float:
        """The most that the merit changes on the way to `x` without a jump."""
        distance = np.abs((x - self._model.x) / self._model.units).max()
        return JUMP * (distance * self._merit.steepness + self._first.rounding(x))

    def _by_pivots(self) -> Iterator[LocalModel]:
        """Cross the walls beyond which the Lagrangian falls, judged from the opposite cell."""
        seen = set()
        for turn in range(PIVOTS):
            here = self.last
            sides = self._sides(here.model)
            opposite = self._enter(-sides, strictly=False)
            crossing = np.ones(sides.size, dtype=bool)
            if turn and opposite is not None:
                crossing = self._falling(here, opposite, sides)
            wanted = np.where(crossing, -sides, sides)
            if wanted.tobytes() in seen or not crossing.any():
                return
            seen.add(wanted.tobytes())
            model = opposite if crossing.all() else self._enter(wanted, strictly=False)
            if model is not None:
                yield model

    def _falling(self, here: Multipliers, opposite: LocalModel, sides: Array) -> Mask:
        """The surfaces across which the slope is negative, if their normals are independent."""
        weights = here.weights.copy()
        weights[self._rows] = 0.0
        slope = Multipliers(opposite, weights).slope + here.bounds
        across = lsqr(self._normals.T, slope * self._model.units, atol=0, btol=0)[0]
        return sides * across > self._model.tol * self._model.objective_terms.max()

    def _sides(self, model: LocalModel) -> Array:
        return np.where(model.form.point.arms[self._model.walls[self._leaders]] == 0, -1.0, 1.0)

    def _enter(self, sides: Array, strictly: bool) -> LocalModel | None:
        """The model just inside a cell; None if the cell is empty, is the point's own, or is higher."""
        model, form = self._model, self._model.form
        move = self._move_into(sides, strictly)
        if move is None:
            return None
        point = cast("GraphPoint", model.evaluate(model.x + move * model.units))
        walls, arms = model.walls, point.arms[model.walls]
        landed = np.sign(point.rows[self._rows[self._leaders]])
        self.is_complete &= bool((landed == sides).all())
        crossed = arms != form.point.arms[walls]
        if not crossed.any():
            return None
        rise = -self._merit.gain(point)
        if rise > self._smooth_change(point.x):
            # Exactly on the switch, the value on its low side is attained.
            held = (self._first.weights * form.point.rows)[self._rows[crossed]]
            self.jumps |= bool(held.any()) and rise < math.inf
            return None
        other = model.at(point, walls)
        self.is_complete &= other.form.is_finite
        return other if other.form.is_finite else None

    def _move_into(self, sides: Array, strictly: bool) -> Array | None:
        """The shortest move to these sides. Unless `strictly`, to as many of them as can be had."""
        model, (count, n) = self._model, self._normals.shape
        depth = INSIDE + np.abs(self._levels).max()
        rooms = np.r_[model.room_above, model.room_below] / np.tile(depth * model.units, 2)
        inwards = sparse.diags(sides) @ self._normals
        with model.ledger.solving_qp():
            found = linprog(
                np.r_[np.ones(2 * n), np.full(count, THIN)],
                -sparse.hstack([inwards, -inwards, sparse.identity(count)]),
                sides * self._levels / depth - 1,
                bounds=np.c_[np.zeros(2 * n + count), np.r_[rooms, np.full(count, np.inf)]],
            )
        if found.x is None or (strictly and found.x[2 * n :].max() > 1 / 2):
            return None
        return depth * (found.x[:n] - found.x[n : 2 * n])
