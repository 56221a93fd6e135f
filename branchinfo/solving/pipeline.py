"""Apply the reductions, run a method's stages in order, and join their results."""

from collections.abc import Callable, Generator, Iterator, Sequence
from dataclasses import replace

import numpy as np

from branchinfo.answers.optimum import Optimum
from branchinfo.base.arrays import Array
from branchinfo.base.ledger import Ledger, Stop
from branchinfo.encoding.graph_encoder import shows_operators
from branchinfo.frontends.program import Program
from branchinfo.reductions import Answer, Reduction
from branchinfo.result import Result, Status
from branchinfo.solving.active_kinks import ActiveKinks
from branchinfo.solving.gate import carry_back, set_status
from branchinfo.solving.options import configure
from branchinfo.solving.restoration import restore
from branchinfo.solving.running import Ending, run_stage
from branchinfo.solving.stage import Situation, Stage

#: If a stage ends infeasible and feasibility can be restored, its penalty on the constraints was
#: too low. It is run again with each of these as its first penalty weight.
PENALTIES = (1e4, 1e7)
#: How far a start is moved off a bound on which the model is not finite.
MARGIN = 0.01

#: The fields of a result that describe its x, and so must all come from one stage.
_OF_THE_POINT = ("x", "fun", "maxcv", "stationarity", "lam_x", "lam_g")


def solve(
    stages: Sequence[Stage], reductions: Sequence[type[Reduction]], program: Program, ledger: Ledger
) -> Result:
    """Run the stages on what the reductions make of a program, and carry the result back."""
    for k, kind in enumerate(reductions):
        if not (reduction := kind(program)).accepts():
            continue
        with ledger.showing(lambda x, invert=reduction.invert: invert(Answer(x)).x):  # type: ignore[misc]
            result = solve(stages, reductions[k + 1 :], reduction.apply(), ledger)
        if carry_back(result, reduction, ledger.settings.feastol) or not reduction.is_tentative:
            return result
    return run_stages(stages, with_usable_start(program), ledger)


def with_usable_start(program: Program) -> Program:
    """Move the start within its bounds, and off them if the model needs that, as log(x) does."""
    lbx, ubx = program.lbx, program.ubx
    x0 = program.x0.clip(lbx, ubx)
    if np.count_nonzero((x0 == lbx) | (x0 == ubx)):
        point = program.as_swept().encoder.evaluate(x0)
        if not np.isfinite([point.value, program.maxcv(point)]).all():
            margin = MARGIN * np.minimum(1.0, ubx - lbx)
            x0 = x0.clip(lbx + margin, ubx - margin)
    return replace(program, x0=x0)


def run_stages(stages: Sequence[Stage], program: Program, ledger: Ledger) -> Result:
    """Run each stage whose condition holds, from a start within the bounds."""
    results: list[Result] = []
    judged, stop, certificate = program, None, None
    ledger.program = program
    try:
        for result, verdict in _endings(stages, program, ledger):
            results.append(result)
            certificate = verdict.certificate
            if verdict.row_units is not None:
                judged = replace(program, row_units=verdict.row_units)
    except (KeyboardInterrupt, Stop) as cause:  # Within a stage, it is that stage's status.
        if not results:
            raise
        stop = cause if isinstance(cause, Stop) else Stop(Status.INTERRUPTED)
    result = _joined(results, judged, ledger, stop)
    for each in (result, *results) if judged is not program else ():
        each.maxcv = program.maxcv(program.graph.evaluate(each.x))  # in the user's units
    if len(results) > 1 and results[0].status == Status.FAILED and not stages[0].is_tentative:
        result.message += f" Before that, {results[0].message}"
    attach_model(result, program, certificate.weights if certificate else None, ledger.shown)
    return result


def attach_model(
    result: Result,
    program: Program,
    weights: Array | None = None,
    shown: Callable[[Array], Array] = np.copy,
) -> None:
    """Give a result the fields that refer to its program, and are worked out only when asked."""
    if shows_operators(program.encoder):
        result.active_kinks = ActiveKinks(program, result.x, shown)
    result.optimum = Optimum(program, result.x.copy(), weights)


