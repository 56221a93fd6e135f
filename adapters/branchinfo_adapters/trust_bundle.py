"""The trust-region bundle method: minimise the cutting-plane model over a ball.

The minimiser over a ball is the proximal step for some weight, the ball's multiplier. So each
iteration searches for that weight with a few warm subproblems, as in Schramm and Zowe, "A version
of the bundle idea for minimizing a nonsmooth function", SIAM Journal on Optimization 2 (1992).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, ClassVar, Self

from branchinfo.base.encoder import Point
from branchinfo.host import Outcome
from branchinfo.proximal import Proposal
from branchinfo.run import Run
from branchinfo.subproblems.simplex import Combination
from branchinfo_adapters.cutting_planes import AMPLE, ControlledModel, CuttingPlanes
from branchinfo_adapters.linearised_planes import LinearisedPlanes
from branchinfo_adapters.options import require_fractions
from branchinfo_adapters.proximal_bundle import GOOD, LONGER, ProximalBundle

#: A step may be longer or shorter than the radius by this factor, which saves subproblems.
SLACK = 1.5
#: The most subproblems in the search for the weight, and the most that one lowers it by.
TRIES, LEAST_FACTOR = 20, 0.1
#: A branch's cut is taken at the centre, so a null step says less about the radius.
BRANCH_CONTRACTION = 0.85


@dataclass(frozen=True)
class TrustBundle(ProximalBundle):
    """Serious and null steps within a radius that follows the model's accuracy.

    Examples
    --------
    >>> import branchinfo as bi
    >>> host = TrustBundle(contraction=0.5)
    >>> bi.minimize(lambda x: abs(x).sum(), [1.0, 2.0], method=host).success
    True
    """

    #: The factor that shrinks the radius after a null step whose cut is far below the centre.
    contraction: float = 0.7
    decisions: ClassVar = ("linearise", "collect_cuts", "confirm_cuts")

    def __post_init__(self) -> None:
        super().__post_init__()
        require_fractions(self, "contraction")

    def for_branches(self) -> Self:
        return replace(self, contraction=BRANCH_CONTRACTION)

    def solve(self, run: Run, start: Point) -> Outcome:
        return self.solve_with(run, start, _PlanesInBall, partial(_CutsInBall, self.contraction))


class _InBall(ControlledModel):
    """A trust radius (Delta)."""

    def reset_control(self) -> None:
        self._radius = self.length

    def minimise(self) -> Combination:
        low = 0.0
        high = math.inf
        least = self.curvature
        self.weight = max(self.weight, least)
        for _ in range(TRIES):
            aggregate = self.solve_subproblem()
            excess = aggregate.norm / self.weight / self._radius
            if excess > SLACK:
                low = self.weight
            elif excess < 1 / SLACK and self.weight > least and not self._is_interior(aggregate):
                high = self.weight
            else:
                break
            bracketed = low > 0 and high < math.inf
            self.weight = (
                math.sqrt(low * high) if bracketed else self.weight * max(excess, LEAST_FACTOR)
            )
            self.weight = max(self.weight, least)
        else:
            return self.solve_subproblem()
        return aggregate

    def _is_interior(self, aggregate: Combination) -> bool:
        """Whether the rest of the ball could add little to a predicted decrease that matters."""
        return max(aggregate.norm * self._radius, self.tolerance / AMPLE) <= self.error

    def scale_step(self, factor: float) -> None:
        self._radius = factor * min(self._radius, self.length)


class _CutsInBall(_InBall, CuttingPlanes):
    def __init__(self, contraction: float, *arguments: Any) -> None:
        self.contraction = contraction
        super().__init__(*arguments)

    def adapt(self, proposal: Proposal, ratio: float, serious: bool, error: float) -> None:
        if serious and ratio > GOOD:
            self._radius = max(self._radius, 2 * self.length)
        elif not serious and error > proposal.decrease:
            self.scale_step(self.contraction)


class _PlanesInBall(_InBall, LinearisedPlanes):
    def _is_interior(self, aggregate: Combination) -> bool:
        return aggregate.norm <= self.tolerance or super()._is_interior(aggregate)

    def adapt(self, proposal: Proposal, ratio: float, serious: bool, error: float) -> None:
        """Follow the minimiser of the parabola that the trial gives."""
        if ratio > GOOD:
            factor = max(1 / max(2 * (1 - ratio), 1 / LONGER), 2)
            self._radius = max(self._radius, factor * self.length)
        elif not serious:
            self.scale_step(1 / 2)
