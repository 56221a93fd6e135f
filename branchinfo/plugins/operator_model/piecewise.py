"""The piecewise linearisation at a point: every row's value and slope, and each operator's arm."""

from __future__ import annotations

import copy
from functools import cached_property
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from scipy import sparse

from branchinfo.arrays import Array, Indices, Mask, with_entries
from branchinfo.encoding.graph_encoder import GraphEncoder, GraphPoint
from branchinfo.encoding.operators import Kind

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run


#: Arms within this relative distance are tied.
TIED = 1e-6


class Piecewise:
    """Derivatives are with respect to z = (x, y). Rows are the operators', then the constraints."""

    def __init__(self, run: Run, point: Point, floors: Array | float = 1.0) -> None:
        self.encoder, self.point = cast(GraphEncoder, run.encoder), cast(GraphPoint, point)
        self.operators = operators = self.encoder.operators
        self.n, self.m = run.n, operators.count
        #: The derivatives as the encoder gave them.
        self.raw = run.differentiate(self.encoder.linearise, point)
        #: The row that each operator's output follows.
        self.active = operators.row(np.arange(self.m), self._arms())
        self.gradient, self.jacobian = self.raw.gradient, self.raw.jacobian
        self.usable = self._drop_undefined()
        self.is_finite = bool(
            np.isfinite(self.gradient).all() and self.usable[operators.row_count :].all()
        )
        self._links = self._short_cut_links()
        self.jacobian.sum_duplicates()  # Now, since other matrices are to share its pattern.
        self.magnitudes = with_entries(self.jacobian, np.abs(self.jacobian.data))
        self.measure_in(floors)
        self._rng = run.rng

    @property
    def x(self) -> Array:
        """The point."""
        return self.point.x

    def measure_in(self, floors: Array | float) -> None:
        """Measure each variable in its own size, or in its floor if that is greater."""
        self.floors = floors
        self.__dict__.pop("_scales", None)

    @property
    def units(self) -> Array:
        """The size of a unit relative change in x, and of the change that it makes in y."""
        return self._scales[0]

    @property
    def reach(self) -> Array:
        """The change that a unit relative change in x can make in each row."""
        return self._scales[1]

    def ties(self) -> Mask:
        """Which of the operators' rows meet their output, or zero for a switch."""
        operators, reach = self.operators, self.reach
        within = TIED * (reach[: operators.row_count] + reach[self.active][operators.owner])
        return operators.gaps(self.point.y, self.point.rows) <= within

    def typical(self) -> tuple[Array, Array]:
        """`units` and `reach` for moves of mixed signs, whose terms in a long row mostly cancel."""
        terms = np.diff(self.jacobian.indptr)
        if terms.max(initial=0) <= 9:
            return self._scales
        return self._propagated(np.sqrt(9 / np.maximum(terms, 9)))

    @cached_property
    def transposes(self) -> tuple[sparse.csc_matrix, sparse.csc_matrix]:
        """Of the Jacobian and of its magnitudes."""
        transpose = self.jacobian.T
        return transpose, with_entries(transpose, self.magnitudes.data)

    @cached_property
    def norm_rows(self) -> Indices:
        """The rows that are components of a 2-norm."""
        return np.flatnonzero(self.operators.of_kind(Kind.NORM)[self.operators.owner])

    @cached_property
    def normals(self) -> Array:
        """For `norm_rows`, each norm's unit vector; any unit vector where the norm is zero."""
        owner = self.operators.owner[self.norm_rows]
        parts = np.nan_to_num(self.point.rows[self.norm_rows])
        parts = np.where(self.point.y[owner] > 0, parts, self._rng.standard_normal(owner.size))
        return self._normalised(parts)

    def with_normals(self, directions: Array) -> Piecewise:
        """This linearisation with other tangents for the norms."""
        other = copy.copy(self)
        for name in ("selection", "tangent", "_chain"):
            vars(other).pop(name, None)
        other.normals = self._normalised(directions)
        return other

    def _normalised(self, parts: Array) -> Array:
        owner = self.operators.owner[self.norm_rows]
        lengths = np.sqrt(np.bincount(owner, parts**2, self.m))
        return parts / np.maximum(lengths[owner], np.finfo(float).tiny)

    @cached_property
    def selection(self) -> sparse.csr_matrix:
        """dy = selection @ d(rows) on the active branch."""
        follows = np.flatnonzero(~self.operators.of_kind(Kind.SWITCH, Kind.NORM))
        weights = np.r_[np.ones(follows.size), self.normals]
        places = (
            np.r_[follows, self.operators.owner[self.norm_rows]],
            np.r_[self.active[follows], self.norm_rows],
        )
        return sparse.csr_matrix((weights, places), (self.m, self.jacobian.shape[0]))

    @cached_property
    def tangent(self) -> sparse.csr_matrix:
        """dy/dx on the active branch."""
        return closure(self._chain[1], self._chain[0])

    def along(self, dx: Array) -> Array:
        """dz for one or more columns dx, on the active branch."""
        return np.concatenate([dx, closure(self._chain[1], self._chain[0] @ dx)])

    def pull_back(self, dz: Array) -> Array:
        """A gradient with respect to z as one with respect to x, on the active branch."""
        return dz[: self.n] + self._chain[0].T @ self._adjoints(dz)

    def branch_weights(self) -> Array:
        """The rows' multipliers on the active branch."""
        return self.with_link_weights(self.selection.T @ self._adjoints(self.gradient))

    def with_link_weights(self, weights: Array) -> Array:
        """Row multipliers, completed for the links that were substituted."""
        if not self._links.size:
            return weights
        rows, columns = self.active[self._links], self.n + self._links
        weights = weights.copy()
        weights[rows] = 0.0
        direct = np.nan_to_num(self.lagrangian_gradient(weights)[columns])
        weights[rows] = closure(self.raw.jacobian[rows][:, columns].T, direct)
        return weights

    def lagrangian_gradient(self, weights: Array) -> Array:
        """The gradient in z of f + weights @ rows."""
        return self.raw.gradient + self.raw.jacobian.T @ weights

    def errors_at(self, point: Point, cones: Indices) -> Array:
        """By how much each row at a trial point exceeds its linearisation, switches held."""
        trial = cast(GraphPoint, point)
        held = (self.operators.kind == Kind.SWITCH) | ~np.isfinite(trial.y)
        z = np.nan_to_num(np.r_[trial.x, np.where(held, self.point.y, trial.y)])
        with np.errstate(all="ignore"):
            linear = self.point.rows + self.jacobian @ (
                z - np.nan_to_num(np.r_[self.x, self.point.y])
            )
            errors = self.encoder.rows_at(z) - linear
            if self.norm_rows.size:  # A norm also rises above its tangent, unless a cone holds it.
                owner = self.operators.owner[self.norm_rows]
                along = np.bincount(owner, self.normals * trial.rows[self.norm_rows], self.m)
                above = trial.y - along
                above[cones] = 0.0
                errors[self.norm_rows] += self.normals * above[owner]
        return np.where(np.isfinite(errors), errors, 0.0)

    @cached_property
    def _chain(self) -> tuple[sparse.csr_matrix, sparse.csr_matrix]:
        """dy = chain[0] @ dx + chain[1] @ dy on the active branch."""
        followed = self.selection @ self.jacobian
        return followed[:, : self.n], followed[:, self.n :]

    def _adjoints(self, dz: Array) -> Array:
        return closure(self._chain[1].T, dz[self.n :])

    def _arms(self) -> Indices:
        arms = np.minimum(self.point.arms.astype(np.intp), self.operators.width - 1)
        return np.maximum(arms, 0)

    def _drop_undefined(self) -> Mask:
        """Zero the rows of arms that are undefined here, and say which rows are left."""
        usable, jacobian = np.isfinite(self.point.rows), self.jacobian
        finite = np.isfinite(jacobian.data)
        if not (usable.all() and finite.all()):
            row = np.repeat(np.arange(usable.size), np.diff(jacobian.indptr))
            usable[row[~finite]] = False
            jacobian.data[~usable[row]] = 0.0
        return usable

    def _short_cut_links(self) -> Indices:
        """Substitute each link that few rows use, which adds few entries and saves a variable."""
        links = np.flatnonzero(self.operators.kind == Kind.LINK)
        size = self.n + self.m
        if links.size:
            links = links[np.bincount(self.jacobian.indices, minlength=size)[self.n + links] <= 2]
        if links.size:
            columns, rows = self.n + links, self.active[links]
            stays = np.ones(size)
            stays[columns] = 0.0
            own = self.jacobian[rows]
            own = closure(own[:, columns], own @ sparse.diags(stays))
            self.gradient = self.gradient * stays + own.T @ self.gradient[columns]
            self.jacobian = self.jacobian @ sparse.diags(stays) + self.jacobian[:, columns] @ own
        return links

    @cached_property
    def _scales(self) -> tuple[Array, Array]:
        return self._propagated(1.0)

    def _propagated(self, shares: Array | float) -> tuple[Array, Array]:
        """A few sweeps only: a bound carried through a deep graph would grow exponentially."""
        operators, n = self.operators, self.n
        units = np.concatenate([np.maximum(np.abs(self.x), self.floors), np.zeros(self.m)])
        varies = operators.kind != Kind.SWITCH
        selects = np.flatnonzero(operators.kind == Kind.SELECT)
        nested = self.jacobian.indices.max(initial=0) >= n
        for _ in range(4 if nested else 1):
            reach = self.magnitudes @ units * shares
            np.maximum.at(units, n + operators.owner, reach[: operators.row_count])
            units[n:] *= varies
            units[n + selects] = reach[self.active[selects]]  # The other arm may be dead.
        unknown = n + np.flatnonzero((units[n:] == 0) & varies)
        units[unknown] = units[n:].max(initial=0.0) or 1.0
        return units, self.magnitudes @ units * shares if nested else reach


def closure(lower: sparse.spmatrix, right: Any) -> Any:
    """Solve (I - lower) X = right for a strictly triangular `lower`, by repeated squaring."""
    while lower.nnz:
        right = right + lower @ right
        lower = lower @ lower
    return right
