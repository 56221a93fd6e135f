"""Check a host's own claim where its gradient may belong to no branch.

At an exact tie each operator takes its first arm. Where several tie, or a switch does, no point
nearby need have those arms: max(0, x) + min(0, x) is x, yet at 0 both take the arm 0, whose slope
is 0. Among convex kinks such a gradient is still a subgradient. Elsewhere a test by gradients may
pass with it, so there the certificate is asked for a way down.
"""

from __future__ import annotations

from typing import TYPE_CHECKING, cast

import numpy as np

from branchinfo.certificate.verdict import examine
from branchinfo.encoding.operators import Kind
from branchinfo.host import Host, Outcome
from branchinfo.linearisation.arm_sources import source_of
from branchinfo.plugins.arms_model import Arms
from branchinfo.result import Status
from branchinfo.solving.gate import PATIENCE, run_host

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.encoding.penalised import PenalisedPoint
    from branchinfo.frontends.program import Program
    from branchinfo.run import Run


def run_self_testing(host: Host, name: str, run: Run, program: Program, tol: float) -> Outcome:
    """Run a host that has a test of its own, and again from below any such false claim.

    The certificate judges `program`, of which the run may solve a penalty function.
    """
    for _ in range(PATIENCE):
        outcome = run_host(host, name, run)
        point = outcome.point
        if outcome.status != Status.CONVERGED or point is None or not _is_doubtful(run, point):
            return outcome
        tested = point if program is run.program else cast("PenalisedPoint", point).inner
        if not program.is_feasible(tested, run.ledger.settings.feastol):
            return outcome  # The caller refuses it, or raises the penalty.
        lower = examine(program, tested, tol, run.ledger).lower_point(tested.x)
        if lower is None:
            return outcome
        run.end_iteration(run.evaluate(lower))
    return Outcome(Status.STALLED)


def _is_doubtful(run: Run, point: Point) -> bool:
    """Whether the point has such ties, and not only at convex kinks."""
    if (source := source_of(run.encoder, run.ledger)) is None:
        return False
    operators, own = source.operators, source.values(point)
    is_tight = operators.gaps(own.y, own.rows) == 0
    counts = np.bincount(operators.owner, is_tight, operators.count)
    kinks = np.count_nonzero(counts[operators.kind <= Kind.MIN] > 1)
    if kinks < 2 and not counts[operators.kind == Kind.SWITCH].any():
        return False
    model = Arms(source).model(point)
    return model is not None and not model.is_regular(0.0)
