"""The stages of a solve: the host, and the finish that follows it if one is wanted.

The finish is `branch-sqp` from the point reached. Where the model hides its structure, or
`branch-sqp` stalls, a `+branch` host goes on from there.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Generator, Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from branchinfo import registry
from branchinfo.arrays import Array
from branchinfo.encoding.graph_encoder import shows_operators
from branchinfo.hookspecs import hookimpl
from branchinfo.host import Host
from branchinfo.ledger import Ledger, Stop
from branchinfo.plugins.compositions import branch_plugins
from branchinfo.plugins.operator_model import OperatorModel
from branchinfo.program import Program
from branchinfo.result import Result, Status
from branchinfo.solving.active_kinks import ActiveKinks
from branchinfo.solving.options import configure
from branchinfo.solving.penalty import run_penalised
from branchinfo.solving.restoration import restore
from branchinfo.solving.stage import Ending, Stage, run_stage, set_status

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run
    from branchinfo.solving.solver import Solver

#: The host that goes on where `branch-sqp` cannot.
FALLBACK = "qn"
#: Above this many variables its dense bundle would cost more than a stalled solve is worth.
FALLBACK_LIMIT = 5000
#: An answer whose certificate is this good has nothing to gain from a finish.
EXACT = 1e-9
#: The first prices of a violation with which a stage is run again after it has ended infeasible.
PENALTIES = (1e4, 1e7)
_OF_THE_POINT = ("x", "fun", "maxcv", "stationarity", "lam_x", "lam_g")
_UNFINISHED = (Status.STALLED, Status.FAILED)


def branch_sqp() -> tuple[Host, tuple[object, ...]]:
    """The host and the plugin of `branch-sqp`."""
    # The plugin searches along each step, so the host accepts any decrease that is left.
    (host,) = configure([registry.installed().hosts["bundle"]], {"acceptance": 1e-9})
    return host, (OperatorModel(),)


def run_stages(solver: Solver, program: Program, ledger: Ledger) -> Result:
    """Run the host and whatever follows it, and join their results."""
    program = replace(program, x0=np.clip(program.x0, program.lbx, program.ubx))
    stages: list[Result] = []
    interruption = Result()
    try:
        stages.extend(ending.result for ending in _stages(solver, program, ledger))
    except KeyboardInterrupt:  # Between two stages; within one, it is that stage's status.
        if not stages:
            raise
        set_status(interruption, Status.INTERRUPTED)
    # What a plugin added to an earlier stage stays, unless it describes that stage's point.
    added = {
        key: value for stage in stages for key, value in stage.items() if key not in _OF_THE_POINT
    }
    result = Result(added | stages[-1] | interruption)
    result.update(ledger.counts(), history=ledger.history, stages=stages)
    if not result.success:
        sign, feastol = -1 if program.maximise else 1, ledger.settings.feastol
        best = min(stages[::-1], key=lambda stage: (max(stage.maxcv, feastol), sign * stage.fun))
        if result.status == Status.INFEASIBLE and best.maxcv > feastol:
            best = stages[-1]  # The verdict is about this point.
        for key in _OF_THE_POINT:
            result.pop(key, None)
        result.update({key: best[key] for key in _OF_THE_POINT if key in best})
        if result.status == Status.INFEASIBLE and result.maxcv <= feastol:
            set_status(result, Status.STALLED)
    if solver.name != "auto":
        result.method = solver.name
    if len(stages) > 1 and stages[0].status == Status.FAILED:
        result.message += f" Before that, {stages[0].message}"
    if shows_operators(program.encoder):
        result.active_kinks = ActiveKinks(program, result.x)
    return result


def _stages(solver: Solver, program: Program, ledger: Ledger) -> Iterator[Ending]:
    structured = shows_operators(program.encoder)
    fallback = registry.installed().hosts[FALLBACK].for_branches()
    if solver.name == "auto" and not structured:
        own = [plugin for plugin in solver.plugins if not isinstance(plugin, OperatorModel)]
        (host,) = configure([fallback], {"tol": getattr(solver.host, "tol", None)})
        stage = Stage(f"{FALLBACK}+branch", host, (*branch_plugins(), *own), always_certified=True)
        yield from _until_feasible(stage, program, program.x0, ledger)
        return
    name = "branch-sqp" if solver.name == "auto" else solver.name
    stage = Stage(name, solver.host, solver.plugins)
    last = yield from _until_feasible(stage, program, program.x0, ledger)
    if not solver.finish:
        return
    result = last.result
    exact = stage.is_certified and result.stationarity <= EXACT
    rough = result.status == Status.INFEASIBLE or (result.success and not exact)
    if structured and not stage.goes_on and (rough or result.status in _UNFINISHED):
        finish = Stage("branch-sqp", *branch_sqp())
        last = yield from _until_feasible(finish, program, last.restart, ledger)
    if last.result.status in _UNFINISHED and program.x0.size <= FALLBACK_LIMIT:
        plugins = *branch_plugins(), _GiveUp()
        stage = Stage(f"{FALLBACK}+branch", fallback, plugins, always_certified=True)
        yield from _until_feasible(stage, program, last.restart, ledger)


def _until_feasible(
    stage: Stage, program: Program, x0: Array, ledger: Ledger
) -> Generator[Ending, None, Ending]:
    """Run a stage. While it ends infeasible, restore feasibility and run it at a higher price."""
    feastol, penalties = ledger.settings.feastol, list(PENALTIES)
    is_penalised = program.is_constrained and not stage.declares("handles_constraints")
    while True:
        start = replace(program, x0=np.clip(x0, program.lbx, program.ubx))
        last = (run_penalised if is_penalised else run_stage)(stage, start, ledger)
        yield last
        if not (last.strayed and stage.goes_on):
            return last
        if last.result.maxcv > feastol:
            last = restore(Stage("restoration", *branch_sqp()), program, last.result, ledger)
            yield last
        is_restored = last.result.status == Status.STALLED and last.result.maxcv <= feastol
        if is_penalised or not (is_restored and penalties):
            return last
        x0, plugins = last.result.x, configure(stage.plugins, {"penalty": penalties.pop(0)})
        stage = replace(stage, plugins=tuple(plugins))


class _GiveUp:
    """Ends the fallback once it has gained nothing for long, as a stall should end promptly."""

    @hookimpl
    def iteration_ended(self, run: Run, centre: Point) -> None:
        values: deque[float] = run.state(self, lambda: deque(maxlen=200 + min(4 * run.n, 800)))
        values.append(centre.value)
        if len(values) == values.maxlen and values[0] - centre.value <= 1e-8 * abs(centre.value):
            raise Stop(Status.STALLED)
