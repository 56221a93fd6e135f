"""The default method and the finish, as sequences of stages."""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from itertools import count
from typing import TYPE_CHECKING

from branchinfo import registry
from branchinfo.base.ledger import Stop
from branchinfo.hookspecs import hookimpl
from branchinfo.plugins.compositions import whole_code_plugins
from branchinfo.plugins.epigraphs import Epigraphs
from branchinfo.plugins.operator_model import OperatorModel
from branchinfo.result import Status
from branchinfo.solving import conditions
from branchinfo.solving.options import configure
from branchinfo.solving.stage import Stage

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run

#: A smooth function takes quasi-Newton SQP about this many iterations, plus one for each variable.
SMOOTH_ITERATIONS = 20
#: `branch-sqp` searches along each step itself, so its host accepts any decrease that is left.
ANY_DECREASE = 1e-9
#: The last resort ends once it has gained less than this share of the value over a window of
#: iterations: this many, and this many more for each variable, up to the last number.
LEAST_GAIN, WINDOW, WINDOW_PER_VARIABLE, LONGEST_WINDOW = 1e-8, 200, 4, 1000


def auto() -> tuple[Stage, ...]:
    """The fastest first. Each later stage runs only if those before it left no verdict."""
    hosts, plugins, sqp = registry.installed().hosts, (Epigraphs(),), branch_sqp()
    return (
        Stage("active-set+branch", hosts["active-set"], plugins, conditions.is_warm, True),
        Stage("barrier+branch", hosts["barrier"], plugins, conditions.allows_newton, True),
        Stage("casadi-ipopt+branch", hosts["casadi-ipopt"], plugins, conditions.gave_up, True),
        replace(sqp, when=conditions.unsolved_graph),
        replace(sqp, plugins=(*sqp.plugins, _HandOver()), when=conditions.is_limited_call),
        replace(_quasi_newton(), when=conditions.unsolved_encoder),
    )


def finish() -> tuple[Stage, ...]:
    """What follows a method whose `finish` is set."""
    return replace(branch_sqp(), when=conditions.needs_finish), last_resort()


def last_resort() -> Stage:
    """For a stall, which a kink that the graph does not show can cause."""
    stage = _quasi_newton()
    return replace(stage, plugins=(*stage.plugins, _GiveUp()), when=conditions.stalled_and_small)


def branch_sqp() -> Stage:
    """The proximal bundle host with the per-operator model."""
    (host,) = configure([registry.installed().hosts["bundle"]], {"acceptance": ANY_DECREASE})
    return Stage("branch-sqp", host, (OperatorModel(),))


def _quasi_newton() -> Stage:
    host = registry.installed().hosts["qn"].for_branches()
    return Stage("qn+branch", host, whole_code_plugins(), always_certified=True)


class _HandOver:
    """Ends a stage that takes a function for smooth, once it has had time enough for that."""

    @hookimpl
    def iteration_ended(self, run: Run) -> None:
        if next(run.state(self, count)) >= SMOOTH_ITERATIONS + run.n:
            raise Stop(Status.FAILED, "The function seems to have kinks that are not seen.")


class _GiveUp:
    """Ends the last resort once it has gained nothing for long, as a stall should end promptly."""

    @hookimpl
    def iteration_ended(self, run: Run, centre: Point) -> None:
        window = min(WINDOW + WINDOW_PER_VARIABLE * run.n, LONGEST_WINDOW)
        values: deque[float] = run.state(self, lambda: deque(maxlen=window))
        values.append(centre.value)
        if len(values) == values.maxlen and values[0] - centre.value <= LEAST_GAIN * abs(
            centre.value
        ):
            raise Stop(Status.STALLED)
