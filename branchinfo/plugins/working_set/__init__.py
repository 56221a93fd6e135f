"""A method for few variables and many kinks, whose cost follows the few kinks that tie.

It takes derivatives in x alone, by sweeps, and builds no Jacobian or Hessian of the operators. Read
`approach`, `plateaus`, `finish` and `steps`. `linearisation.hinge_model` has the model at a point.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import ClassVar, cast

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Encoder, Point
from branchinfo.encoding.graph_encoder import shows_operators
from branchinfo.frontends.calls.black_box import ForwardDifferences
from branchinfo.frontends.paths.encoder import PathEncoder
from branchinfo.host import Host, Outcome
from branchinfo.linearisation.hinge_model import FEW
from branchinfo.plugins.working_set.approach import descend
from branchinfo.plugins.working_set.finish import Finish
from branchinfo.plugins.working_set.plateaus import approach_off_plateaus
from branchinfo.program_run import ProgramRun
from branchinfo.result import Status
from branchinfo.run import Run

#: The finish cannot leave a recorded path, so the approach to one goes on down to this gain.
THOROUGH = 1e-7
#: The most times that the approach is begun.
APPROACHES = 6


@dataclass(frozen=True)
class WorkingSet(Host):
    """It takes bounds but no other constraint, and needs an encoder with sweeps."""

    #: The tolerance of the test that its answer gets.
    tol: float = 1e-6
    handles_constraints: ClassVar[bool] = True
    tests_its_answer: ClassVar[bool] = False

    def solve(self, run: Run, start: Point) -> Outcome:
        """Approach and finish. A wide model has no approach, which would free all its variables."""
        if run.n > FEW:
            return Finish(run, start, self.tol).solve()
        # A simulation's start tells the sizes of its parameters. That of a fit is often random.
        units = 1.0 if shows_operators(run.encoder) else np.where(start.x, np.abs(start.x), 1.0)
        if isinstance(run.encoder, PathEncoder):
            return _on_its_path(cast("ProgramRun", run), run.encoder, start, units, self.tol)
        if not run.gradient(start).any():
            return Outcome(Status.FAILED, message="The start is flat.")
        for left in reversed(range(APPROACHES)):
            finish = Finish(run, approach_off_plateaus(run, start, units), self.tol)
            outcome = finish.solve(may_hand_back=left > 0)
            if not finish.is_far:
                break
            start = outcome.point or run.best
        return outcome


def _on_its_path(
    run: ProgramRun, encoder: PathEncoder, start: Point, units: Array | float, tol: float
) -> Outcome:
    """Approach by forward differences, and finish on the one path that is recorded there."""
    rough = _inside(run, ForwardDifferences(encoder), start.x)
    point = run.evaluate(descend(rough, rough.centre, units, THOROUGH).point.x)
    if (path := encoder.path_at(point.x)) is None:
        return Outcome(Status.STALLED, point)
    inner = _inside(run, path, point.x)
    found = Finish(inner, inner.centre, tol).solve()
    return replace(found, point=run.evaluate((found.point or inner.best).x))


def _inside(run: ProgramRun, encoder: Encoder, x: Array) -> ProgramRun:
    """Return a run on another encoder of the same function, which has begun at x."""
    inner = ProgramRun(replace(run.program, encoder=encoder), run.hook, run.ledger)
    inner.begin(encoder.evaluate(x))
    return inner
