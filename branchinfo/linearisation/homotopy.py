"""The smooth program with smoothed and paired operators, whose widths a host drives to zero.

Each width starts as a share of its argument's size, and follows the one number `remaining`.

Newton's method on a smoothed maximum is poor far from its answer: the curvature is next to nothing
outside the width, and huge within. So each match keeps a *share* t between -1 and 1, which
estimates tanh(d / 2 w) at the answer as a dual variable does. The Hessian has the secant of that
function from d to where it equals t. Chan, Golub and Mulet (1999) treat total variation in this
way.
"""

from __future__ import annotations

import math
from functools import cached_property
from typing import cast

import numpy as np

from branchinfo.base.arrays import EPSILON, Array, in_size
from branchinfo.base.encoder import Point
from branchinfo.base.hint import Hint
from branchinfo.base.ledger import Ledger
from branchinfo.base.patterns import times
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.encoding.smooth_graph import FirstOrder
from branchinfo.frontends.program import Program
from branchinfo.linearisation.argument_sizes import argument_sizes
from branchinfo.linearisation.epigraph import EpigraphForm
from branchinfo.linearisation.epigraph_program import EpigraphProgram
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.subproblems.conic import Values

#: The first widths, as shares of the arguments' sizes. They are wide, so that a start in a dead
#: zone has a slope, and the ripples that make poor minima are smoothed out.
SMOOTHED_WIDTH, PAIRED_WIDTH = 0.25, 0.7
#: A pair's product falls with `remaining`, as those of the barrier do. So does a smoothed
#: operator's squared width down to this value, and from there its width, which is the error at a
#: tie.
FASTER_BELOW = 1e-4
#: A share moves at most this fraction of the way to -1 or 1 in a step.
FRACTION = 0.9
#: A share that is this near to the function's own value gets the tangent, as a secant would be
#: noise.
CLOSE = 1e-7
#: A match that is no longer smoothed has the mean of its slopes within this share of a tie, since
#: rounding would choose its arm.
TIE = 1e-11
#: The inequalities are relaxed by this share of their reach, times `remaining`. Without that, one
#: that the others hold tight would leave a barrier method no interior.
LEEWAY = 1e-3


