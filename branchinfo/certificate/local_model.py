"""What the tests know at a point, before any multipliers: the linearisation and each row's slack.

The tests treat the active branch as a smooth program, with these limits on its rows:

- An arm a of a maximum y has the upper limit a <= y, and an arm of a minimum has a >= y.
- A constraint has its own limits.
- A *wall* keeps its sign. It is the argument of a comparison that x lies on, and that does not just
  make a maximum or a minimum (see `walls`).

A row's *slack* is its distance from a limit. For max(x, -x) at x = 3, the arms have the slacks 0
and 6. A slack is within the *relative distance* d if it is at most d times the change that a unit
move can make in it. A unit move changes each x_k by up to u_k = max(|x_k|, 1).
"""

from __future__ import annotations

import copy
import math
from functools import cached_property

import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger
from branchinfo.certificate.walls import walls_at
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.program import Program
from branchinfo.linearisation.fixed_outputs import fixed_outputs
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.natural_sizes import natural_units
from branchinfo.linearisation.piecewise import Piecewise

#: A row or a bound may carry a multiplier within this relative distance, and secants span it.
NEAR = 1e-3
#: A gradient is taken to vanish if a relative move of this many times `tol` could make it zero.
FLAT = 10.0
#: A row is at a root if less than this share of its slope is left at a distance of `NEAR`.
COLLAPSED = 0.05
#: The relative step of the Hessian's forward differences. It is longer than the usual 1e-8, since
#: the gradient may itself be a difference quotient.
DIFFERENCE = 1e-5
#: With more variables and outputs than this, a search that the proof does not need can cost many
#: times the solve, and is cut short.
LARGE = 2000


