"""Solve a model that sorts: with `Levels` for its convex corners, and past ties at the others.

At a corner with no level, a solve sees only the present order of the entries. If it ends on a tie
there, another order may descend. So the tie is broken at random and the solve goes on, as in Pang,
Razaviyayn and Alvarado, "Computing B-stationary points of nonsmooth DC programs" (2017).
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from branchinfo.base.ledger import Ledger, Stop
from branchinfo.frontends.program import Program
from branchinfo.result import Result
from branchinfo.solving.levels import AGREED, Levels
from branchinfo.solving.pipeline import run_stages
from branchinfo.solving.sequences import branch_sqp
from branchinfo.solving.stage import Stage

#: The solve ends after this many orders in a row that gain nothing.
TRIES = 8
#: The relative move that breaks a tie: far above a solver's own error, and yet local.
NUDGE = 1e-5


def run_on_orders(stages: Sequence[Stage], program: Program, ledger: Ledger) -> Result:
    """As `run_stages`."""
    result, failures = _run(stages, program, ledger), 0
    rng, results = np.random.default_rng(ledger.settings.seed), result.stages
    while result.success and not result.proven and failures < TRIES:
        move = NUDGE * np.maximum(np.abs(result.x), 1.0) * rng.uniform(-1, 1, result.x.size)
        x0 = np.clip(result.x + move, program.lbx, program.ubx)
        if not (
            program.graph.has_tied_orders(result.x, x0)
            and np.isfinite(program.graph.evaluate(x0).value)
        ):
            break
        try:
            other = _run([branch_sqp()], replace(program, x0=x0, multipliers=None), ledger)
        except Stop:
            break
        results += other.stages
        gain = (result.fun - other.fun) / max(abs(result.fun), AGREED)
        is_lower = gain > AGREED and other.maxcv <= ledger.settings.feastol
        if is_lower or (other.proven and gain > -AGREED):
            result, failures = other, 0
        else:
            failures += 1
    result.update(ledger.counts(), stages=results)
    return result


def _run(stages: Sequence[Stage], program: Program, ledger: Ledger) -> Result:
    if levels := Levels.of(program):
        result = run_stages(stages, levels.program(), ledger)
        if levels.restate(result, ledger.settings.feastol):
            return result
    return run_stages(stages, program, ledger)
