"""Newton's step at an iterate: inertia correction, predictor, corrector and step lengths.

1. Factorise the Newton system, with a diagonal added to the Hessian until that is positive definite
   where the equalities hold.
2. The predictor, or affine step, aims at mu = 0. Its longest step leaves the share q of the gap.
3. The corrector aims at mu = q^3 gap / degree, and makes up for the predictor's term ds dy. The
   degree is the number of inequalities and cones. The power is lower if the Hessian was shifted.
4. The primal and the dual step each stop a fraction short of the cone's boundary.
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.subproblems.cones import ConeScaling
from branchinfo.subproblems.conic import ConicProgram, Iterate

#: Inertia correction as in Ipopt, by multiples of `NewtonSystem.natural`: the first shift, the
#: factor by which it grows, that by which it shrinks for the next iterate, and the greatest.
FIRST_SHIFT, GROWTH, DECAY, LAST_SHIFT = 1e-4, 8.0, 3.0, 1e12
#: An earlier shift that has decayed below this is forgotten, as it would take long to grow again.
LEAST_SHIFT = 1e-9
#: A convex program needs one only against rounding, so there it is a share of the diagonal.
FIRST_CONVEX_SHIFT, CONVEX_GROWTH = 1e-14, 100.0
#: Where kinks are followed, a step over this many times the size of x calls for a greater shift.
LONGEST = 100.0
#: Away from a convex program the corrector can mislead. Below this length, a step is tried without.
POOR = 0.3
#: The step without a corrector aims at no less than this share of the gap.
CAUTIOUS = 0.1
#: With curved rows, the gap must not close far ahead of the infeasibility. Its target is at least
#: min(LAG * sum of |y_i (c_i + s_i)|, LEAST_CUT * gap).
LAG, LEAST_CUT = 0.02, 0.5
#: A step goes at least and at most this fraction of the way to the boundary; the more, the less of
#: the gap the predictor leaves.
LEAST_FRACTION, MOST_FRACTION = 0.99, 0.9999
#: A point near a cone's curved boundary recovers slowly. So the worse the predictor, the nearer the
#: fraction of the way to the boundary falls to this, as in SDPT3.
CONE_FRACTION = 0.9
#: Mehrotra's exponent: a predictor that leaves the share q of the gap makes the target q^3 of it.
CENTRING = 3
#: A shifted Hessian shortens the step along the path. The gap must wait for it, by this exponent,
#: or the iterates creep along the boundary.
SHIFTED_CENTRING = 0.3


class NewtonStep(NamedTuple):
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
        self.hessian = program.hessian(values.z, duals)
        #: The quadratic model is the program itself, and is convex.
        self.is_exact = program.is_convex

    def step(self, least_gap: float, relative_gap: float, is_centring: bool) -> NewtonStep | None:
        """Mehrotra's, which aims at a gap of at least `least_gap`. None if there is no Newton step.

        If it `is_centring`, it keeps the gap and only moves towards the central path.
        """
        program, degree = self._program, self._program.cones.degree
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
        left = min(max(float(reached) / self.gap, 0.0), 1.0)
        centring = SHIFTED_CENTRING if self._is_shifted and not program.is_convex else CENTRING
        mu = max(left**centring * self.gap, least_gap) / degree
        if not self.is_exact:
            owed = float(np.abs(self.infeasibility) @ np.abs(duals))
            mu = max(mu, min(LAG * owed, LEAST_CUT * self.gap) / degree)
        fraction = min(max(1 - min(left, math.sqrt(relative_gap)), LEAST_FRACTION), MOST_FRACTION)
        if program.cones.count:
            fraction = CONE_FRACTION + (LEAST_FRACTION - CONE_FRACTION) * min(
                affine.primal, affine.dual
            )
        step = self._towards(mu, affine, fraction)
        if not self.is_exact and min(step.primal, step.dual) < POOR:
            plain = self.towards(max(mu, CAUTIOUS * self.gap / degree))
            return max(step, plain, key=lambda each: min(each.primal, each.dual))
        if self.is_exact and self.hessian.size:  # Unequal lengths would leave a dual residual.
            length = min(step.primal, step.dual)
            return step._replace(primal=length, dual=length)
        return step

    def step_to(
        self, mu: float, damping: float, fraction: float, scale: float
    ) -> NewtonStep | None:
        """Return the step to a given `mu`, with a corrector if it is blocked and that helps.

        The `damping` is a curvature that every variable gets in its own unit.
        """
        self._residual = self._program.residual(self.iterate.values, self.iterate.duals)
        if not self._factorise(damping, scale):
            return None
        step = self._towards(mu, None, fraction)
        if step.primal == 1:
            return step
        scaled = step._replace(duals=min(step.primal, step.dual) * step.duals)
        return max(step, self._towards(mu, scaled, fraction), key=lambda each: each.primal)

    def towards(self, mu: float) -> NewtonStep:
        """The step with no corrector, which descends on the merit function."""
        return self._towards(mu, None, LEAST_FRACTION)

    def _factorise(self, damping: float = 0.0, scale: float = 0.0) -> bool:
        """Factorise with the first shift that gives the right inertia. False if none does."""
        program, (values, slacks, duals) = self._program, self.iterate
        system = program.system
        self._scaling = ConeScaling(program.cones, slacks, duals[: self._size])
        units = program.units(values.z)
        system.linearise(values, self.hessian, units, scale)
        self._damping = damping / units**2 if damping else None
        shift = self.last_shift if program.is_convex else 0.0
        while not self._is_definite(shift):
            first = FIRST_CONVEX_SHIFT if program.is_convex else FIRST_SHIFT
            least = 0.0 if program.is_convex else LEAST_SHIFT
            shift = (
                (CONVEX_GROWTH if program.is_convex else GROWTH) * shift
                or (self.last_shift > least) * self.last_shift / DECAY
                or first
            )
            if shift > LAST_SHIFT or not math.isfinite(self._residual.sum() + self.hessian.sum()):
                return False
        self.last_shift = shift or self.last_shift / GROWTH
        self._is_shifted = bool(shift)
        self.is_exact |= program.is_quadratic and not shift
        return True

    def _is_definite(self, shift: float) -> bool:
        """Factorise with this shift, and say whether the factors are fit for a step."""
        system = self._program.system
        if self._program.is_convex:
            system.factorise(self._scaling, share=shift)
            return system.is_regular
        added = self._damping
        if shift:
            added = shift * system.natural + (0.0 if added is None else added)
        system.factorise(self._scaling, added)
        if not (system.is_definite and self._program.has_kinks):
            return system.is_definite
        # An arm with no curvature, as in Huber's loss, can leave the matrix all but singular.
        dz = system.solve(self._residual, 0 * self.infeasibility, False)[0][: self._program.n]
        return bool(
            (
                np.abs(dz)
                <= LONGEST * np.maximum(np.abs(self.iterate.values.z[: dz.size]), 1.0).max()
            ).all()
        )

    def _towards(self, mu: float, affine: NewtonStep | None, fraction: float) -> NewtonStep:
        """The step to `mu`, with any `affine` correction, and a `fraction` to the boundary."""
        size, slacks = self._size, self.iterate.slacks
        right = self.infeasibility.copy()
        right[:size] += self._scaling.shift(mu, affine and affine[1:3]) if mu else -slacks
        is_predictor = size > 0 and not mu
        dz, rows, of_duals = self._program.system.solve(self._residual, right, not is_predictor)
        of_slacks = np.negative(self.infeasibility[:size] + rows[:size])
        primal, dual = self._scaling.longest_steps(of_slacks, of_duals)
        return NewtonStep(
            dz, of_slacks, of_duals, mu, min(fraction * primal, 1.0), min(fraction * dual, 1.0)
        )
