"""Minimise the violation alone: to reach a feasible point, or to show that none is near."""

from branchinfo.base.ledger import Ledger
from branchinfo.certificate.violation import least_violation, rules_out_zero
from branchinfo.frontends.program import Program
from branchinfo.result import Result, Status
from branchinfo.solving.stage import Ending, Stage, run_stage, set_status

_RESTORED = "A feasible point was found, but no stationary one."
_NOT_RESTORED = "Stalled at an infeasible point, though the constraints may be feasible."


def restore(stage: Stage, program: Program, last: Result, ledger: Ledger) -> Ending:
    """Go on from the `last` result. The result has the user's objective, and is never a success."""
    violation = least_violation(program, program.graph.evaluate(last.x), ledger)
    objective = ledger.objective
    ledger.objective = lambda point: objective(program.encoder.evaluate(point.x))
    try:
        result, _, certificate, *_ = run_stage(stage, violation, ledger)
    finally:
        ledger.objective = objective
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
    return Ending(result, result.x)
