"""The piecewise linearisation at a point: every row's value and slope, and each operator's arm."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import cast

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask, with_entries
from branchinfo.base.encoder import Encoder, Point
from branchinfo.base.ledger import Ledger
from branchinfo.base.patterns import added_up, rows_of
from branchinfo.base.reach import units_and_reach
from branchinfo.encoding.graph_encoder import GraphEncoder, GraphPoint
from branchinfo.encoding.operators import RUNNING_SUM, Kind
from branchinfo.linearisation.branch import Branch, entries_in_outputs
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.hinges import PROBES, Hinges
from branchinfo.linearisation.substitution import Substitution
from branchinfo.linearisation.surfaces import SharedKinks, coincident

#: Arms within this relative distance are tied.
TIED = 1e-6
#: The relative distance that rounding leaves between arms that tie.
EXACTLY_TIED = 1e-14
#: The terms of a row up to this long are taken to add up. In a row of k more than that, they partly
#: cancel like a random walk, and their sum is multiplied by sqrt(SHORT_ROW / k).
SHORT_ROW = 9
#: In `close_ties`, a constant term counts only if it is this many times the rounding error.
CLEAR = 100


class Piecewise:
    """Derivatives are with respect to z = (x, y). Rows are the operators', then the constraints.

    `gradient` and `jacobian` refer to no output that was eliminated: a link that few rows use, or
    an operator that switches with an earlier one. `raw` has the derivatives from before that.
    """

    def __init__(
        self,
        ledger: Ledger,
        encoder: Encoder,
        point: Point,
        simplify: bool = True,
        keeps_links: bool = False,
    ) -> None:
        self.encoder = cast(GraphEncoder, encoder)
        self.point = _sided(self.encoder, cast(GraphPoint, point))
        self.operators = operators = self.encoder.operators
        self.n, self.m = point.x.size, operators.count
        self.floors: Array | float = 1.0
        self._lengths: Array | float = 1.0
        self.raw = ledger.differentiate(self.encoder.linearise, self.point)
        #: The row that each operator's output follows.
        arms = np.clip(self.point.arms.astype(np.intp), 0, operators.width - 1)
        self.active = operators.row(np.arange(self.m), arms)
        #: The rows that are defined here. The others have been zeroed.
        self.usable = self._drop_undefined()
        self.is_finite = bool(
            np.isfinite(self.raw.gradient).all() and self.usable[operators.row_count :].all()
        )
        self.raw.jacobian.sum_duplicates()  # Now, since other matrices are to share its pattern.
        self._derivatives, self._substitutions = self.raw, list[Substitution]()
        #: The operators whose outputs were eliminated.
        self.eliminated = np.zeros(self.m, dtype=bool)
        #: By operator: +1 if it is a maximum of its arms here, -1 if a minimum, and otherwise 0.
        self.orientation = operators.orientation
        self.hinges: Hinges | None = None
        self._shared: SharedKinks | None = None
        if self.is_finite and simplify:
            if not keeps_links:
                self._eliminate_links()
            self._orient_hinges()
            self._eliminate_shared_kinks()

    @property
    def x(self) -> Array:
        """The point."""
        return self.point.x

    @property
    def gradient(self) -> Array:
        """The objective's gradient in z."""
        return self._derivatives.gradient

    @property
    def jacobian(self) -> sparse.csr_matrix:
        """The rows' Jacobian in z."""
        return self._derivatives.jacobian

    @cached_property
    def magnitudes(self) -> sparse.csr_matrix:
        """The Jacobian's entries in size."""
        return with_entries(self.jacobian, np.abs(self.jacobian.data))

    @cached_property
    def transposes(self) -> tuple[sparse.csc_matrix, sparse.csc_matrix]:
        """The transposes of the Jacobian and of its magnitudes."""
        transpose = self.jacobian.T
        return transpose, with_entries(transpose, self.magnitudes.data)

    @cached_property
    def in_outputs(self) -> tuple[Indices, Indices, Array]:
        """The Jacobian's entries in y, as (row, output, value)."""
        return entries_in_outputs(self.jacobian, self.n, self.jacobian.shape[0])

    def measure_in(self, floors: Array | float) -> None:
        """Measure each variable in its own size, or in its floor if that is greater."""
        self.floors = floors
        self._forget("_scales")

    def rescaled(self, lengths: Array) -> Piecewise:
        """Return this linearisation with its variables measured in multiples of their units."""
        other = copy.copy(self)
        other._lengths = lengths
        other._forget("_scales")
        return other

    @property
    def units(self) -> Array:
        """By entry of z: max(|x_k|, floor) for x, and for y the change over a unit move."""
        return self._scales[0]

    @property
    def reach(self) -> Array:
        """By row: |jacobian| @ units, the most that a unit move changes it to first order."""
        return self._scales[1]

    def typical(self) -> tuple[Array, Array]:
        """`units` and `reach` for moves of mixed signs, whose terms in a long row mostly cancel."""
        terms = np.diff(self.jacobian.indptr)
        if terms.max(initial=0) <= SHORT_ROW:
            return self._scales
        return self._measured(np.sqrt(SHORT_ROW / np.maximum(terms, SHORT_ROW)))

    def propagated(self, direct: Array, shares: Array | float = 1.0) -> tuple[Array, Array]:
        """Bounds on the changes in y and in the rows, from x's `direct` changes in the rows.

        An output changes by as much as any of its rows, and a row by `direct` + |d(row)/dy| @ dy,
        times its `shares`. An output that would get 0 gets the greatest, so that it can be a scale,
        but no more than would outweigh the other terms of a row or of the objective.
        """
        operators, (row, output, value) = self.operators, self.in_outputs
        varies = operators.kind != Kind.SWITCH
        selects = np.flatnonzero(operators.kind == Kind.SELECT)
        hinges, sizes = selects[self.orientation[selects] != 0], np.abs(value)

        def units_of(reach: Array) -> Array:
            units = np.zeros(self.m)
            np.maximum.at(units, operators.owner, reach[: operators.row_count])
            units *= varies
            if selects.size:
                units[selects] = reach[self.active[selects]]  # The other arm may be dead,
                arms = operators.row(hinges, 0), operators.row(hinges, 1)  # unless the two meet.
                units[hinges] = np.maximum(reach[arms[0]], reach[arms[1]])
            return units

        def through_outputs(units: Array) -> Array:
            return added_up(row, sizes * units[output], direct.size) * shares

        nested = through_outputs if row.size else None
        units, reach = units_and_reach(direct * shares, units_of, nested)
        if (is_still := (units == 0) & varies).any():
            slopes, most = np.abs(self.gradient[self.n :]), np.full(self.m, units.max() or 1.0)
            largest = (slopes * units).max() or np.inf
            most = np.minimum(most, np.divide(largest, slopes, out=most.copy(), where=slopes > 0))
            at = np.flatnonzero((reach[row] > 0) & (value != 0))
            np.minimum.at(most, output[at], reach[row[at]] / sizes[at])
            units[is_still] = most[is_still]
        return units, reach

    def ties(self, tol: float = TIED) -> Mask:
        """Which of the operators' rows meet their output, or zero for a switch."""
        operators, reach = self.operators, self.reach
        within = tol * (reach[: operators.row_count] + reach[self.active][operators.owner])
        return operators.gaps(self.point.y, self.point.rows) <= within

    def close_ties(self, tol: float = TIED) -> Mask:
        """The ties whose gap is also within `tol` times its constant term, if it has one.

        A linearised gap is a'z + c. `ties` compares it with |a|'u, and this with |c| too. Where the
        terms of a'z are large and cancel, as in a polynomial in calendar years, every row would be
        a tie by the first test alone.
        """
        operators = self.operators
        reach = self.reach[: self.operators.row_count]
        constants = self.point.rows - self.jacobian @ self.z
        own = np.where(operators.kind == Kind.SWITCH, 0.0, constants[self.active])
        constants = np.abs(constants[: reach.size] - own[operators.owner])
        within = np.where(constants > CLEAR * EXACTLY_TIED * reach, tol * constants, np.inf)
        gaps = operators.gaps(self.point.y, self.point.rows)
        return self.ties(tol) & (gaps <= within + EXACTLY_TIED * reach)

    def at_zero(self, tol: float = TIED) -> Mask:
        """Which outputs are zero, within a relative distance."""
        return np.abs(self.point.y) <= tol * self.units[self.n :]

    @cached_property
    def norm_rows(self) -> Indices:
        """The rows that are components of a 2-norm."""
        return np.flatnonzero(self.operators.of_kind(Kind.NORM)[self.operators.owner])

    @cached_property
    def normals(self) -> Array:
        """For `norm_rows`, each norm's unit vector; any unit vector where the norm is zero."""
        owner = self.operators.owner[self.norm_rows]
        parts = np.nan_to_num(self.point.rows[self.norm_rows])
        return self.normalised(np.where(self.point.y[owner] > 0, parts, generic(1, owner.size)[0]))

    def lengths(self, parts: Array) -> Array:
        """By operator: the length of its entries in a vector for `norm_rows`."""
        return np.sqrt(np.bincount(self.operators.owner[self.norm_rows], parts**2, self.m))

    def normalised(self, parts: Array) -> Array:
        """A vector for `norm_rows`, with each norm's entries scaled to length 1 unless zero."""
        lengths = self.lengths(parts)[self.operators.owner[self.norm_rows]]
        return parts / np.maximum(lengths, np.finfo(float).tiny)

    @cached_property
    def branch(self) -> Branch:
        """The chain rule on the active arms."""
        shares = np.zeros(self.operators.row_count)
        shares[self.active[self.operators.kind != Kind.SWITCH]] = 1.0
        if self.norm_rows.size:
            shares[self.norm_rows] = self.normals
        return Branch(self.jacobian, self.operators.owner, shares, self.n)

    def following(self, active: Indices) -> Piecewise:
        """Return this linearisation with other active rows, which should be tied with its own."""
        other = copy.copy(self)
        other.active = active if self._shared is None else self._shared.together(active)
        other._forget("branch")
        return other

    def branch_weights(self) -> Array:
        """The rows' multipliers on the active branch."""
        return self.branch.weights(self.branch.adjoints(self.gradient))

    @property
    def has_multiplier(self) -> Mask:
        """The rows that can have one: all but those of the outputs that were eliminated."""
        return np.append(
            ~self.eliminated[self.operators.owner], np.ones_like(self.point.constraints, bool)
        )

    def raw_weights(self, weights: Array) -> Array:
        """Row multipliers, completed for the outputs that were eliminated."""
        for substitution in reversed(self._substitutions):
            weights = substitution.weights_before(weights)
        return weights

    def lagrangian_gradient(self, raw_weights: Array) -> Array:
        """The gradient in z of f + raw_weights @ rows."""
        return self.raw.gradient + self.raw.jacobian.T @ raw_weights

    def errors_at(self, point: Point, cones: Indices) -> Array:
        """By how much each row at a trial point exceeds its linearisation, switches held.

        This is the right-hand side of a second-order correction. `cones` are the norms that the
        step modelled exactly, and not by their tangents.
        """
        trial = cast(GraphPoint, point)
        held = (self.operators.kind == Kind.SWITCH) | ~np.isfinite(trial.y)
        z = np.nan_to_num(np.r_[trial.x, np.where(held, self.point.y, trial.y)])
        with np.errstate(all="ignore"):
            errors = self.encoder.rows_at(z) - self.point.rows - self.jacobian @ (z - self.z)
            if self.norm_rows.size:  # A norm also rises above its tangent, unless a cone holds it.
                owner = self.operators.owner[self.norm_rows]
                along = np.bincount(owner, self.normals * trial.rows[self.norm_rows], self.m)
                above = trial.y - along
                above[cones] = 0.0
                errors[self.norm_rows] += self.normals * above[owner]
        return np.where(np.isfinite(errors), errors, 0.0)

    @cached_property
    def z(self) -> Array:
        """x and y, with 0 for an output that is undefined."""
        return np.concatenate([self.x, np.where(np.isfinite(self.point.y), self.point.y, 0.0)])

    def _drop_undefined(self) -> Mask:
        """Zero the slopes of each row that is not finite in value or slope. Returns the others."""
        usable = np.isfinite(self.point.rows)
        jacobian = self.raw.jacobian
        finite = np.isfinite(jacobian.data)
        if not (usable.all() and finite.all()):
            row = rows_of(jacobian)
            usable[row[~finite]] = False
            jacobian.data[~usable[row]] = 0.0
        return usable

    def _eliminate_links(self) -> None:
        """A link that few rows use adds few entries to them, and saves a variable."""
        links = np.flatnonzero(self.operators.kind == Kind.LINK)
        if links.size:
            links = links[~self.operators.named(RUNNING_SUM)[links]]
            links = links[np.bincount(self.in_outputs[1], minlength=self.m)[links] <= 2]
        if links.size:
            places = np.arange(links.size), self.active[links]
            shape = links.size, self.jacobian.shape[0]
            rows = sparse.csr_matrix((np.ones(links.size), places), shape)
            self._eliminate(links, Substitution(self._derivatives, self.n + links, rows))

    def _orient_hinges(self) -> None:
        """Treat each `if_else` that is a maximum or a minimum here as one."""
        if (self.operators.kind == Kind.SELECT).any():
            self.hinges = hinges = Hinges(
                self.encoder.compiled, self.point, self._probed(), self.reach, self.usable
            )
            self.orientation = self.orientation.copy()
            # Arms that join smoothly, as Huber's do, are exact but not rough, and make no kink.
            self.orientation[hinges.selects] = hinges.sides * (hinges.exact & hinges.rough)
            self._forget("_scales")

    def _probed(self) -> Array:
        """Return the rows' slopes along `PROBES` directions, with a column for each."""
        operators, n = self.operators, self.n
        # An operator at a tie may take either arm, so it is moved apart from both.
        nudged = np.bincount(operators.owner, self.close_ties() & operators.is_arm, self.m) > 1
        nudged |= (operators.kind == Kind.NORM) & self.at_zero()
        probes = generic(PROBES, n + self.m) * self.units
        return np.column_stack(
            [self.jacobian @ self.branch.along(probe[:n], nudged * probe[n:]) for probe in probes]
        )

    def _eliminate_shared_kinks(self) -> None:
        """Keep one output for each surface on which two-armed operators switch (`surfaces`)."""
        operators, row = self.operators, self.operators.row
        two_armed = (operators.width == 2) | (operators.kind == Kind.SELECT)
        pairs = np.flatnonzero(two_armed & (self.orientation != 0))
        pairs = pairs[self.usable[row(pairs, 0)] & self.usable[row(pairs, 1)]]
        if pairs.size < 2:
            return
        found = coincident(self.jacobian, self.point.rows, self.z, row(pairs, 1), row(pairs, 0))
        if found.members.size:
            self._shared = shared = SharedKinks(operators, self.orientation, pairs, found)
            self.active = shared.together(self.active)
            self._eliminate(shared.members, shared.substitution(self._derivatives, self.n))

    def _eliminate(self, operators: Indices, substitution: Substitution) -> None:
        self.eliminated[operators] = True
        self._substitutions.append(substitution)
        self._derivatives = substitution.after
        self._forget("magnitudes", "transposes", "in_outputs", "branch", "_scales")

    def _forget(self, *cached: str) -> None:
        for name in cached:
            vars(self).pop(name, None)

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        return self._measured(1.0)

    def _measured(self, shares: Array | float) -> tuple[Array, Array]:
        units = np.zeros(self.n + self.m)
        units[: self.n] = self._lengths * np.maximum(np.abs(self.x), self.floors)
        units[self.n :], reach = self.propagated(self.magnitudes @ units, shares)
        return units, reach


def _sided(encoder: GraphEncoder, point: GraphPoint) -> GraphPoint:
    """The point with a side taken by each `sign` or `==` at zero, if that changes no value."""
    on = (encoder.operators.kind == Kind.SWITCH) & (point.arms == 2)
    if not on.any():
        return point
    other = encoder.evaluate_branch(np.where(on, 1.0, point.arms), point.x)
    same = other.value == point.value and np.array_equal(other.constraints, point.constraints)
    return other if same else point
