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
from branchinfo.plugins.operator_model.piecewise import Piecewise
from branchinfo.plugins.operator_model.routing import Shape
from branchinfo.plugins.operator_model.search import descend
from branchinfo.plugins.operator_model.subproblem import Step

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point

#: Arms within this relative distance are tied.
TIED = 1e-6
#: Up to this many combinations of tied arms are all tried.
EXHAUSTIVE = 32


class Escape:
    """`lower` is a point below the centre, or None. `jumps` says that a jump holds the centre."""

    def __init__(
        self, centre: Centre, step: Step, neighbours: Sequence[Piecewise], margin: float = 0.0
    ) -> None:
        self._centre, self._step, self.jumps = centre, step, False
        level = centre.merit(centre.point) - centre.negligible - margin
        points = itertools.chain(self._by_arms(), self._across(), self._off_saddle(neighbours))
        self.lower = next((point for point in points if centre.merit(point) < level), None)

    def _by_arms(self) -> Iterator[Point]:
        shape = self._step.routed.shape
        for active in other_arms(self._step, self._centre.run.rng):
            yield self._descend(self._centre.form, replace(shape, active=active), 30)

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
            shape = self._centre.shape(neighbours[0], self._step.routed.shape.walls, 1e-3)
            yield self._descend(neighbours[0], shape, 12)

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
    reach = form.reach[: owner.size] + form.reach[active][owner]
    ties = concave[owner] & (operators.gaps(form.point.y, form.point.rows) <= TIED * reach)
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
