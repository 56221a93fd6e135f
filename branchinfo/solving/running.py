"""Run one stage through the gate, and turn whatever happens into a result."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.ledger import Ledger
from branchinfo.encoding.graph_encoder import shows_all_kinks
from branchinfo.frontends.program import Program
from branchinfo.program_run import ProgramRun
from branchinfo.reductions import Answer
from branchinfo.reductions.penalty import Penalty
from branchinfo.result import Result, Status
from branchinfo.solving.gate import Gate, MetPoints, Verdict, set_status
from branchinfo.solving.stage import LIMITS, Stage

#: A penalty's weight is raised by this factor, this many times, before the constraints are given
#: up.
RISE, RAISES = 10, 7
#: A violation says something of the constraints only beyond this many times `feastol`. Less may be
#: the host's own inaccuracy.
DISTINCT = 1e3

#: No higher weight would change these.
_FINAL = (*LIMITS, Status.FAILED, Status.UNBOUNDED)


class Ending(NamedTuple):
    """A stage's result, and the gate's verdict that it reports."""

    result: Result
    verdict: Verdict

    @property
    def restart(self) -> Array:
        """Where to go on from: the point that the gate found, or else the result's."""
        return self.result.x if self.verdict.restart is None else self.verdict.restart


def run_stage(stage: Stage, program: Program, ledger: Ledger) -> Ending:
    """Solve from `program.x0`, under a penalty if need be. A limit keeps the best point."""
    if stage.sweeps:
        program = program.as_swept()
    if stage.sweeps and stage.handles_constraints:
        return _run(stage, program, ledger)
    if stage.handles_constraints:
        return _run(stage, program.as_graph(), ledger)
    if (penalty := Penalty(program)).accepts():
        return _run_penalised(stage, penalty, ledger)
    return _run(stage, program, ledger)


def _run(stage: Stage, program: Program, ledger: Ledger, original: Program | None = None) -> Ending:
    """Run a stage through the gate. If `program` is a penalty, the gate judges its `original`."""
    before, judged = ledger.counts(), original or program
    ledger.stage = stage.name
    is_watched = stage.is_certified and not shows_all_kinks(judged.encoder)
    plugins = [*stage.plugins, MetPoints()] if is_watched else stage.hook
    run, start = ProgramRun(program, plugins, ledger, original), program.evaluate_start()
    with np.errstate(all="ignore"):  # Far trial points overflow, and every host expects that.
        verdict = Gate(stage, run, judged).solve(start)

    outcome, certificate = verdict.outcome, verdict.certificate
    point = outcome.point or run.best
    stationarity = outcome.stationarity
    if math.isnan(stationarity) and point is run.centre:
        stationarity = run.stationarity
    result = Result(
        x=point.x.copy(),
        fun=ledger.objective(point),
        stationarity=float(stationarity),
        maxcv=program.maxcv(point),
        method=stage.name,
        **ledger.since(before),
    )
    set_status(result, outcome.status, outcome.message, certificate)
    result.update(certificate.multipliers if certificate else {})
    run.hook.finish(run=run, result=result)
    return Ending(result, verdict)


def _run_penalised(stage: Stage, penalty: Penalty, ledger: Ledger) -> Ending:
    """Run the host on ever steeper penalties, and report the rounds as one stage."""
    program, feastol = penalty.original, ledger.settings.feastol
    before = ledger.counts()
    penalty.weigh_by(ledger.differentiate(program.encoder.gradient, program.evaluate_start()))
    x = program.x0
    with ledger.reporting(lambda point: point.inner):  # type: ignore[attr-defined]
        for _ in range(RAISES + 1):
            result, verdict = ending = _run(stage, replace(penalty.apply(), x0=x), ledger, program)
            result.x = penalty.invert(Answer(result.x)).x
            result.maxcv = program.maxcv(program.graph.swept.evaluate(result.x))
            is_feasible = result.maxcv <= feastol and not verdict.ran_away
            if is_feasible or result.status in _FINAL or verdict.row_units is not None:
                break
            x = x if verdict.ran_away else result.x
            penalty.weight *= RISE
        else:
            is_distinct = bool(result.success and result.maxcv > DISTINCT * feastol)
            is_distinct |= stage.is_certified and result.status == Status.INFEASIBLE
            set_status(result, Status.INFEASIBLE if is_distinct else Status.STALLED)
    result.update(ledger.since(before))
    return ending
