"""A method for few variables and many kinks, whose cost follows the few kinks that tie.

It takes derivatives in x alone, by sweeps, and builds no Jacobian or Hessian of the operators. Read
`approach`, `plateaus`, `finish` and `steps`. `linearisation.hinge_model` has the model at a point.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import ClassVar

from branchinfo.base.encoder import Point
from branchinfo.host import Host, Outcome
from branchinfo.linearisation.hinge_model import FEW
from branchinfo.plugins.working_set.finish import Finish
from branchinfo.plugins.working_set.plateaus import approach_off_plateaus
from branchinfo.run import Run


@dataclass(frozen=True)
class WorkingSet(Host):
    """It takes bounds but no other constraint, and needs an encoder with sweeps."""

    #: The tolerance of the test that its answer gets.
    tol: float = 1e-6
    handles_constraints: ClassVar[bool] = True
    tests_its_answer: ClassVar[bool] = False

    def solve(self, run: Run, start: Point) -> Outcome:
        """Approach and finish. A wide model has no approach, as that would free all its variables."""
        return Finish(run, approach_off_plateaus(run, start) if run.n <= FEW else start).solve()
