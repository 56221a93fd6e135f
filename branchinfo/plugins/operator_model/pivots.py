"""Choose the arms of ties from the last step's multipliers, all at once, as block pivoting does."""

import numpy as np

from branchinfo.base.arrays import Mask
from branchinfo.linearisation.piecewise import TIED, Piecewise
from branchinfo.plugins.operator_model.subproblem import SQPStep

#: The chance that a tie which has just switched keeps its arm, which breaks such cycles.
HESITATION = 0.5


class Pivots:
    """A tie whose multiplier has the concave sign takes the tied arm with the greatest one."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._last: Mask | bool = False

    def choose(self, form: Piecewise, step: SQPStep) -> Piecewise:
        """The linearisation after a step, on the branch that the next step should follow."""
        operators, owner, before = form.operators, form.operators.owner, step.step_model.form
        signed = form.orientation[owner] * operators.is_arm * step.weights[: owner.size]
        if not (signed < 0).any():
            self._last = False
            return form
        form.measure_in(before.floors)
        tied = form.ties() & operators.is_arm & form.usable[: owner.size]
        # Where x is large, arms that tie beside it can be farther apart than a step is worth.
        gaps = operators.gaps(form.point.y, form.point.rows)
        worth = gaps * np.bincount(owner, np.abs(signed))[owner]
        tied &= worth <= TIED * (abs(form.point.value) + abs(step.decrease))
        pivots = (np.bincount(owner, signed < 0, form.m) > 0) & (
            np.bincount(owner, tied, form.m) > 1
        )
        # Ties that switch together can cancel each other's gain, and would switch back together.
        stays = pivots & self._last & (self._rng.random(form.m) < HESITATION)
        signed[before.active[stays]], self._last = np.inf, pivots
        chosen, active = operators.greatest(signed, tied & pivots[owner]), form.active.copy()
        active[owner[chosen]] = chosen
        return form.following(active)
