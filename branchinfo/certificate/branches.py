"""The exact search among the branches that meet at a point, where multipliers leave it open.

Given multipliers w on the active branch, the directional derivative along any feasible direction is
the sum of w_i s_i, where s_i >= 0 is the slack that the direction opens in the tight row i. An
operator's output is one of its arms, so one of its slacks is zero. The least sum over 0 <= s <= 1
is a linear program with those disjunctions, as in MPECopt (Nurkanović and Leyffer). Its
relaxation is solved first, and binary variables are added only for operators that it leaves open.

For -|x| at 0, both arms of |x| have w = -1/2. The direction +1 opens the slacks 0 and 2, so its
slope is -1. Each branch that the program finds is only a candidate, which gets a `BranchTest`.

A 2-norm |r| at zero has an arm e'r for every unit vector e, its *tangent*. A few of them stand for
it, and more are added as cutting planes.
"""

from __future__ import annotations

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Mask
from branchinfo.base.encoder import Point
from branchinfo.certificate import relations
from branchinfo.certificate.descent import Merit
from branchinfo.certificate.first_order import BranchTest
from branchinfo.certificate.local_model import LocalModel
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.certificate.ties import (
    decides_all_ties,
    decides_exact_ties,
    needs_no_search,
    tight_rows,
)
from branchinfo.linearisation.relative_errors import NOISE
from branchinfo.subproblems.disjunctive import OPEN, least_sum

#: Binary variables and tangents are added this many times; the last time for every operator.
ROUNDS = 8
#: The most axes that are tried as the tangents of a norm at zero.
AXES = 16
#: Only a norm of up to this many rows gets binary variables, of which it needs two for each.
NARROW = 4
#: The costs are scaled so that the largest multiplier of the wrong sign is about 1. A slope above
#: minus this then counts as no descent.
LEVEL = 1e-6
#: No slack costs more than this many times that multiplier, which keeps the program's data tame.
DEAREST = 1e6
#: A descent's slope must exceed this many times the multipliers' `NOISE`.
CLEAR = 10


class Finding(NamedTuple):
    """A lower point, or else whether every branch that was in question has passed."""

    lower: Point | None
    covered: bool


def search_branches(test: BranchTest, merit: Merit) -> Finding:
    """Look for a lower point on the branch that was tested, and then on those that tie with it."""
    lower = test.lower_point(merit)
    if lower is not None or needs_no_search(test.multipliers):
        return Finding(lower, test.passed)
    search = _BranchSearch(test.multipliers)
    for branch in search:
        other = BranchTest(branch)
        lower = other.lower_point(merit)
        if lower is not None and merit.gain(lower) > merit.margin:
            return Finding(lower, False)
        if other.passed and decides_all_ties(other.multipliers):
            return Finding(None, True)
    return Finding(
        None, test.passed and (search.is_complete or decides_exact_ties(test.multipliers))
    )