class HomotopyProgram(EpigraphProgram):
    """A `ConicProgram` that is its own `Homotopy`. Those two document the methods."""

    def __init__(
        self, form: EpigraphForm, program: Program, ledger: Ledger, start: Piecewise
    ) -> None:
        self.remaining = self.blur = 1.0
        self.shares: Array | None = None
        self._leeway: Array | float = 0.0
        self._tournaments = form.tournaments
        self._sizes = argument_sizes(program, ledger, start)
        self._of_matches = self._sizes.arguments[form.tournaments.owner]
        #: By arm: the factor on its slack, so that each arm of a fixed operator has its own unit.
        self._stretches = self._sizes.stretches[form.tournaments.arms]
        self._varies = self._sizes.varies[form.tournaments.owner[: form.tournaments.smoothed]]
        #: By smoothed match: whether it still is.
        self._rounded = self._varies
        self.has_shares = not form.takes_widths
        super().__init__(form, program, ledger, start.point, by_products=False)
        self.has_kinks = self.is_piecewise_linear = False
        reach = times(in_size(self.first.jacobian), self._floors)[form.constraints]
        self._leeway = LEEWAY * np.where(reach > 0, reach, 1.0)

    @property
    def homotopy(self) -> HomotopyProgram:  # type: ignore[override]
        return self

    def z_at(self, point: Point) -> Array:
        """Return z with each match played out at its width, and each output above its winner."""
        form, tournaments = self.form, self._tournaments
        point = cast("GraphPoint", point)
        owner = form.operators.owner[tournaments.arms]
        is_fixed = np.isfinite(self._sizes.fixed)
        y = np.where(is_fixed, self._sizes.fixed, point.y)
        gaps = tournaments.sides * (y[owner] - point.rows[tournaments.arms]) / self._stretches
        slacks = np.zeros((2, tournaments.owner.size))
        widths = np.append(self._smoothed_widths, self._paired_widths)
        for first, second, match in tournaments.rounds:
            apart = gaps[first] - gaps[second]
            # A pair starts with half of the product that it may have.
            paired = (apart + np.hypot(apart, math.sqrt(2) * widths[match])) / 2
            smoothed = _softplus(apart, widths[match])
            own = np.where(match < tournaments.smoothed, smoothed, paired)
            slacks[:, match] = own, own - apart
            gaps[first] -= own
        winners = np.flatnonzero(np.diff(owner, prepend=-1))
        y[owner[winners]] -= (tournaments.sides * gaps * ~is_fixed[owner])[winners]
        smoothed, paired = np.hsplit(slacks, [tournaments.smoothed])
        return np.concatenate([point.x, y[form.is_variable], smoothed[0] - smoothed[1], *paired])

    def is_flat_at(self, point: Point) -> bool:
        return False

    def evaluate(self, z: Array) -> Values:
        return self._values(z, self._first_order(z))

    def hint(self, duals: Array) -> Hint:
        return Hint(self.model_weights(duals))

    def learn(self, z: Array, reached: Array) -> None:
        """Move the shares as the last Hessian predicts."""
        differences = self._tournaments.differences
        own, slopes = self._secants(z[differences])
        shares = own if self.shares is None else self.shares
        lowest, highest = shares - FRACTION * (1 + shares), shares + FRACTION * (1 - shares)
        self.shares = (own + slopes * (reached - z)[differences]).clip(lowest, highest)

    def identify(self, duals: Array | None) -> None:
        """Stop smoothing the matches that these duals press on their concave side."""
        self._rounded = self._varies
        if duals is not None:
            totals = self._tournaments.by_match(duals[self.form.equal_arms] * self._stretches)
            self._rounded = self._varies & (totals[: self._tournaments.smoothed] > 0)

    @property
    def _width(self) -> float:
        """A smoothed operator's width, as a share of its argument's size."""
        remaining = self.remaining
        return (
            self.blur
            * SMOOTHED_WIDTH
            * min(math.sqrt(remaining), remaining / math.sqrt(FASTER_BELOW))
        )

    @property
    def _smoothed_widths(self) -> Array:
        return self._width * self._of_matches[: self._tournaments.smoothed]

    @property
    def _paired_widths(self) -> Array:
        sizes = self._of_matches[self._tournaments.smoothed :]
        return PAIRED_WIDTH * math.sqrt(self.remaining / self.blur) * sizes

    @property
    def _graph_widths(self) -> Array | None:
        """The widths of the operators that are smoothed inside the graph, if there are any."""
        if not self.form.takes_widths:
            return None
        return self._sizes.arguments * np.where(self.form.is_smoothed, self._width, EPSILON)

    @cached_property
    def _floors(self) -> Array:
        tournaments, sizes = self._tournaments, self._sizes
        of_matches = np.maximum(sizes.outputs, sizes.arguments)[tournaments.owner]
        of_outputs = sizes.outputs[self.form.is_variable]
        return np.concatenate([sizes.x, of_outputs, of_matches, of_matches[tournaments.smoothed :]])

    def _first_order(self, z: Array) -> FirstOrder:
        graph = self.form.graph
        arguments = graph, z[: graph.shape[1]], self._graph_widths
        first = self._ledger.differentiate(self.encoder.first_order, *arguments)
        gradient = np.zeros(z.size)
        gradient[: graph.shape[1]] = first.gradient
        return first._replace(gradient=gradient)

    def _values(self, z: Array, first: FirstOrder, *_: Array) -> Values:
        form, tournaments = self.form, self._tournaments
        count, widths = tournaments.smoothed, self._smoothed_widths
        apart, pairs = z[tournaments.differences], z[tournaments.pairs]
        slacks, slopes = np.ones((2, 2, tournaments.owner.size))
        slacks[:, count:] = pairs
        slacks[0, :count] = np.where(
            self._rounded, _softplus(apart, widths), np.maximum(apart, 0.0)
        )
        slacks[1, :count] = slacks[0, :count] - apart
        sides = np.sign(apart) * (np.abs(apart) > TIE * self._floors[tournaments.differences])
        slopes[0, :count] = (1 + np.where(self._rounded, np.tanh(apart / (2 * widths)), sides)) / 2
        slopes[1, :count] = slopes[0, :count] - 1
        values = super()._values(
            z, first, tournaments.terms(slopes, self._stretches), pairs[1], pairs[0]
        )
        values.rows[form.equal_arms] += tournaments.by_arm(slacks) * self._stretches
        values.rows[form.constraints] -= self.remaining * self._leeway
        values.rows[form.products] = pairs[0] * pairs[1] - self._paired_widths**2
        return values

    def _hessian(self, z: Array, duals: Array, of_objective: float) -> Array:
        form, tournaments, graph = self.form, self._tournaments, self.form.graph
        own = np.zeros(0)
        if graph.triangle is not None and graph.triangle.rows.size:
            weights = np.concatenate([[of_objective], times(form.transposed_selection, duals)])
            arguments = graph, z[: graph.shape[1]], weights, self._graph_widths
            own = self._ledger.differentiate(self.encoder.second_order, *arguments)
        totals = tournaments.by_match(duals[form.equal_arms] * self._stretches)[
            : tournaments.smoothed
        ]
        bends = totals * self._secants(z[tournaments.differences])[1] / 2
        bends *= self._rounded
        return np.concatenate([own, bends, duals[form.products]])

    def _secants(self, apart: Array) -> tuple[Array, Array]:
        """Return tanh(d / 2 w) at these d, and its secant from there to the shares."""
        twice = 2 * self._smoothed_widths
        own = np.tanh(apart / twice)
        slopes = (1 - own * own) / twice
        if self.shares is not None:
            rises = self.shares - own
            runs = twice * np.arctanh(self.shares.clip(EPSILON - 1, 1 - EPSILON)) - apart
            np.divide(rises, runs, out=slopes, where=np.abs(rises) > CLOSE)
        return own, slopes


def _softplus(d: Array, width: Array) -> Array:
    """Return w log(1 + exp(d / w)), without overflow."""
    return np.maximum(d, 0.0) + width * np.log1p(np.exp(-np.abs(d) / width))
