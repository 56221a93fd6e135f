"""Look for descent where the slopes vanish: along negative curvature, and at a few points nearby.

Curvature counts on the critical cone, where every row with a multiplier stays tight. A tie whose
multipliers are all zero may take any arm there. Deciding that is NP-hard, so this is a search and
no proof. It depends on no seed.

The cone is replaced by the subspace on which those rows do not change. If a direction of negative
curvature in it leaves the cone, the rows that it crosses are held too, and the search is repeated.
Trial points get second-order corrections, which return them to curved rows.
"""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import cast

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Mask
from branchinfo.base.encoder import Point
from branchinfo.certificate import relations
from branchinfo.certificate.descent import Merit
from branchinfo.certificate.first_order import is_degenerate
from branchinfo.certificate.local_model import FLAT, NEAR
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.certificate.ties import tight_rows
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.linearisation.relative_errors import NOISE
from branchinfo.subproblems.negative_curvature import (
    Projection,
    is_clearly_semidefinite,
    negative_curvature,
)

#: A direction that leaves its branch or meets a limit is recomputed there, up to this many times.
REFINEMENTS = 2
#: A large model gets this many directions in all, as each takes some eight factorisations.
FEW_DIRECTIONS = 1 + REFINEMENTS
#: A variable's curvature is scaled up to that of the most curved, by at most this factor.
EQUILIBRATION = 1e6
#: The Newton steps that bring a trial point back onto the tight rows.
CORRECTIONS = 2
#: The relative lengths of the moves along flat variables.
DISTANCES = (1e-3, 1e-2, 1e-1, 1.0)


def lower_nearby(multipliers: Multipliers, merit: Merit) -> Point | None:
    """A lower point that first derivatives do not show."""
    model = multipliers.model
    if not is_clearly_semidefinite(multipliers.hessian):
        for trials in _CriticalCone(multipliers, merit).trials():
            if (lower := merit.lowest(trials, merit.margin)) is not None:
                return lower
    # These find a kink that the graph does not show, if it is concave.
    moves = (side * offset for offset in model.offsets for side in (NEAR, -NEAR))
    points = (model.evaluate(model.x + move) for move in moves)
    feasible = (point for point in points if not merit.excess(point).any())
    return merit.lowest(feasible, merit.margin) or _along_flat_variables(multipliers, merit)


def _along_flat_variables(multipliers: Multipliers, merit: Merit) -> Point | None:
    """Move only the variables that have no slope and no curvature, as in x**3 or x y z at 0.

    Such a descent may be lost in rounding nearby, so the move grows while the value does not rise.
    """
    model, form = multipliers.model, multipliers.model.form
    sizes = multipliers.terms * model.units + multipliers.curvatures[: model.n]
    is_flat = sizes <= FLAT * model.tol * sizes.max()
    if not (is_flat.any() and form.encoder.is_curved):
        return None
    inwards = model.offsets[0] * is_flat
    first_turned = np.where(np.arange(model.n) == is_flat.argmax(), -inwards, inwards)
    settled = np.bincount(form.operators.owner, form.ties() & form.operators.is_arm, form.m) == 1
    for move in (inwards, -inwards, first_turned, np.abs(inwards)):
        for distance in DISTANCES:
            point = cast("GraphPoint", model.evaluate(model.x + distance * move))
            stays = (point.arms == form.point.arms)[settled].all() and not merit.excess(point).any()
            if not (stays and point.value <= form.point.value + merit.margin):
                break
            if merit.gain(point) > merit.margin:
                return point
    return None