class LocalModel:
    """`form` at a point within the bounds. A violated constraint counts as exactly active."""

    def __init__(
        self,
        program: Program,
        ledger: Ledger,
        form: Piecewise,
        tol: float,
        walls: Indices | None = None,
        second_derivatives: bool = True,
    ) -> None:
        self.program, self.ledger, self.form, self.tol = program, ledger, form, tol
        self.second_derivatives, self.is_relaxed = second_derivatives, False
        self.walls = walls_at(ledger, form, tol) if walls is None else walls
        self.x, self.n, self.units = form.x, form.n, form.units[: form.n]
        #: For `form.norm_rows`. At r = 0, a branch of the norm |r| is a ray r = |r| e, and these
        #: are the unit vectors e. A norm whose e is zero stays at r = 0.
        self.tangents = np.zeros(form.norm_rows.size)
        #: By row: the slack up to its upper limit and down to its lower; infinite if it has none.
        self.above, self.below = self._slacks()
        #: The same for the variables.
        self.room_above, self.room_below = program.ubx - self.x, self.x - program.lbx

    def following(self, active: Indices, tangents: Array | None = None) -> LocalModel:
        """Return this model on another of the branches that meet here."""
        other = copy.copy(self)
        other.form = self.form.following(active)
        other.tangents = self.tangents if tangents is None else tangents
        return other

    def without(self, rows: Mask) -> LocalModel:
        """Return this model with no limits on these rows."""
        other = copy.copy(self)
        other.above, other.below = np.where(rows, np.inf, [self.above, self.below])
        return other

    def relaxed(self) -> LocalModel:
        """Return this model with an epigraph even for the operators that are used on both sides.

        That is a convex relaxation of all their branches. See `linearisation.monotonicity`.
        """
        other = copy.copy(self)
        other.is_relaxed = True
        return other

    def refocused(self, lengths: Array) -> LocalModel:
        """Return this model with its units times `lengths`, and walls at the `NEAR` switches."""
        form = self.form.rescaled(lengths)
        walls = walls_at(self.ledger, form, NEAR)
        return LocalModel(self.program, self.ledger, form, self.tol, walls, self.second_derivatives)

    def at(self, point: Point, walls: Indices) -> LocalModel:
        """The model at another point."""
        form = Piecewise(self.ledger, self.program.encoder, point)
        return LocalModel(self.program, self.ledger, form, self.tol, walls, self.second_derivatives)

    def evaluate(self, x: Array) -> Point:
        """Evaluate at the nearest point within the bounds."""
        inside = np.clip(x, self.program.lbx, self.program.ubx)
        return self.ledger.measure(self.program.encoder.evaluate, inside)

    def within(self, distance: float) -> tuple[Mask, Mask]:
        """The rows within this relative distance of their limit above, and of that below."""
        most = distance * self.row_scales
        return self.above <= most, self.below <= most

    def room_downhill(self, slope: Array) -> Array:
        """By variable: the distance to its bound in the direction of -slope."""
        return np.where(slope > 0, self.room_below, self.room_above)

    @property
    def is_large(self) -> bool:
        """Whether it has more than `LARGE` variables and outputs."""
        return self.form.z.size > LARGE

    @cached_property
    def natural_units(self) -> Array:
        """By variable: |x_k|, or the size that its coefficients and bounds suggest if greater."""
        return natural_units(self.form, self.program)

    @property
    def longest_moves(self) -> Array:
        """By variable: its unit, or the distance between its bounds if that is less."""
        return np.minimum(self.units, self.room_above + self.room_below)

    @cached_property
    def row_scales(self) -> Array:
        """The change in each row's slack that a unit move can make, if no fixed output moves."""
        form = self.form
        scales = self.form.reach.copy()
        can_move = np.isnan(fixed_outputs(form, self.program))[form.operators.owner]
        arms = np.flatnonzero(form.operators.is_arm & can_move)
        scales[arms] += form.reach[form.active[form.operators.owner[arms]]]
        return scales

    @cached_property
    def objective_terms(self) -> Array:
        """By entry of z: the change in the objective that a unit move makes through it."""
        return np.abs(self.form.gradient) * self.form.units

    @cached_property
    def offsets(self) -> list[Array]:
        """Two fixed random moves of 1/2 to 1 unit in each variable, away from near bounds."""
        moves, near = generic(2, self.n) * self.units, NEAR * self.units
        blocked = np.where(moves > 0, self.room_above, self.room_below) < near
        return list(np.where(blocked, -moves, moves))

    def bending(self, weights: Array) -> Array:
        """By variable: b_k, the change in the Lagrangian's gradient r over a unit move, by secants.

            b_k = max over the `offsets` d of |r_k(x + NEAR d) - r_k(x)| / NEAR.

        It gives a scale to a slope that has only one term, as that of x**2 near 0. The Hessian
        would not do: that of x log x is 1e12 at 1e-12, and would excuse any slope.
        """
        form = self.form
        bending = np.zeros(self.n)
        weights = form.raw_weights(weights)
        for other in self._neighbours:
            change = other.lagrangian_gradient(weights) - form.lagrangian_gradient(weights)
            bending = np.fmax(bending, np.abs(form.branch.pull_back(change)) / NEAR)
        return bending

    def differenced_hessian(self, raw_weights: Array) -> Array:
        """The Lagrangian's Hessian in x on the active branch, by forward differences."""
        form = self.form
        columns = np.zeros((self.n, self.n))
        before = form.lagrangian_gradient(raw_weights)
        for k, step in enumerate(DIFFERENCE * self.offsets[0]):
            point = self._on_branch(self.x + step * (np.arange(self.n) == k))
            other = Piecewise(self.ledger, form.encoder, point, simplify=False)
            columns[k] = (
                form.branch.pull_back(other.lagrangian_gradient(raw_weights) - before) / step
            )
        return np.nan_to_num(columns + columns.T, posinf=0.0, neginf=0.0) / 2

    @cached_property
    def turning(self) -> Array:
        """By row: by how much a unit move changes its `reach`, by secants."""
        form = self.form
        change = np.zeros(self.above.size)
        for other in self._neighbours:
            change = np.fmax(change, abs(other.jacobian - form.raw.jacobian) @ form.units / NEAR)
        return change

    @cached_property
    def flat_constraints(self) -> Mask:
        """By row: the constraints whose gradient vanishes here, as that of x y does at 0."""
        is_flat = abs(self.form.raw.jacobian) @ self.form.units < FLAT * self.tol * self.turning
        is_flat[: self.form.operators.row_count] = False
        return is_flat

    @cached_property
    def steep_constraints(self) -> Mask:
        """By row: the constraints near a limit whose slope is all but infinite, as at a root.

        A little way off, such a slope has all but vanished.
        """
        form = self.form
        if not form.encoder.has_roots:
            return np.zeros(self.above.size, dtype=bool)
        is_steep = np.abs(NEAR * self.turning - form.reach) < COLLAPSED * form.reach
        is_steep[: form.operators.row_count] = False
        return is_steep & np.logical_or(*self.within(NEAR))

    @cached_property
    def _neighbours(self) -> list[Piecewise]:
        """Linearisations of the active branch, nearer than `NEAR` only where the domain ends."""
        found = []
        for offset in self.offsets:
            for distance in (NEAR, -NEAR, NEAR**2, NEAR**3):
                point = self._on_branch(self.x + distance * offset)
                if math.isfinite(point.value + self.program.maxcv(point)):
                    other = Piecewise(self.ledger, self.program.encoder, point, simplify=False)
                    if other.is_finite:
                        found.append(other)
                        break
        return found

    def _on_branch(self, x: Array) -> Point:
        """Evaluate with the arms held, so that no switch passes for curvature."""
        form = self.form
        inside = np.clip(x, self.program.lbx, self.program.ubx)
        return self.ledger.measure(form.encoder.evaluate_branch, form.point.arms, inside)

    def _slacks(self) -> tuple[Array, Array]:
        """`above` and `below`. Both are zero for an equality, and for a switch exactly at zero."""
        form, program = self.form, self.program
        operators, point = form.operators, form.point
        above, below = np.full((2, point.rows.size), np.inf)
        owner, first = operators.owner, operators.row_count
        sides = (form.orientation * ~form.eliminated)[owner] * operators.is_arm
        sides *= form.usable[:first]
        gaps = operators.gaps(point.y, point.rows)
        above[:first][sides > 0], below[:first][sides < 0] = gaps[sides > 0], gaps[sides < 0]
        if self.walls.size:
            rows, arms = operators.row(self.walls, 0), point.arms[self.walls]
            above[rows[arms != 1]], below[rows[arms != 0]] = (
                gaps[rows[arms != 1]],
                gaps[rows[arms != 0]],
            )
        g = point.constraints
        ranged = program.lbg < program.ubg
        above[first:] = np.where(ranged, np.maximum(program.ubg - g, 0.0), 0.0)
        below[first:] = np.where(ranged, np.maximum(g - program.lbg, 0.0), 0.0)
        return above, below

    def norms_within(self, distance: float) -> Mask:
        """The 2-norms within this relative distance of zero."""
        return (self.form.operators.kind == Kind.NORM) & self.form.at_zero(distance)
