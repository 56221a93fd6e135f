"""Run one host with its plugins, and turn whatever happens into a result."""

import math
from collections.abc import Sequence

import numpy as np

from branchinfo.arrays import Array
from branchinfo.encoding.interface import Point
from branchinfo.errors import ModelError, PluginError
from branchinfo.host import Host, Outcome
from branchinfo.ledger import Ledger, Settings, Stop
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
    start = evaluate_start(program)
    multipliers: dict[str, Array] = {}
    try:
        run.begin(start)
        ledger.check_limits()
        with np.errstate(all="ignore"):  # Far trial points overflow, and every host expects that.
            outcome = _checked(host.solve(run, start), name)
            if not host.tests_its_answer and outcome.status in (Status.STALLED, Status.CONVERGED):
                outcome, multipliers = _tested(run, outcome, getattr(host, "tol", 1e-6))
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


def run_at(program: Program) -> Run:
    """A run with no plugin and no limit, whose centre is the start."""
    run = Run(program, (), Ledger(Settings()))
    run.begin(evaluate_start(program))
    return run


def set_status(result: Result, status: Status, message: str = "") -> None:
    """Set the three fields that give the verdict."""
    message = message or MESSAGES[status]
    if status == Status.INFEASIBLE:
        message += f" The largest violation is {result.maxcv:.3g}."
    result.update(status=status, success=status == Status.CONVERGED, message=message)


def evaluate_start(program: Program) -> Point:
    """Evaluate the start, which must give finite values."""
    point = program.encoder.evaluate(program.x0)
    if not (math.isfinite(point.value) and math.isfinite(program.maxcv(point))):
        what = "A constraint" if math.isfinite(point.value) else "The objective"
        raise ModelError(
            f"{what} is not finite at the start{program.graph.blame(program.x0)}. "
            "Start inside the model's domain."
        )
    return point


def _tested(run: Run, outcome: Outcome, tol: float) -> tuple[Outcome, dict[str, Array]]:
    """The verdict on an answer that its host did not test, and its multipliers."""
    point, best = outcome.point or run.best, run.best  # The test's own trials earn it nothing.
    found = examine(run, point, tol)
    if found.is_stationary:
        return Outcome(Status.CONVERGED, point, found.stationarity), found.multipliers
    message = "The solver's answer failed the stationarity test. x is the best point that it met."
    measure = found.stationarity if np.array_equal(best.x, point.x) else math.nan
    return Outcome(Status.STALLED, best, measure, outcome.message or message), {}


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
