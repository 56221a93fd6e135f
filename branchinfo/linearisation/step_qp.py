"""A step model's inequalities with their numbers at one point, as the proximal QP takes them."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array
from branchinfo.base.factor import Factor
from branchinfo.linearisation.entries import Entries
from branchinfo.linearisation.merger import Merger
from branchinfo.linearisation.step_model import StepModel
from branchinfo.subproblems.proximal import Epigraph, Hinges, ProximalQP, is_dense


class StepQPSolution(NamedTuple):
    """inv(F) d, the multipliers of the inequalities and of the planes, and the aggregate error."""

    scaled: Array
    multipliers: Array
    plane_weights: Array
    error: float
    #: Each further arm's share of its hinge.
    hinge_shares: Array


class StepQP:
    """`slopes` are the objective's, in x and y, and `entries` the values of the Jacobian."""

    def __init__(
        self, model: StepModel, merger: Merger | None, slopes: Array, entries: Array, n: int
    ) -> None:
        self._merger = merger
        in_step, in_bounds, count = model.in_step, model.in_bounds, model.row.size
        costs = model.costs(slopes[n:])
        is_nested = merger is None and in_bounds.row.size > 0
        shape = (count if merger is None else merger.outer.size, n)
        dense = is_dense(
            shape, in_step.row.size, (costs if merger is None else merger.kept).size, is_nested
        )

        def matrix(places: Entries, values: Array, width: int) -> Array | sparse.csr_matrix:
            if not dense:
                return sparse.csr_matrix((values, (places.row, places.column)), (count, width))
            flat = np.bincount(places.row * width + places.column, values, count * width)
            return flat.reshape(count, width)

        rows = matrix(in_step, model.signs * entries[in_step.source], n)
        if merger is None:
            nested = (
                matrix(in_bounds, np.abs(entries[in_bounds.source]), costs.size)
                if is_nested
                else None
            )
            self._epigraph = Epigraph(slopes[:n], costs, rows, nested, model.bound, model.starts)
            return
        self._joints = joints = np.abs(entries[merger.source]) * (merger.source >= 0)
        inner = rows[merger.inner]
        rows = rows[merger.outer] + (
            joints[:, None] * inner if dense else sparse.diags(joints) @ inner
        )
        self._epigraph = Epigraph(
            slopes[:n], costs[merger.kept], rows, None, merger.bound, merger.starts
        )

    def solve(
        self,
        qp: ProximalQP,
        gaps: Array,
        factor: Factor,
        planes: tuple[Array, Array] | None = None,
        hinges: Hinges | None = None,
    ) -> StepQPSolution | None:
        """With `planes` (G, e), the term max(0, max(G d - e)) is added, and so are any `hinges`.

        Return None if the QP fails.
        """
        problem, merger, count = self._epigraph, self._merger, gaps.size
        if merger is not None:
            gaps = gaps[merger.outer] + self._joints * np.where(
                self._joints > 0, gaps[merger.inner], 0.0
            )
        own = gaps.size
        if planes is not None and planes[1].size:
            problem = problem.with_maximum(
                np.concatenate([np.zeros((1, problem.g.size)), planes[0]])
            )
            gaps = np.concatenate([gaps, [0.0], planes[1]])
        end, shares = gaps.size, np.zeros(0)
        if hinges is not None:
            more, their_gaps, places = hinges.as_epigraph(problem.g)
            problem, gaps = problem.plus(more), np.concatenate([gaps, their_gaps])
        if (found := qp.solve(problem, gaps, factor)) is None:
            return None
        if hinges is not None:
            shares = more.shares(found.multipliers[end:])[places]
        used = found.multipliers > 0
        error, multipliers = float(found.multipliers[used] @ gaps[used]), found.multipliers[:own]
        if merger is not None:
            inner = np.bincount(merger.inner, multipliers * self._joints, count)
            multipliers = (np.bincount(merger.outer, multipliers, count) + inner).astype(float)
        return StepQPSolution(
            found.scaled, multipliers, found.multipliers[own + 1 : end], error, shares
        )
