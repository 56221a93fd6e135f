"""Bounds and constraints for a host that takes none: an exact penalty, raised until they hold."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from branchinfo.base.ledger import Ledger
from branchinfo.encoding.penalised import PenalisedEncoder, violation_encoder
from branchinfo.frontends.program import Program
from branchinfo.result import Status
from branchinfo.solving.stage import Ending, Stage, evaluate_start, run_stage, set_status

#: The weight is raised by this factor, this many times, before the constraints are given up.
RISE, RAISES = 10, 7
#: No higher weight would change these.
_FINAL = (
    Status.ITERATION_LIMIT,
    Status.TIME_LIMIT,
    Status.INTERRUPTED,
    Status.FAILED,
    Status.UNBOUNDED,
)
#: A slope beyond this at the start is that of a singularity, and says nothing of the multipliers.
STEEP = 1e8
#: A violation says something of the constraints only beyond this many times `feastol`. Less may be
#: the host's own inaccuracy.
DISTINCT = 1e3


def penalties(program: Program) -> Callable[[float], Program]:
    """For each weight, the unconstrained program of the penalty function."""
    violation = violation_encoder(program.graph, program.lbg, program.ubg)
    free, none = np.full(program.x0.size, np.inf), np.zeros(0)

    def penalised(weight: float) -> Program:
        encoder = PenalisedEncoder(
            program.encoder, violation, program.lbx, program.ubx, weight, (program.lbg, program.ubg)
        )
        return replace(program, encoder=encoder, lbx=-free, ubx=free, lbg=none, ubg=none)

    return penalised


def starting_weight(program: Program) -> float:
    """A little more than the objective's steepest slope at the start."""
    slope = np.abs(program.encoder.gradient(evaluate_start(program))).max()
    return 2 * float(slope) if 0 < slope < STEEP else 1.0


def run_penalised(stage: Stage, program: Program, ledger: Ledger) -> Ending:
    """Run the host on ever steeper penalties, and report the rounds as one stage."""
    before, objective = ledger.counts(), ledger.objective
    weight, x, penalised = starting_weight(program), program.x0, penalties(program)
    ledger.njev += 1
    ledger.objective = lambda point: objective(point.inner)  # type: ignore[attr-defined]
    try:
        for _ in range(RAISES + 1):
            ending = run_stage(stage, replace(penalised(weight), x0=x), ledger, program)
            result = ending.result
            result.x = np.clip(result.x, program.lbx, program.ubx)
            result.maxcv = program.maxcv(program.graph.evaluate(result.x))
            is_feasible = result.maxcv <= ledger.settings.feastol and not ending.ran_away
            if is_feasible or result.status in _FINAL or ending.row_units is not None:
                break
            x, weight = x if ending.ran_away else result.x, RISE * weight
        else:
            distinct = bool(result.success and result.maxcv > DISTINCT * ledger.settings.feastol)
            distinct |= stage.is_certified and result.status == Status.INFEASIBLE
            set_status(result, Status.INFEASIBLE if distinct else Status.STALLED)
    finally:
        ledger.objective = objective
    result.update(ledger.since(before))
    return ending