class _BranchSearch:
    """Iterate for branches that may descend. If they run out, `is_complete` says that none does."""

    def __init__(self, multipliers: Multipliers) -> None:
        self._multipliers, self._model = multipliers, multipliers.model
        model, form = multipliers.model, multipliers.model.form
        operators = form.operators
        tight = tight_rows(multipliers)
        weights = multipliers.weights
        near = model.within(model.tol)
        above = (
            tight & np.isfinite(model.above) & (near[0] | (weights > 0) | (model.below == np.inf))
        )
        below = (
            tight & np.isfinite(model.below) & (near[1] | (weights < 0) | (model.above == np.inf))
        )
        at_zero = model.norms_within(model.tol)
        found = relations.positions(form, above, below, at_zero, every_arm=True)
        # The sum is the slope only with all of its terms, even those of an operator that is idle.
        weighted = np.bincount(operators.owner, weights[: operators.row_count] != 0, form.m) > 0
        if (idle := weighted & ~found.used & (form.orientation + at_zero != 0)).any():
            found = relations.positions(form, above, below, at_zero, every_arm=True, also=idle)
        arms = (above | below)[: operators.row_count] & operators.is_arm
        self._norms = found.used & at_zero
        self._ties = found.used & (np.bincount(operators.owner, arms, form.m) > 1)
        #: Relaxing an operator in a convex position to its epigraph changes nothing.
        _, concave = found.sides(form.orientation + self._norms)
        # The operators that may need binary variables. For any other, the epigraph is exact.
        self._disjunctive = concave & (self._ties | self._norms)
        kept = np.ones(above.size, dtype=bool)
        kept[: operators.row_count] = ~operators.is_arm | self._ties[operators.owner]
        self._fixed = np.flatnonzero(kept & above & below)
        self._rows = np.flatnonzero(kept & (above != below))
        self._signs = np.where(above[self._rows], 1.0, -1.0)
        self._followers = np.flatnonzero(found.used & ~self._ties & ~self._norms)
        columns = np.r_[np.arange(form.n), form.n + np.flatnonzero(found.used)]
        self._scaling = sparse.diags(form.units, format="csc")[:, columns]
        #: For `form.norm_rows`, tangents from which the norms are approximated, besides the axes.
        self._tangents = [form.normalised(multipliers.free[form.norm_rows])]
        self.is_complete = False

    def __iter__(self) -> Iterator[LocalModel]:
        if self._multipliers.apex.any():  # Only a conic relaxation is tight at a norm.
            yield self._model.relaxed()
        yield from self._by_axes()
        yield from self._by_relaxations()

    def _by_axes(self) -> Iterator[LocalModel]:
        """Yield branches along the axes of the norms, whose arms a relaxation is slow to find."""
        model, form, operators = self._model, self._model.form, self._model.form.operators
        owner, place = operators.owner[form.norm_rows], operators.arm[form.norm_rows]
        is_open = (self._norms & self._disjunctive)[owner]
        for axis in range(min(operators.width[owner[is_open]].max(initial=0), AXES)):
            tangents = is_open & (place == axis % operators.width[owner])
            yield from (model.following(form.active, sign * tangents) for sign in (1.0, -1.0))

    def _by_relaxations(self) -> Iterator[LocalModel]:
        """Solve, yield the branch that the solution enters, tighten the relaxation, and repeat.

        An operator is *open* if all of its slacks are positive, so that its output is on no arm. It
        gets binary variables for the next round. A lower bound of zero ends the search.
        """
        form = self._model.form
        binary = np.zeros(self._model.form.m, dtype=bool)
        equalities = sparse.vstack(
            [relations.excess(form, self._fixed), relations.following(form, self._followers)]
        )
        equalities = relations.equilibrated(equalities @ self._scaling)[0]
        for rounds_left in reversed(range(ROUNDS)):
            slacks, costs, owner = self._slacks()
            groups = np.where((owner >= 0) & binary[owner], owner, -1)
            with self._model.ledger.solving_qp():
                found = least_sum(
                    costs, slacks, equalities, groups, self._model.ledger.seconds_left()
                )
            if found.bound >= -LEVEL:
                # A norm has more tangents than the few that were its arms here.
                self.is_complete = not (binary & self._norms).any()
                return
            if found.v is None or found.value >= -LEVEL:
                return
            dz = self._scaling @ found.v
            yield self._branch_along(dz, found.slacks)
            least = np.full(form.m + 1, np.inf)
            np.minimum.at(least, owner, found.slacks)
            still_open = self._disjunctive & ~binary & (least[:-1] > OPEN)
            if not (self._add_tangents(dz) or still_open.any()):
                return
            binary |= still_open if rounds_left > 1 else self._disjunctive
            binary &= ~self._norms | (form.operators.width <= NARROW)

    def _slacks(self) -> tuple[sparse.csr_matrix, Array, np.ndarray]:
        """The slacks as rows in the scaled variables, their costs, and their operators or -1."""
        multipliers, model, form = self._multipliers, self._model, self._model.form
        operators, rows, signs = form.operators, self._rows, self._signs
        extra = form.point.constraints.size
        owner = np.pad(
            np.where(operators.is_arm, operators.owner, -1), (0, extra), constant_values=-1
        )
        parts = [
            (
                -sparse.diags(signs) @ relations.excess(form, rows),
                signs * multipliers.weights[rows],
                owner[rows],
            ),
            *self._bound_slacks(),
            *self._norm_slacks(),
        ]
        slacks = sparse.vstack([part[0] for part in parts], "csr")
        costs, owner = (np.concatenate([part[k] for part in parts]) for k in (1, 2))
        # An operator's slacks share one scale, and any other has its own.
        scales = abs(slacks) @ form.units
        scales[owner >= 0] = form.units[form.n + owner[owner >= 0]]
        scales[scales == 0] = 1.0
        costs *= scales
        # A slope within the tolerance, beside the terms that make it, is no descent.
        steepest = model.objective_terms.max()
        sizes = np.where(owner >= 0, multipliers.through[owner] * scales, np.abs(costs))
        wrong = -costs.min(initial=0.0)
        costs += model.tol * np.minimum(sizes, steepest) + CLEAR * NOISE * steepest
        unit = min(wrong, steepest) or wrong or 1.0
        slacks = sparse.diags(1 / scales) @ slacks @ self._scaling
        return slacks.tocsr(), np.minimum(costs / unit, DEAREST * max(wrong / unit, 1.0)), owner

    def _bound_slacks(self) -> Iterator[tuple[sparse.csr_matrix, Array, np.ndarray]]:
        """Yield what `_slacks` does, for the active bounds on x."""
        model, bounds = self._model, self._multipliers.bounds
        significant = np.abs(bounds) > model.tol * self._multipliers.terms
        for sign, room in ((1.0, model.room_above), (-1.0, model.room_below)):
            at = np.flatnonzero(
                (room <= model.tol * model.units) | (significant & (sign * bounds > 0))
            )
            rows = -sign * relations.picking(at, model.form.z.size)
            yield rows, np.maximum(sign * bounds[at], 0.0), np.full(at.size, -1)

    def _norm_slacks(self) -> Iterator[tuple[sparse.csr_matrix, Array, np.ndarray]]:
        """A norm at zero lies above 0, above each of its rows in size, and above its tangents."""
        form, multipliers = self._model.form, self._multipliers
        norms = np.flatnonzero(self._norms)
        if not norms.size:
            return
        rows = form.norm_rows[self._norms[form.operators.owner[form.norm_rows]]]
        owner, outputs = form.operators.owner[rows], relations.picking(form.n + norms, form.z.size)
        lengths = form.lengths(multipliers.free[form.norm_rows])[norms]
        yield outputs, multipliers.adjoints[norms] - lengths, norms
        for sign in (1.0, -1.0):
            axes = -sign * relations.excess(form, rows, np.full(rows.size, sign))
            yield axes, np.zeros(rows.size), owner
        for k, tangent in enumerate(self._tangents):
            yield relations.along_tangents(form, norms, tangent), lengths * (k == 0), norms

    def _add_tangents(self, dz: Array) -> bool:
        """Cut off a solution that lies below a norm, as Kelley's method does."""
        form = self._model.form
        parts = (form.jacobian @ dz)[form.norm_rows]
        below: Mask = form.lengths(parts) - dz[form.n :] > OPEN * form.units[form.n :]
        if not (below & self._norms).any():
            return False
        self._tangents.append(form.normalised(parts))
        return True

    def _branch_along(self, dz: Array, slacks: Array) -> LocalModel:
        """The branch that a direction enters: each operator takes the arm with the least slack.

        Where a tie is kept, an arm whose multiplier has the convex sign is preferred.
        """
        model, form, operators = self._model, self._model.form, self._model.form.operators
        rows = self._rows
        scores = np.full(model.above.size, -np.inf)
        heavy = self._signs * self._multipliers.weights[rows] > 0
        scores[rows] = OPEN * heavy - slacks[: rows.size]
        scores = scores[: operators.row_count]
        chosen = operators.greatest(scores, np.isfinite(scores) & operators.is_arm)
        active = form.active.copy()
        active[operators.owner[chosen]] = chosen
        parts = (form.jacobian @ dz)[form.norm_rows]
        leaves = form.lengths(parts) > OPEN * form.units[form.n :]
        return model.following(
            active, form.normalised(parts) * leaves[operators.owner[form.norm_rows]]
        )
