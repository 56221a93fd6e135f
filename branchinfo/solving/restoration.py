"""Minimise the violation alone: to reach a feasible point, or to show that none is near."""

from dataclasses import replace

from branchinfo.base.ledger import Ledger
from branchinfo.certificate.violation import least_violation, rules_out_zero
from branchinfo.frontends.program import Program
from branchinfo.host import Outcome
from branchinfo.result import Result, Status
from branchinfo.solving.gate import Verdict, set_status
from branchinfo.solving.running import Ending, run_stage
from branchinfo.solving.sequences import branch_sqp

_RESTORED = "A feasible point was found, but no stationary one."
_NOT_RESTORED = "Stalled at an infeasible point, though the constraints may be feasible."


def restore(program: Program, last: Result, ledger: Ledger) -> Ending:
    """Go on from the `last` result. The result has the user's objective, and is never a success."""
    violation = least_violation(program, program.graph.evaluate(last.x), ledger)
    with ledger.reporting(lambda point: program.encoder.evaluate(point.x)):
        result, verdict = run_stage(replace(branch_sqp(), name="restoration"), violation, ledger)
    certificate = verdict.certificate
    result.maxcv = program.maxcv(program.graph.evaluate(result.x))
    for name in ("lam_x", "lam_g"):  # The last ones show which constraints conflict.
        result.pop(name, None)
        result.update({name: last[name]} if name in last else {})
    if result.status in (Status.CONVERGED, Status.STALLED, Status.DISCONTINUOUS):
        if result.maxcv <= ledger.settings.feastol:
            result.stationarity = float("nan")
            set_status(result, Status.STALLED, _RESTORED)
        elif certificate and rules_out_zero(
            certificate, violation.encoder.evaluate(result.x).value
        ):
            set_status(result, Status.INFEASIBLE)
        else:
            set_status(result, Status.STALLED, _NOT_RESTORED)
    return Ending(result, Verdict(Outcome(result.status)))
