"""Newton's step at an iterate: inertia correction, predictor, corrector and step lengths."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from branchinfo.arrays import Array
from branchinfo.subproblems.cones import Scaling
from branchinfo.subproblems.conic import ConicProgram, Iterate

#: The shifts that make the Hessian definite, in the variables' natural scale and as in Ipopt: the
#: first, the factor by which it grows, that by which it shrinks for the next iterate, and the last.
FIRST_SHIFT, GROWTH, DECAY, LAST_SHIFT = 1e-4, 8.0, 3.0, 1e12
#: A convex program needs one only against rounding.
FIRST_CONVEX_SHIFT = 1e-12
#: Away from a convex program the corrector can mislead. Below this length, a step is tried without.
POOR = 0.3
#: A point near a cone's curved boundary recovers slowly. So the worse the predictor, the nearer the
#: fraction of the way to the boundary falls to this, as in SDPT3.
CONE_FRACTION = 0.9


class Step(NamedTuple):
    """The changes in z, the slacks and the duals, towards the central path at `mu`.

    `primal` and `dual` are the longest shares of them that may be taken.
    """

    z: Array
    slacks: Array
    duals: Array
    mu: float
    primal: float
    dual: float


class Newton:
    """The residuals at an iterate, and then its factorised system."""

    def __init__(self, program: ConicProgram, iterate: Iterate, last_shift: float = 0.0) -> None:
        self._program, self.iterate, self.last_shift = program, iterate, last_shift
        (values, slacks, duals), self._size = iterate, program.cones.size
        self.gap = float(slacks @ duals[: self._size])
        self.infeasibility = values.rows.copy()
        self.infeasibility[: self._size] += slacks
        self._hessian = program.hessian(values.z, duals)
        #: The quadratic model is the program itself, and is convex.
        self.is_exact = program.is_convex

    def errors(self) -> tuple[float, float]:
        """The backward error and the complementarity error."""
        return self._program.error(self.iterate.values, self.iterate.duals, self._hessian)

    def step(self, least_gap: float, fraction: float, is_centring: bool) -> Step | None:
        """Mehrotra's, which aims no lower than `least_gap`. None if there is no Newton step."""
        program, degree, self._fraction = self._program, self._program.cones.degree, fraction
        self._residual = program.residual(self.iterate.values, self.iterate.duals)
        if not self._factorise():
            return None
        if not degree or is_centring:
            return self.towards(self.gap / max(degree, 1))
        affine = self._towards(0.0, None, 1.0)
        _, slacks, duals = self.iterate
        reached = (slacks + affine.primal * affine.slacks) @ (
            duals[: self._size] + affine.dual * affine.duals[: self._size]
        )
        mu = max(min(float(reached) / self.gap, 1.0) ** 3 * self.gap, least_gap) / degree
        if program.cones.count:
            fraction = min(fraction, CONE_FRACTION + (1 - CONE_FRACTION) * min(affine.primal, affine.dual))
        step = self._towards(mu, affine, fraction)
        if not self.is_exact and min(step.primal, step.dual) < POOR:
            return max(step, self.towards(mu), key=lambda each: each.primal)
        if self.is_exact and self._hessian.size:  # Unequal lengths would leave a dual residual.
            length = min(step.primal, step.dual)
            return step._replace(primal=length, dual=length)
        return step

    def towards(self, mu: float) -> Step:
        """The step with no corrector, which descends on the merit function."""
        return self._towards(mu, None, self._fraction)

    def _factorise(self) -> bool:
        program, (values, slacks, duals) = self._program, self.iterate
        system, self._scaling = program.system, Scaling(program.cones, slacks, duals[: self._size])
        system.linearise(values, self._hessian, program.units(values.z))
        system.factorise(self._scaling)
        shift, first = 0.0, FIRST_CONVEX_SHIFT if program.is_convex else FIRST_SHIFT
        while not (system.is_regular if program.is_convex else system.is_definite):
            shift = GROWTH * shift or self.last_shift / DECAY or first
            if shift > LAST_SHIFT or not math.isfinite(self._residual.sum() + self._hessian.sum()):
                return False
            shifts = shift * system.natural
            shifts[program.n :] = 0.0
            system.factorise(self._scaling, shifts)
        self.last_shift = shift or self.last_shift / GROWTH
        self.is_exact |= program.is_quadratic and not shift
        return True

    def _towards(self, mu: float, affine: Step | None, fraction: float) -> Step:
        size, slacks = self._size, self.iterate.slacks
        right = self.infeasibility.copy()
        right[:size] += self._scaling.shift(mu, affine and affine[1:3]) if mu else -slacks
        is_predictor = size > 0 and not mu
        dz, rows, of_duals = self._program.system.solve(self._residual, right, not is_predictor)
        of_slacks = np.negative(self.infeasibility[:size] + rows[:size])
        primal, dual = self._scaling.longest_steps(of_slacks, of_duals)
        return Step(dz, of_slacks, of_duals, mu, min(fraction * primal, 1.0), min(fraction * dual, 1.0))