class _CriticalCone:
    """The directions that keep every row with a multiplier tight, and so have no slope.

    `_limited` are the tight rows, and `_held` those of them that are equalities or have a
    multiplier above the noise. `_at_bounds` are the variables whose bound has one, and `_pinned`
    the norms that one keeps at zero. Directions are in z, divided by `_scales` to equilibrate H.
    """

    def __init__(self, multipliers: Multipliers, merit: Merit) -> None:
        self._multipliers, self._merit, self._model = multipliers, merit, multipliers.model
        model, form, hessian = self._model, self._model.form, multipliers.hessian
        operators, owner = form.operators, form.operators.owner
        self._directions_left = FEW_DIRECTIONS if model.is_large else math.inf
        curvatures = multipliers.curvatures
        # A multiplier is zero if a move by `tol` changes the slope by as much, or if it is noise.
        least = np.maximum(model.tol * curvatures, NOISE * model.objective_terms.max())
        reach = np.maximum(form.reach, np.finfo(float).tiny)
        of_rows = form.magnitudes @ (least * form.units) / reach
        curvatures = np.maximum(curvatures, curvatures.max() / EQUILIBRATION)
        self._scales = form.units / np.sqrt(curvatures)
        self._hessian = (sparse.diags(self._scales) @ hessian @ sparse.diags(self._scales)).tocsr()
        worth = np.abs(multipliers.weights) * model.row_scales
        is_equality = (model.above == 0) & (model.below == 0)
        if is_degenerate(multipliers):
            is_equality &= ~model.flat_constraints
        self._limited = tight_rows(multipliers) & np.isfinite(np.minimum(model.above, model.below))
        self._held = self._limited & ((worth > of_rows) | is_equality)
        self._pinned = multipliers.apex & (
            np.abs(multipliers.adjoints) * form.units[form.n :] > least[form.n :]
        )
        self._held[form.norm_rows] = self._pinned[owner[form.norm_rows]]
        self._at_bounds = np.abs(multipliers.bounds) * model.units > least[: form.n]
        self._at_bounds |= model.room_above + model.room_below == 0
        arms = self._limited[: owner.size] & operators.is_arm
        weighted = operators.greatest(worth, arms & self._held[: owner.size])
        active = form.active.copy()
        active[owner[weighted]] = weighted
        self._form = form.following(active)
        #: The arms of the ties that have no multiplier.
        self._loose = arms & (np.bincount(owner, arms, form.m) > 1)[owner]
        self._loose &= ~np.isin(owner, owner[weighted])

    def trials(self) -> Iterator[list[Point]]:
        """Points along each direction that is found."""
        form = self._form
        start = generic(1, form.z.size)[0] * form.units
        # Where the objective has a slope on the cone after all, that decides between the two ways.
        downhill = -form.gradient * form.units**2 / (self._model.objective_terms.max() or 1.0)
        entering = [
            self._entered(form, form.branch.along(side * start[: form.n])) for side in (1, -1)
        ]
        for side, branch in zip((1, -1), entering if self._loose.any() else [form], strict=False):
            yield from self._search(
                branch, self._held, self._at_bounds, side * NEAR * start + downhill, REFINEMENTS
            )

    def _search(
        self, form: Piecewise, held: Mask, at_bounds: Mask, start: Array, refinements: int
    ) -> Iterator[list[Point]]:
        """Trials both ways along a direction of negative curvature that keeps these rows tight."""
        if self._directions_left <= 0:
            return
        model = self._model
        rows = np.setdiff1d(np.flatnonzero(held), form.active[form.orientation != 0])
        followers = np.flatnonzero(~self._pinned)
        still = np.r_[np.flatnonzero(at_bounds), form.n + np.flatnonzero(self._pinned)]
        subspace = sparse.vstack(
            [
                relations.excess(form, rows),
                relations.following(form, followers),
                relations.picking(still, form.z.size),
            ]
        )
        subspace, divisors = relations.equilibrated(subspace @ sparse.diags(self._scales))
        found = negative_curvature(self._hessian, subspace, start / self._scales)
        if found is None or not found[: form.n].any():
            return
        self._directions_left -= 1
        found /= np.abs((found * self._scales)[: form.n] / model.units).max()
        gain, project = -float(found @ (self._hessian @ found)) / 2, Projection(subspace)

        def trial(dz: Array, fraction: float) -> Point:
            x = model.x + fraction * dz[: form.n]
            best = point = model.evaluate(x)
            for _ in range(CORRECTIONS if rows.size else 0):
                errors = form.errors_at(point, np.flatnonzero(self._pinned))
                errors = np.r_[errors[rows], form.branch.outputs(errors)[followers], 0 * still]
                point = model.evaluate(x - (self._scales * project(errors / divisors))[: form.n])
                best = max(best, point, key=self._merit.gain)
            return best

        for dz in (found * self._scales, -found * self._scales):
            entered, (met, leaving) = self._entered(form, dz), self._blocking(dz)
            changed = (met & ~held).any() or (leaving & ~at_bounds).any()
            if refinements and (changed or (entered.active != form.active).any()):
                yield from self._search(
                    entered, held | met, at_bounds | leaving, dz, refinements - 1
                )
            path = partial(trial, dz)
            yield self._merit.backtrack(path, lambda t: gain * t**2, self._merit.margin)

    def _entered(self, form: Piecewise, dz: Array) -> Piecewise:
        """The branch on which each loose tie takes the arm that a direction leads to."""
        if not self._loose.any():
            return form
        operators = form.operators
        rates = form.orientation[operators.owner] * (form.jacobian @ dz)[: operators.row_count]
        chosen, active = operators.greatest(rates, self._loose), form.active.copy()
        active[operators.owner[chosen]] = chosen
        return form.following(active)

    def _blocking(self, dz: Array) -> tuple[Mask, Mask]:
        """The tight constraints and walls, and the bounds, that a direction would cross."""
        model, form = self._model, self._model.form
        rates, (above, below) = form.jacobian @ dz, model.within(model.tol)
        least = model.tol * form.reach
        met = (above & (rates > least)) | (below & (rates < -least))
        met[: form.operators.row_count] &= ~form.operators.is_arm
        moves, least = dz[: form.n], model.tol * model.units
        room = np.where(moves > 0, model.room_above, model.room_below)
        return met, (room <= least) & (np.abs(moves) > least)
