"""Newton's direction at an iterate, by Mehrotra's predictor and corrector."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from branchinfo.arrays import Array
from branchinfo.subproblems.cones import Scaling
from branchinfo.subproblems.conic import ConicProgram, Iterate

import os
E = lambda k, v: float(os.environ.get(k, v))
#: The shifts that make the Hessian definite, in that scale, as in Ipopt: the first, the factor by
#: which it grows, the factor by which it shrinks for the next iteration, and the last.
FIRST_SHIFT, GROWTH, DECAY, LAST_SHIFT = 1e-4, 8.0, 3.0, 1e12


class Direction(NamedTuple):
    """The changes in z, in the slacks and in the duals."""

    z: Array
    slacks: Array
    duals: Array


class Newton:
    """The factorised Newton system at an iterate. `shift` is infinite if none made it definite."""

    def __init__(self, program: ConicProgram, iterate: Iterate, last_shift: float) -> None:
        self._program, (values, slacks, duals) = program, iterate
        cones = program.cones
        self.iterate, self.gap = iterate, float(slacks @ duals[: cones.size])
        self.residual = program.residual(values, duals)
        self.infeasibility = values.rows.copy()
        self.infeasibility[: cones.size] += slacks
        self.hessian = program.hessian(values.z, duals)
        self._scaling = Scaling(cones, slacks, duals[: cones.size])
        self.shift = 0.0

    def factorise(self, last_shift: float) -> None:
        program, values = self._program, self.iterate.values
        system, units = program.system, program.units(values.z)
        system.assemble(values, self.hessian, self._scaling, units)
        system.factorise()
        natural = system.natural
        natural[program.n :] = 0.0
        while not (program.is_convex and system.is_regular) and not system.is_definite:
            self.shift = GROWTH * self.shift or last_shift / DECAY or (1e-12 if program.is_convex else FIRST_SHIFT)
            if self.shift > LAST_SHIFT:
                self.shift = np.inf
                return
            system.factorise(self.shift * natural)

    def direction(
        self, target: float, affine: Direction | None = None, infeasibility: Array | None = None, refine=True
    ) -> Direction:
        """Towards the point of the central path with this barrier parameter."""
        system, k = self._program.system, self._program.cones.size
        left = self.infeasibility if infeasibility is None else infeasibility
        right = left.copy()
        right[:k] += self._scaling.shift(target, affine and affine[1:])
        dz, rows, duals = system.solve(self.residual, right, int(refine and system.is_saddle)*int(E("NREF",1)))
        return Direction(dz, -(left[:k] + rows[:k]), duals)

    def longest(self, direction: Direction, fraction: float) -> tuple[float, float]:
        """The primal and the dual step, up to 1, that go this fraction of the way to the boundary."""
        cones, (_, slacks, duals) = self._program.cones, self.iterate
        return (
            min(1.0, fraction * cones.longest_step(slacks, direction.slacks)),
            min(1.0, fraction * cones.longest_step(duals, direction.duals)),
        )

    def gap_after(self, direction: Direction) -> float:
        """The duality gap after the longest step."""
        (primal, dual), (_, slacks, duals) = self.longest(direction, 1.0), self.iterate
        k = slacks.size
        return float((slacks + primal * direction.slacks) @ (duals[:k] + dual * direction.duals[:k]))
