"""Look for lower points where the model is blind, before a point is called stationary.

The model follows one arm of an operator in a concave position, stays on one side of a switch, and
has no negative curvature. So 0 is stationary for its model of x**2 - |x|, and no user wants that.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from branchinfo.arrays import Indices
from branchinfo.plugins.operator_model import switches
from branchinfo.plugins.operator_model.centre import Centre
from branchinfo.plugins.operator_model.piecewise import TIED, Piecewise
from branchinfo.plugins.operator_model.routing import Shape
from branchinfo.plugins.operator_model.search import descend
from branchinfo.plugins.operator_model.subproblem import Step

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point

#: Up to this many combinations of tied arms are all tried.
EXHAUSTIVE = 32
#: Up to this many variables, nearly parallel columns are looked for.
FEW = 40


class Escape:
    """`lower` is a point below the centre, or None. `jumps` says that a jump holds the centre."""

    def __init__(
        self, centre: Centre, step: Step, neighbours: Sequence[Piecewise], margin: float = 0.0
    ) -> None:
        self._centre, self._step, self.jumps = centre, step, False
        level = centre.merit(centre.point) - centre.negligible - margin
        points = itertools.chain(
            self._by_arms(),
            self._by_tangents(),
            self._across(),
            self._off_saddle(neighbours),
            self._afar(),
        )
        self.lower = next((point for point in points if centre.merit(point) < level), None)

    def _by_arms(self) -> Iterator[Point]:
        shape = self._step.routed.shape
        for active in other_arms(self._step, self._centre.run.rng):
            yield self._descend(self._centre.form, replace(shape, active=active), 30)

    def _by_tangents(self) -> Iterator[Point]:
        """A concave norm at zero has a tangent in every direction. Try axes, and a few others."""
        routed, form, rng = self._step.routed, self._centre.form, self._centre.run.rng
        operators, owner = form.operators, form.operators.owner[form.norm_rows]
        pressed = np.isin(form.m + owner, routed.target[self._step.multipliers > 0])
        free = pressed & (form.point.y[owner] <= TIED * form.units[form.n + owner])
        if not free.any():
            return
        arms, widths = operators.arm[form.norm_rows], operators.width[owner]
        axes = [arms == k % widths for k in rng.permutation(widths[free].max())[: EXHAUSTIVE // 2]]
        for direction in (*axes, *rng.standard_normal((2, owner.size))):
            for sign in (1.0, -1.0):
                turned = form.with_normals(np.where(free, sign * direction, form.normals))
                yield self._descend(turned, routed.shape, 30)

    def _across(self) -> Iterator[Point]:
        centre, step, form = self._centre, self._step, self._centre.form
        tied = switches.tied(form)
        slope = centre.slope + centre.total_slope + centre.penalty.weights @ centre.constraint_sizes
        smooth = 1e3 * switches.ACROSS * slope
        for x in switches.beyond(centre.run, form, tied) if tied.size else ():
            point = centre.evaluate(x)
            rise = centre.merit(point) - centre.merit(form.point)
            if smooth + centre.rounding < rise < math.inf:
                walls = np.intersect1d(step.routed.shape.walls, switches.crossed(form, point))
                rows = form.operators.row(walls, 0)
                # Exactly on the switch, the value on its low side is attained.
                self.jumps |= bool((step.weights[rows] * form.point.rows[rows]).any())
            elif other := centre.linearised(point):
                yield self._descend(other, centre.shape(other, tied, 1e-3), 20)

    def _off_saddle(self, neighbours: Sequence[Piecewise]) -> Iterator[Point]:
        yield from (other.point for other in neighbours)
        if neighbours and not self._step.subproblem.curvature.is_convex:
            form, curvature = self._centre.form, self._step.subproblem.curvature
            bends = curvature.matrix.diagonal()[: form.n] * form.units[: form.n] ** 2
            axis = form.units[: form.n] * (np.arange(form.n) == bends.argmin())
            yield from (self._centre.evaluate(form.x + by * axis) for by in (1e-5, -1e-5))
            shape = self._centre.shape(neighbours[0], self._step.routed.shape.walls, 1e-3)
            yield self._descend(neighbours[0], shape, 12)

    def _afar(self) -> Iterator[Point]:
        """Long steps with next to no proximal term, for a gentle slope in a steep valley."""
        centre, step, points = self._centre, self._step, []
        if step.withheld > 100 * centre.negligible:
            far = centre.solve(centre.form, step.routed.shape, 1e-12 * centre.slope, 1.0)
            points.append(descend(centre, far, 30))
        small = centre.form.n <= FEW and step.routed.gap.size * centre.form.n < 1e7
        if (
            small
            and step.routed.cost.any()
            and (dx := centre.whitened_step(step.routed)) is not None
        ):
            points += [centre.evaluate(centre.point.x + dx / 4**k) for k in range(4)]
        level = centre.merit(centre.point) - 100 * centre.negligible
        for point in sorted(points, key=centre.merit):
            is_far = (abs(point.x - centre.point.x) > 1e-2 * centre.form.floors).any()
            if is_far and centre.merit(point) < level:
                yield point

    def _descend(self, form: Piecewise, shape: Shape, halvings: int) -> Point:
        centre = self._centre
        return descend(centre, centre.solve(form, shape, centre.usual_weight, 1e-2), halvings)


def other_arms(step: Step, rng: np.random.Generator) -> Iterator[Indices]:
    """Other choices of every operator's active row, which a stationary point must also pass.

    With too many combinations to try them all, each tied arm is still tried at least once, up to
    `EXHAUSTIVE` of them per operator, and then a few random combinations.
    """
    routed = step.routed
    form, active = routed.form, routed.shape.active
    operators, owner = form.operators, form.operators.owner
    # Multipliers of the convex sign on tied arms hold for every branch at once.
    concave = operators.orientation * step.weights[active] < 0
    if not concave.any():
        return
    ties = concave[owner] & form.ties()
    ties[active] = False
    rows = np.flatnonzero(ties & form.usable[: owner.size])
    rows = rows[abs(form.jacobian[rows] - form.jacobian[active[owner[rows]]]) @ form.units > 0]
    if not rows.size:
        return
    rows = rng.permutation(rows)
    rows = rows[np.argsort(owner[rows], kind="stable")]
    tied, first, counts = np.unique(owner[rows], return_index=True, return_counts=True)

    def choosing(picks: Indices) -> Indices:
        """Pick 0 keeps an operator's arm, and pick k takes its k-th other."""
        choice = active.copy()
        choice[tied[picks > 0]] = rows[(first + picks - 1)[picks > 0]]
        return choice

    if np.log(counts + 1).sum() <= math.log(EXHAUSTIVE + 0.5):
        every = itertools.product(*(range(count + 1) for count in counts))
        yield from (choosing(np.array(picks)) for picks in every if any(picks))
        return
    for turn in range(min(counts.max(), EXHAUSTIVE)):
        yield choosing(1 + turn % counts)
    for _ in range(4):
        yield choosing(rng.integers(counts + 1))
