"""The trust-region bundle method: minimise the cutting-plane model over a ball.

The minimiser over a ball is the proximal step for some weight, the ball's multiplier. So each
iteration searches for that weight with a few warm subproblems, as in Schramm and Zowe, "A version
of the bundle idea for minimizing a nonsmooth function", SIAM Journal on Optimization 2 (1992).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from branchinfo.host import Outcome
from branchinfo.proximal import Proposal
from branchinfo.subproblems.simplex import Combination
from branchinfo_adapters.cutting_planes import CuttingPlanes
from branchinfo_adapters.options import require_fractions
from branchinfo_adapters.proximal_bundle import ProximalBundle, take_steps

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run


@dataclass(frozen=True)
class TrustBundle(ProximalBundle):
    """Serious and null steps within a radius that follows the model's accuracy."""

    #: The factor that shrinks the radius after a null step whose cut is far below the centre.
    contraction: float = 0.7

    def __post_init__(self) -> None:
        super().__post_init__()
        require_fractions(self, "contraction")

    def for_branches(self) -> Self:
        """A branch's cut is taken at the centre, so a null step says less about the radius."""
        return replace(self, contraction=0.85)

    def solve(self, run: Run, start: Point) -> Outcome:
        model = _CutsInBall(run, self.tol, self.max_cuts, self.locality)
        model.contraction = self.contraction
        return take_steps(run, start, model, self.acceptance)


class _CutsInBall(CuttingPlanes):
    """Cuts with a trust radius (Delta), which a step may miss by a factor of 1.5."""

    contraction: float

    def reset_control(self) -> None:
        self._radius = self.length

    def minimise(self) -> Combination:
        low, high = 0.0, math.inf
        for _ in range(20):
            aggregate = self.solve_subproblem()
            excess = aggregate.norm / self.weight / self._radius
            if excess > 1.5:
                low = self.weight
            elif excess < 1 / 1.5 and not self._is_interior(aggregate):
                high = self.weight
            else:
                break
            bracketed = low > 0 and high < math.inf
            self.weight = math.sqrt(low * high) if bracketed else self.weight * max(excess, 0.1)
        else:
            return self.solve_subproblem()
        return aggregate

    def _is_interior(self, aggregate: Combination) -> bool:
        """Whether the rest of the ball could add little to a predicted decrease that matters."""
        return max(aggregate.norm * self._radius, self.tolerance / 10) <= self.error

    def scale_step(self, factor: float) -> None:
        self._radius = factor * min(self._radius, self.length)

    def adapt(self, proposal: Proposal, ratio: float, serious: bool, error: float) -> None:
        if serious and ratio > 0.5:
            self._radius = max(self._radius, 2 * self.length)
        elif not serious and error > proposal.decrease:
            self.scale_step(self.contraction)
