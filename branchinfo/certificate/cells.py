"""The far sides of walls: switches that make a jump, scale a slope, or have compound conditions.

The walls through a point cut its neighbourhood into cells, each with its own linearisation. A cell
is examined at the point itself, with the switches forced to its sides. If that finds a jump, or a
descent that the model does not have, it is examined at a real point just inside it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsqr

from branchinfo.base.arrays import Array, Mask
from branchinfo.base.hint import Hint
from branchinfo.certificate.branches import Finding, search_branches
from branchinfo.certificate.descent import Merit
from branchinfo.certificate.first_order import BranchTest
from branchinfo.certificate.local_model import LocalModel
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.encoding.operators import Kind
from branchinfo.linearisation.surfaces import coincident
from branchinfo.subproblems.libraries import solve_lp

#: With up to this many surfaces, every cell is examined.
EXHAUSTIVE = 6
#: With more, up to this many cells are, each chosen by the multipliers of the last.
PIVOTS = 12
#: The relative depth of a point inside its cell: well above rounding, and below any tie.
INSIDE = 1e-10
#: A cell that needs a move this many times longer than that depth is too thin to enter.
THIN = 1e3
#: A change this many times greater than the slopes explain is a jump.
JUMP = 100.0


class Cells:
    """A cell is given by its `sides`: +1 above each surface, and -1 below.

    Walls whose arguments are proportional share one surface, for which the first, its *leader*,
    stands. `_levels` are the leaders' arguments over their reach, and `_depth` is the relative
    distance that takes a point clearly across all of them.
    """

    def __init__(self, multipliers: Multipliers, merit: Merit) -> None:
        self._merit, self._model = merit, multipliers.model
        form = multipliers.model.form
        self._rows = rows = form.operators.row(self._model.walls, 0)
        #: The multipliers of the point's own cell, and of the last that was examined.
        self._own = self._last = multipliers
        self._shared = coincident(form.jacobian, form.point.rows, form.z, rows)
        self._leaders = np.setdiff1d(np.arange(rows.size), self._shared.members)
        self._scales = np.where(form.reach[rows] > 0, form.reach[rows], 1.0)[self._leaders]
        self._levels = form.point.rows[rows[self._leaders]] / self._scales
        self._depth = INSIDE + np.abs(self._levels).max()
        #: The point is held away from a wall by a jump, so that no least value is attained.
        self.jumps = False

    def search(self) -> Finding:
        """Look for a lower point in the other cells."""
        covered = self._leaders.size <= EXHAUSTIVE
        every = itertools.product((-1.0, 1.0), repeat=self._leaders.size)
        for sides in map(np.array, every) if covered else self._pivots():
            found = self._examine(sides)
            if found.lower is not None:
                return found
            covered &= found.covered
        return Finding(None, covered)

    def _examine(self, sides: Array) -> Finding:
        """Search one cell. If the merit jumps up into it, there is nothing lower there."""
        forced = self._forced(sides)
        if np.array_equal(forced.arms, self._model.form.point.arms):
            return Finding(None, True)
        is_branch = self._is_consistent(forced)
        model, change = self._compare(forced)
        if is_branch and change == 0:
            found = self._descend_in(model)
            if found.lower is not None or found.covered:
                return found
        inside = self._inside(sides)
        if inside is None:
            return Finding(None, is_branch and change > 0)
        model, change = self._compare(inside)
        if change == 0:
            return self._descend_in(model)
        if change < 0:
            return Finding(inside, False)
        self.jumps |= math.isfinite(inside.value) and self._is_held_short_of(inside)
        return Finding(None, True)

    def _descend_in(self, model: LocalModel) -> Finding:
        """Return what the first-order tests find on a cell's own model."""
        if not model.form.is_finite:
            return Finding(None, False)
        test = BranchTest(model)
        found = search_branches(test, self._merit)
        self._last = test.multipliers
        if found.lower is not None and self._merit.gain(found.lower) <= self._merit.margin:
            return Finding(None, False)
        return found

    def _compare(self, point: GraphPoint) -> tuple[LocalModel, int]:
        """Return the model at a point, and +1 if the merit jumps up to it, -1 if down, else 0."""
        merit, own = self._merit, self._model
        model = own.at(point, own.walls)
        gain = merit.gain(point)
        steepness = np.nansum([merit.steepness(own), merit.steepness(model)])
        smooth = JUMP * (self._depth * steepness + self._own.duality.rounding(own.x))
        is_higher = gain < -smooth or gain == -math.inf
        return model, 1 if is_higher else -1 if gain > smooth + merit.margin else 0

    def _is_held_short_of(self, beyond: GraphPoint) -> bool:
        """Return whether the point is stationary only by walls towards `beyond` that it is not on.

        Then the infimum is not attained, as for where(x > 0, x, 1) just above 0. If the point is
        exactly on the switch, it has the low side's value, which is attained.
        """
        model, point = self._own.model, self._own.model.form.point
        crossed = np.zeros(point.rows.size, dtype=bool)
        crossed[self._rows] = (beyond.arms != point.arms)[model.walls] & (
            point.rows[self._rows] != 0
        )
        if self._own.error > model.tol or not self._own.weights[crossed].any():
            return False
        return not BranchTest(model.without(crossed), Hint(self._own.weights)).passed

    def _forced(self, sides: Array) -> GraphPoint:
        """Return the point, evaluated with the walls on these sides."""
        model, form, shared = self._model, self._model.form, self._shared
        of_walls = np.zeros(model.walls.size)
        of_walls[self._leaders] = sides
        of_walls[shared.members] = of_walls[shared.leaders] * shared.ratios
        arms = form.point.arms.copy()
        arms[model.walls] = of_walls > 0
        return model.ledger.measure(form.encoder.evaluate_branch, arms, model.x)

    def _is_consistent(self, forced: GraphPoint) -> bool:
        """Return whether forcing the walls kept every other choice, and a finite value."""
        form, operators = self._model.form, self._model.form.operators
        chooses = operators.of_kind(Kind.MAX, Kind.MIN, Kind.SWITCH)[operators.owner]
        moved = np.abs(forced.rows - form.point.rows) > JUMP * self._depth * form.reach
        return math.isfinite(forced.value) and not (moved[: chooses.size] & chooses).any()

    def _inside(self, sides: Array) -> GraphPoint | None:
        """Return the nearest point on these sides, if there is one within the bounds.

        A linear program minimises the move's 1-norm, subject to lying `_depth` beyond each
        linearised surface. Its variables are the move's positive and negative parts, and a
        shortfall for each surface at the price `THIN`.
        """
        model = self._model
        count, n = self._normals.shape
        rooms = np.r_[model.room_above, model.room_below] / np.tile(self._depth * model.units, 2)
        inwards = sparse.diags(sides) @ self._normals
        unlimited = np.full(count, np.inf)
        with model.ledger.solving_qp():
            found = solve_lp(
                np.r_[np.ones(2 * n), np.full(count, THIN)],
                -sparse.hstack([inwards, -inwards, sparse.identity(count)], "csc"),
                (-unlimited, sides * self._levels / self._depth - 1),
                (np.zeros(2 * n + count), np.r_[rooms, unlimited]),
            )
        if found is None:
            return None
        move = self._depth * (found.v[:n] - found.v[n : 2 * n]) * model.units
        point = cast("GraphPoint", model.evaluate(model.x + move))
        return point if (sides * point.rows[self._rows[self._leaders]] > 0).all() else None

    def _pivots(self) -> Iterator[Array]:
        """Yield the opposite cell, and then each across the walls beyond which the slope falls."""
        sides = self._sides(self._own.model)
        yield -sides
        seen = {sides.tobytes(), (-sides).tobytes()}
        for _ in range(PIVOTS):
            sides = self._sides(self._last.model)
            sides[self._falling(sides)] *= -1
            if sides.tobytes() in seen:
                return
            seen.add(sides.tobytes())
            yield sides

    def _falling(self, sides: Array) -> Mask:
        """Return the surfaces across which the last Lagrangian falls, for independent normals."""
        model = self._model
        weights = self._last.weights.copy()
        weights[self._rows] = 0.0
        opposite = model.at(self._forced(-sides), model.walls)
        slope = np.nan_to_num(Multipliers(opposite, weights).slope + self._last.bounds)
        across = lsqr(self._normals.T, slope * model.units, atol=0, btol=0)[0]
        return sides * across > model.tol * model.objective_terms.max()

    def _sides(self, model: LocalModel) -> Array:
        return np.where(model.form.point.arms[model.walls[self._leaders]] == 0, -1.0, 1.0)

    @cached_property
    def _normals(self) -> sparse.csr_matrix:
        """Return the surfaces' normals on the active branch, for moves in the variables' units."""
        form = self._model.form
        in_x = sparse.vstack([sparse.identity(form.n), form.branch.tangent], "csr")
        normals = form.jacobian[self._rows[self._leaders]] @ in_x
        return (sparse.diags(1 / self._scales) @ normals @ sparse.diags(self._model.units)).tocsr()