def _endings(stages: Sequence[Stage], program: Program, ledger: Ledger) -> Iterator[Ending]:
    """Run the stages. Each starts from the answer of the one before it.

    If that one gave up, the next has the same start as it had.
    They all begin again if an answer shows that some constraints need smaller units.
    """
    situation = Situation(program, all(stage.second_derivatives for stage in stages))
    restart = None
    for stage in stages:
        if stage.when is not None and not stage.when(situation):
            continue
        if restart is not None:
            program = replace(program, x0=restart.clip(program.lbx, program.ubx), multipliers=None)
        ending = yield from _until_feasible(stage, program, ledger)
        situation.stage, situation.result = stage, ending.result
        restart = ending.restart if _has_answer(stage, ending) else None
        if (row_units := ending.verdict.row_units) is not None:
            program = replace(program, x0=ending.restart, multipliers=None, row_units=row_units)
            yield from _endings(stages, program, ledger)
            return


def _has_answer(stage: Stage, ending: Ending) -> bool:
    """Tell whether the next stage should go on from this one. A tentative one may have given up."""
    has_stopped = ending.result.status in (Status.STALLED, Status.DISCONTINUOUS)
    return not stage.is_tentative or (has_stopped and not ending.verdict.ran_away)


def _until_feasible(
    stage: Stage, program: Program, ledger: Ledger
) -> Generator[Ending, None, Ending]:
    """Run a stage, and restore feasibility if it goes on from descents and ends infeasible.

    If that succeeds, and the stage handles constraints, it runs again with the next of `PENALTIES`.
    A tentative stage that declines the model yields nothing.
    """
    feastol = ledger.settings.feastol
    penalties = list(PENALTIES)
    while True:
        last = run_stage(stage, program, ledger)
        if not stage.is_tentative or last.result.nit or last.result.status != Status.FAILED:
            yield last
        if not (last.verdict.strayed and stage.goes_on):
            return last
        if last.result.maxcv > feastol:
            last = restore(program, last.result, ledger)
            yield last
        is_restored = last.result.status == Status.STALLED and last.result.maxcv <= feastol
        if not (stage.handles_constraints and is_restored and penalties):
            return last
        stage = replace(stage, plugins=(*configure(stage.plugins, {"penalty": penalties.pop(0)}),))
        program = replace(program, x0=last.result.x.clip(program.lbx, program.ubx))


def _joined(results: list[Result], program: Program, ledger: Ledger, stop: Stop | None) -> Result:
    """Return the last stage's result, with the best point of them all unless it is a success."""
    # What a plugin added to an earlier stage stays, unless it describes that stage's point.
    added = {key: v for stage in results for key, v in stage.items() if key not in _OF_THE_POINT}
    for each in results if program.row_units is not None else ():
        each.maxcv = program.maxcv(program.graph.evaluate(each.x))  # so that they can be compared
    result = Result(added | results[-1])
    result.update(ledger.counts(), history=ledger.history, stages=results)
    if stop is not None:
        set_status(result, stop.status, stop.message)
    if not result.success:
        _take_best_point(result, program, ledger.settings.feastol)
    return result


def _take_best_point(result: Result, program: Program, feastol: float) -> None:
    """Report the stages' least infeasible point, and of those the lowest."""
    sign = -1 if program.maximise else 1
    stages = result.stages
    best = min(stages[::-1], key=lambda stage: (max(stage.maxcv, feastol), sign * stage.fun))
    if result.status == Status.INFEASIBLE and best.maxcv > feastol:
        best = stages[-1]  # The verdict is about this point.
    for key in _OF_THE_POINT:
        result.pop(key, None)
    result.update({key: best[key] for key in _OF_THE_POINT if key in best})
    if result.status == Status.INFEASIBLE and result.maxcv <= feastol:
        set_status(result, Status.STALLED)
