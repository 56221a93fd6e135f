"""Run a method's stages in order, and join their results."""

from __future__ import annotations

from collections.abc import Generator, Iterator, Sequence
from dataclasses import replace

from branchinfo.base.arrays import Array
from branchinfo.base.ledger import Ledger, Stop
from branchinfo.encoding.graph_encoder import shows_operators
from branchinfo.frontends.program import Program
from branchinfo.result import Result, Status
from branchinfo.solving.active_kinks import ActiveKinks
from branchinfo.solving.conditions import Situation
from branchinfo.solving.options import configure
from branchinfo.solving.penalty import run_penalised
from branchinfo.solving.restoration import restore
from branchinfo.solving.sequences import branch_sqp
from branchinfo.solving.stage import Ending, Stage, run_stage, set_status

#: If a stage ends infeasible and feasibility can be restored, its penalty on the constraints was
#: too low. It is run again with each of these as its first penalty weight.
PENALTIES = (1e4, 1e7)
#: The fields of a result that describe its x, and so must all come from one stage.
_OF_THE_POINT = ("x", "fun", "maxcv", "stationarity", "lam_x", "lam_g")


def run_stages(stages: Sequence[Stage], program: Program, ledger: Ledger) -> Result:
    """Run each stage whose condition holds, from a start within the bounds."""
    results: list[Result] = []
    interruption, judged = Result(), program
    try:
        for ending in _endings(stages, program, ledger):
            if ending.row_units is not None:
                judged = replace(program, row_units=ending.row_units)
            if ending.has_answer or ending.result.nit or ending.result.status != Status.FAILED:
                results.append(ending.result)  # A tentative stage that declined is left out.
    except (KeyboardInterrupt, Stop) as cause:  # Within a stage, it is that stage's status.
        if not results:
            raise
        stop = cause if isinstance(cause, Stop) else Stop(Status.INTERRUPTED)
        set_status(interruption, stop.status, stop.message)
    # What a plugin added to an earlier stage stays, unless it describes that stage's point.
    added = {
        key: value for stage in results for key, value in stage.items() if key not in _OF_THE_POINT
    }
    for result in results if judged is not program else ():
        result.maxcv = judged.maxcv(judged.graph.evaluate(result.x))
    result = Result(added | results[-1] | interruption)
    result.update(ledger.counts(), history=ledger.history, stages=results)
    if not result.success:
        _take_best_point(result, program, ledger.settings.feastol)
    for each in (result, *results) if judged is not program else ():
        each.maxcv = program.maxcv(program.graph.evaluate(each.x))
        if each.status == Status.INFEASIBLE:
            set_status(each, each.status)
    if len(results) > 1 and results[0].status == Status.FAILED and not stages[0].is_tentative:
        result.message += f" Before that, {results[0].message}"
    if shows_operators(program.encoder):
        result.active_kinks = ActiveKinks(program, result.x)
    return result


def _endings(stages: Sequence[Stage], program: Program, ledger: Ledger) -> Iterator[Ending]:
    """Run the stages. Each starts from the last answer, or from where the last began if none.

    They all begin again if an answer shows that some constraints need smaller units.
    """
    situation = Situation(program, all(stage.second_derivatives for stage in stages))
    for stage in stages:
        if not stage.when(situation):
            continue
        last = situation.ending
        if last is not None and last.has_answer:
            program = replace(
                program, x0=last.restart.clip(program.lbx, program.ubx), multipliers=None
            )
        situation.ending = yield from _until_feasible(stage, program, program.x0, ledger)
        situation.stage = stage
        if (row_units := situation.ending.row_units) is not None:
            program = replace(program, x0=situation.ending.restart, multipliers=None)
            yield from _endings(stages, replace(program, row_units=row_units), ledger)
            return


def _until_feasible(
    stage: Stage, program: Program, x0: Array, ledger: Ledger
) -> Generator[Ending, None, Ending]:
    """Run a stage. While it ends infeasible, restore feasibility and run it at a higher price."""
    feastol, penalties = ledger.settings.feastol, list(PENALTIES)
    handles_constraints = stage.declares("handles_constraints")
    is_penalised = program.is_constrained and not handles_constraints
    program = program.as_graph() if handles_constraints else program
    while True:
        start = (
            program if x0 is program.x0 else replace(program, x0=x0.clip(program.lbx, program.ubx))
        )
        last = (run_penalised if is_penalised else run_stage)(stage, start, ledger)
        yield last
        if not (last.strayed and stage.goes_on):
            return last
        if last.result.maxcv > feastol:
            last = restore(replace(branch_sqp(), name="restoration"), program, last.result, ledger)
            yield last
        is_restored = last.result.status == Status.STALLED and last.result.maxcv <= feastol
        if is_penalised or not (is_restored and penalties):
            return last
        x0, plugins = last.result.x, configure(stage.plugins, {"penalty": penalties.pop(0)})
        stage = replace(stage, plugins=tuple(plugins))


def _take_best_point(result: Result, program: Program, feastol: float) -> None:
    """Without a success, report the stages' least infeasible point, and of those the lowest."""
    sign, stages = -1 if program.maximise else 1, result.stages
    best = min(stages[::-1], key=lambda stage: (max(stage.maxcv, feastol), sign * stage.fun))
    if result.status == Status.INFEASIBLE and best.maxcv > feastol:
        best = stages[-1]  # The verdict is about this point.
    for key in _OF_THE_POINT:
        result.pop(key, None)
    result.update({key: best[key] for key in _OF_THE_POINT if key in best})
    if result.status == Status.INFEASIBLE and result.maxcv <= feastol:
        set_status(result, Status.STALLED)
