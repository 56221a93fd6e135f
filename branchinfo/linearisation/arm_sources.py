"""Where a piecewise-linear model gets its arms: from a graph, or from its penalty function."""

from __future__ import annotations

from typing import NamedTuple, cast

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, usual_units, with_entries
from branchinfo.base.encoder import Encoder, Point
from branchinfo.base.ledger import Ledger
from branchinfo.base.patterns import added_up, rows_of
from branchinfo.base.reach import units_and_reach
from branchinfo.encoding.graph_encoder import GraphEncoder, GraphPoint, shows_operators
from branchinfo.encoding.operators import BlockShape, Kind, Linearisation, Operators
from branchinfo.encoding.penalised import PenalisedEncoder, PenalisedPoint
from branchinfo.linearisation.hinges import Hinges
from branchinfo.linearisation.piecewise import Piecewise

#: A point within this relative distance of its bounds is outside them by a QP's error alone.
ON_THE_BOUND = 1e-9


class OperatorValues(NamedTuple):
    """The arms taken, the operators' outputs, and their rows."""

    arms: Array
    y: Array
    rows: Array


class Slopes(NamedTuple):
    """The derivatives, +1 for each maximum and -1 for each minimum, and the hinges among them."""

    first: Linearisation
    orientation: Array
    hinges: Hinges | None


def source_of(encoder: Encoder, ledger: Ledger) -> GraphSource | None:
    """Return the source of an encoder's arms, or None if it shows no operators."""
    if shows_operators(encoder):
        return GraphSource(cast(GraphEncoder, encoder), ledger)
    if getattr(encoder, "limits", None) and shows_operators(encoder.objective):  # type: ignore[attr-defined]
        return PenaltySource(cast("PenalisedEncoder", encoder), ledger)
    return None


class GraphSource:
    """The operators of a graph, as they are."""

    def __init__(self, graph: GraphEncoder, ledger: Ledger) -> None:
        self.graph, self.ledger, self.operators = graph, ledger, graph.operators

    def values(self, point: Point) -> OperatorValues:
        """Return the operators' values at an evaluated point."""
        own = cast(GraphPoint, point)
        return OperatorValues(own.arms, own.y, own.rows)

    def slopes(self, point: Point) -> Slopes | None:
        """Evaluate the Jacobian. Return None where the arms do not describe the function."""
        if self.graph.compiled.has_selects:
            form = Piecewise(self.ledger, self.graph, point, keeps_links=True)
            return Slopes(form.raw, form.orientation, form.hinges)
        first = self.ledger.differentiate(self.graph.linearise, point)
        return Slopes(first, self.graph.operators.orientation, None)


class PenaltySource(GraphSource):
    """Those and max(0, v - upper, lower - v) for each constraint and each bounded variable v.

    The penalty function clips x to its bounds, so it has no arms beyond them. The model keeps its
    steps inside instead, by a price for each bound that no slope can outweigh.
    """

    def __init__(self, penalty: PenalisedEncoder, ledger: Ledger) -> None:
        super().__init__(cast(GraphEncoder, penalty.objective), ledger)
        assert penalty.limits is not None
        (lbg, ubg), self._weight = penalty.limits, penalty.weight
        self._bounded = np.flatnonzero(np.isfinite(penalty.lower) | np.isfinite(penalty.upper))
        self._lower = np.concatenate([lbg, penalty.lower[self._bounded]])
        self._upper = np.concatenate([ubg, penalty.upper[self._bounded]])
        violations = BlockShape(Kind.MAX, "violation", self._lower.size, 3)
        self.operators = Operators([*self.graph.operators.shapes, violations])
        self._indices: Array | None = None

    def values(self, point: Point) -> OperatorValues:
        inner = super().values(cast("PenalisedPoint", point).inner)
        count = self.graph.operators.row_count
        limited = np.concatenate([inner.rows[count:], point.x[self._bounded]])
        rows = np.array([np.zeros(limited.size), limited - self._upper, self._lower - limited])
        own = rows.argmax(axis=0), rows.max(axis=0), rows.ravel()
        return OperatorValues(
            *map(np.concatenate, zip((inner.arms, inner.y, inner.rows[:count]), own, strict=True))
        )

    def slopes(self, point: Point) -> Slopes | None:
        inner = cast("PenalisedPoint", point).inner
        if (np.abs(point.x - inner.x) > ON_THE_BOUND * usual_units(inner.x)).any():
            return None
        first, orientation, hinges = cast(Slopes, super().slopes(inner))
        jacobian = first.jacobian
        if jacobian.indices is not self._indices:
            self._lay_out(jacobian)
        entries = np.append(jacobian.data, 1.0)[self._sources] * self._signs
        prices = np.full(self._lower.size, self._weight)
        if self._bounded.size:
            prices[-self._bounded.size :] += self._steepest(first)[self._bounded]
        extended = Linearisation(
            np.concatenate([first.gradient, prices]), with_entries(self._pattern, entries)
        )
        return Slopes(extended, np.concatenate([orientation, np.ones(prices.size)]), hinges)

    def _lay_out(self, jacobian: sparse.csr_matrix) -> None:
        """The operators' rows, then empty ones, then each limit's row with either sign."""
        count = self.graph.operators.row_count
        lengths = np.diff(jacobian.indptr)
        limits = self._lower.size
        self._indices, self._rows = jacobian.indices, rows_of(jacobian)
        own, ones = jacobian.indptr[count], np.ones(self._bounded.size, np.intp)
        limit_lengths = np.concatenate([lengths[count:], ones])
        columns = np.concatenate([jacobian.indices[own:], self._bounded])
        sources = np.concatenate([np.arange(own, jacobian.nnz), jacobian.nnz * ones])
        self._sources = np.concatenate([np.arange(own), sources, sources])
        self._signs = np.repeat([1.0, -1.0], [own + sources.size, sources.size])
        starts = np.cumsum(
            np.concatenate([[0], lengths[:count], 0 * limit_lengths, limit_lengths, limit_lengths])
        )
        indices = np.concatenate([jacobian.indices[:own], columns, columns])
        shape = self.operators.row_count, jacobian.shape[1] + limits
        self._pattern = sparse.csr_matrix((self._signs, indices, starts), shape)

    def _steepest(self, first: Linearisation) -> Array:
        """By entry of z: a bound on the slope of the objective and the penalty, on any branch."""
        jacobian, owner = first.jacobian, self.graph.operators.owner
        sizes, slopes = np.nan_to_num(np.abs(jacobian.data), posinf=0.0), np.abs(first.gradient)
        weights = np.full(jacobian.shape[0], self._weight)

        def weights_of(bounds: Array) -> Array:
            weights[: owner.size] = bounds[self.graph.n + owner]
            return weights

        def through_rows(weights: Array) -> Array:
            return added_up(jacobian.indices, sizes * weights[self._rows], slopes.size)

        # The sweeps of a reach, but backwards: from the objective through the rows to z.
        return units_and_reach(slopes, weights_of, through_rows)[1]
