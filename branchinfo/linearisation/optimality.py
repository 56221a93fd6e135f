"""How far duals are from making a point of the epigraph form stationary, as a backward error.

For the objective f, the rows c_i with the duals w_i, and the units u of z:

    r   = the gradient of f + w'c
    t_k = |df/dz_k| + sum_i |w_i dc_i/dz_k|          the terms that cancel in r_k
    b   = |H| u, for the Lagrangian's Hessian H      the change in r over a unit move
    h_k = sum_i |w_i dc_i/dz_k| min(s_i / R_i, 1)    what rows that are not tight contribute

    error = max_k (|r_k| + h_k) / (t_k + b_k).

s_i is the slack of an inequality, and R_i is its reach. The measure does not change if the
objective or a row is scaled. `relative_errors` has the formula, and what it excuses.
"""

from __future__ import annotations

from typing import Protocol

import numpy as np

from branchinfo.base.arrays import Array, in_size
from branchinfo.base.patterns import Triangle, times
from branchinfo.linearisation.relative_errors import (
    CAP,
    IDLE,
    LEAST_POSITIVE,
    NOISE,
    is_balanced,
    slope_errors,
    value_scale,
    worst_ratio,
)
from branchinfo.subproblems.cones import Cones
from branchinfo.subproblems.conic import Values
from branchinfo.subproblems.links import Link


class _Program(Protocol):
    """What the test reads of a program. `ConicProgram` and `EpigraphProgram` describe each part."""

    n: int
    cones: Cones
    triangle: Triangle
    links: list[Link]
    has_constraints: bool
    spans: Array

    def units(self, z: Array) -> Array: ...

    def residual(self, values: Values, duals: Array) -> Array: ...


class Optimality:
    """For `duals` that lie in the cones.

    `terms` and `bending` are t u and b u, so that they are changes in value over a unit move.
    `complementarity` is the sum of dual times slack, with an equality's violation as its slack.
    """

    def __init__(self, conic: _Program, values: Values, duals: Array, hessian: Array) -> None:
        self._conic, self._values, self._duals, self._hessian = conic, values, duals, hessian
        self.units = units = conic.units(values.z)
        self.residual = conic.residual(values, duals)
        #: By row: the change that a unit move can make in it.
        self.reach = times(in_size(values.jacobian), units)
        weights, transpose = np.abs(duals), in_size(values.transpose)
        loose, self.complementarity = self._looseness(weights)
        slopes, contributed = np.abs(values.gradient), times(transpose, weights)
        bending = conic.triangle.times(np.abs(hessian), units) if hessian.size else 0.0 * units
        own = CAP * float(slopes @ units)
        #: (t + b) u, before the data matrices pass their outputs' terms on to their inputs.
        self.local_terms = (slopes + contributed + bending) * units
        sizes = np.array([slopes, contributed, bending, times(transpose, loose)])
        for link in conic.links:
            sizes[:, link.inputs] += sizes[:, link.outputs] @ link.magnitudes.matrix
        slopes, contributed, bending, hidden = sizes * units
        self.terms, self.bending = terms, _ = slopes + contributed, bending
        if conic.has_constraints and (largest := terms.max()) > own:
            terms, bending = np.minimum(terms, own), bending * (own / largest)
        scales = terms + bending
        contributed[conic.n :][slopes[conic.n :] > 0] = 0.0  # The objective's own are no noise.
        sizes = np.abs(self.residual) * units + hidden
        errors = slope_errors(sizes, self.terms, scales, contributed)
        for link in conic.links:
            errors[link.outputs] = 0.0
        self.error = worst_ratio(errors, scales)
        if conic.cones.count:
            self.error = max(self.error, self._misalignment(NOISE * scales.max()))

    def needs_no_excuse(self, tol: float) -> bool:
        """Tell whether the slopes pass with no allowance for noise, with or without idle rows."""
        if self._is_balanced(tol):
            return True
        cones, duals = self._conic.cones, self._duals
        is_busy = np.abs(duals) * self.reach > IDLE * self.terms.max()
        is_busy[: cones.orthant] &= (
            -self._values.rows[: cones.orthant] < self.reach[: cones.orthant]
        )
        cones.split(is_busy)[1][:] = cones.split(is_busy)[0][cones.owner]
        without = Optimality(self._conic, self._values, duals * is_busy, self._hessian)
        return without._is_balanced(tol)

    def _is_balanced(self, tol: float) -> bool:
        residual = np.abs(self.residual) * self.units
        for link in self._conic.links:
            residual[link.outputs] = 0.0
        return is_balanced(residual, self.terms, self.bending, tol)

    def value_scale(self, value: float, tol: float) -> float:
        """Return the size to which gains in this value are relative."""
        n = self._conic.n

        def swing(move: Array) -> float:
            shares = move / self.units[:n]
            return float(self.terms[:n] @ shares + self.bending[:n] @ shares**2)

        longest = np.minimum(self.units[:n], self._conic.spans)
        return value_scale(value, tol, self._values.z[:n], longest, swing)

    def _looseness(self, weights: Array) -> tuple[Array, float]:
        """The duals times their rows' relative slacks, and the complementarity error."""
        cones, rows = self._conic.cones, self._values.rows
        slacks = np.abs(rows)
        slacks[cones.orthant : cones.size] = 0.0
        gap = float(weights @ slacks)
        if cones.count:
            gap -= float(self._duals[cones.orthant : cones.size] @ rows[cones.orthant : cones.size])
        slacks[cones.size :] = 0.0
        return weights * np.minimum(slacks / (self.reach + LEAST_POSITIVE), 1.0), gap

    def _misalignment(self, noise: float) -> float:
        """The relative move that would turn a norm's gradient into its dual.

        For the cone |r| <= t with the dual (w, p), complementarity asks for p = -w r / |r|. This is
        the length of p |r| + w r, over w times the reach of t, for the worst cone.
        """
        cones = self._conic.cones
        (weight, pull), tail = cones.split(self._duals), cones.split(self._values.rows)[1]
        length = np.sqrt(cones.sums(tail**2))
        apart = np.sqrt(cones.sums((pull * length[cones.owner] - tail * weight[cones.owner]) ** 2))
        return float(
            ((apart - noise) / (weight * cones.split(self.reach)[0] + LEAST_POSITIVE)).max()
        )
