"""Run one host with its plugins, and turn whatever happens into a result."""

import math
from collections.abc import Sequence
from dataclasses import replace

from branchinfo.encoding.interface import Point
from branchinfo.errors import ModelError, PluginError
from branchinfo.host import Host, Outcome
from branchinfo.ledger import Ledger, Stop
from branchinfo.plugins.certificate import MetPoints, examine
from branchinfo.program import Program
from branchinfo.result import MESSAGES, Result, Status
from branchinfo.run import Run


def run_stage(
    name: str, host: Host, plugins: Sequence[object], program: Program, ledger: Ledger
) -> Result:
    """Solve from `program.x0`. A limit or Ctrl-C keeps the best point."""
    before = ledger.counts()
    run = Run(program, plugins if host.tests_its_answer else [*plugins, MetPoints()], ledger)
    start, multipliers = evaluate_start(program), {}
    try:
        run.begin(start)
        ledger.check_limits()
        outcome = _checked(host.solve(run, start), name)
        if not host.tests_its_answer and outcome.status == Status.STALLED:
            point = outcome.point or run.best
            found = examine(run, point, getattr(host, "tol", 1e-6))
            multipliers = found.multipliers
            outcome = Outcome(Status.CONVERGED) if found.is_stationary else outcome
            outcome = replace(outcome, point=point, stationarity=found.stationarity)
    except Stop as stop:
        outcome = Outcome(stop.status, message=stop.message)
    except KeyboardInterrupt:
        outcome = Outcome(Status.INTERRUPTED)

    point = outcome.point or run.best
    status, message, maxcv = outcome.status, outcome.message, program.maxcv(point)
    if status == Status.CONVERGED and maxcv > ledger.settings.feastol:
        status, message = Status.STALLED, "The method ended at an infeasible point."
    stationarity = outcome.stationarity
    if math.isnan(stationarity) and point is run.centre:
        stationarity = run.stationarity
    result = Result(
        x=point.x.copy(),
        fun=ledger.objective(point),
        stationarity=float(stationarity),
        maxcv=maxcv,
        method=name,
        **ledger.since(before),
        **multipliers,
    )
    set_status(result, status, message)
    run.hook.finish(run=run, result=result)
    return result


def set_status(result: Result, status: Status, message: str = "") -> None:
    """Set the three fields that give the verdict."""
    message = message or MESSAGES[status]
    if status == Status.INFEASIBLE:
        message += f" The largest violation is {result.maxcv:.3g}."
    result.update(status=status, success=status == Status.CONVERGED, message=message)


def evaluate_start(program: Program) -> Point:
    """Evaluate the start, which must give finite values."""
    point = program.encoder.evaluate(program.x0)
    if not isinstance(point, Point):
        raise PluginError(
            f"{type(program.encoder).__name__}.evaluate must return a branchinfo.Point, "
            f"not {type(point).__name__}."
        )
    if not (math.isfinite(point.value) and math.isfinite(program.maxcv(point))):
        what = "A constraint" if math.isfinite(point.value) else "The objective"
        raise ModelError(
            f"{what} is not finite at the start{program.graph.blame(program.x0)}. "
            "Start inside the model's domain."
        )
    return point


def _checked(outcome: object, name: str) -> Outcome:
    if not isinstance(outcome, Outcome):
        raise PluginError(f"The host {name} must return a branchinfo.Outcome, not {outcome!r}.")
    if outcome.status == Status.CONVERGED and (
        outcome.point is None or not math.isfinite(outcome.stationarity)
    ):
        raise PluginError(
            f"The host {name} claims convergence without the point and the stationarity it tested."
        )
    return outcome
