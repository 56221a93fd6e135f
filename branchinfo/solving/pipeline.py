"""The stages of a solve: the host, and the finish that follows it if one is wanted.

The finish is `branch-sqp` from the point reached. Where the model hides its structure, or
`branch-sqp` stalls, a `+branch` host goes on from there.
"""

from __future__ import annotations

from collections import deque
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from branchinfo import registry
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
from branchinfo.solving.stage import run_stage, set_status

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
    ending = Result()
    try:
        stages.extend(_stages(solver, program, ledger))
    except KeyboardInterrupt:  # Between two stages; within one, it is that stage's status.
        if not stages:
            raise
        set_status(ending, Status.INTERRUPTED)
    # What a plugin added to an earlier stage stays, unless it describes that stage's point.
    added = {
        key: value for stage in stages for key, value in stage.items() if key not in _OF_THE_POINT
    }
    result = Result(added | stages[-1] | ending)
    result.update(ledger.counts(), history=ledger.history, stages=stages)
    if not result.success:
        sign, feastol = -1 if program.maximise else 1, ledger.settings.feastol
        best = min(stages[::-1], key=lambda stage: (max(stage.maxcv, feastol), sign * stage.fun))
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


def _stages(solver: Solver, program: Program, ledger: Ledger) -> Iterator[Result]:
    def run(name: str, host: Host, plugins: Sequence[object], x0: np.ndarray) -> Result:
        runner = run_penalised if _needs_penalty(host, plugins, program) else run_stage
        return runner(name, host, plugins, replace(program, x0=x0), ledger)

    hosts, structured = registry.installed().hosts, shows_operators(program.encoder)
    is_sqp = any(isinstance(plugin, OperatorModel) for plugin in solver.plugins)
    fallback = f"{FALLBACK}+branch", hosts[FALLBACK].for_branches()
    if solver.name == "auto" and not structured:
        own = [plugin for plugin in solver.plugins if not isinstance(plugin, OperatorModel)]
        (host,) = configure([fallback[1]], {"tol": getattr(solver.host, "tol", None)})
        yield run(fallback[0], host, (*branch_plugins(), *own), program.x0)
        return
    name = "branch-sqp" if solver.name == "auto" else solver.name
    yield (last := run(name, solver.host, solver.plugins, program.x0))
    if not solver.finish:
        return
    by_certify = not (
        solver.host.tests_its_answer or _needs_penalty(solver.host, solver.plugins, program)
    )
    exact = by_certify and last.stationarity <= EXACT
    rough = last.status == Status.INFEASIBLE or (last.success and not exact)
    if structured and not is_sqp and (rough or last.status in _UNFINISHED):
        yield (last := run("branch-sqp", *branch_sqp(), last.x))
    if last.status in _UNFINISHED and program.x0.size <= FALLBACK_LIMIT:
        yield run(*fallback, (*branch_plugins(), _GiveUp()), last.x)


class _GiveUp:
    """Ends the fallback once it has gained nothing for long, as a stall should end promptly."""

    @hookimpl
    def iteration_ended(self, run: Run, centre: Point) -> None:
        values: deque[float] = run.state(self, lambda: deque(maxlen=200 + min(4 * run.n, 800)))
        values.append(centre.value)
        if len(values) == values.maxlen and values[0] - centre.value <= 1e-8 * abs(centre.value):
            raise Stop(Status.STALLED)


def _needs_penalty(host: Host, plugins: Sequence[object], program: Program) -> bool:
    takes_them = any(getattr(part, "handles_constraints", False) for part in (host, *plugins))
    return program.is_constrained and not takes_them
