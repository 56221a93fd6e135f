"""The default method and the finish, as sequences of stages.

A *host* is a solver that calls hooks, and a *stage* is a host with its plugins and the condition on
which it runs. The *finish* is what refines and certifies the answer of another method.
"""

from __future__ import annotations

from collections import deque
from dataclasses import replace
from functools import partial
from itertools import count

from branchinfo import registry
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Stop
from branchinfo.hookspecs import hookimpl
from branchinfo.plugins.compositions import whole_code_plugins
from branchinfo.plugins.epigraphs import Epigraphs
from branchinfo.plugins.operator_model import OperatorModel
from branchinfo.plugins.working_set import WorkingSet
from branchinfo.result import Status
from branchinfo.run import Run
from branchinfo.solving import conditions
from branchinfo.solving.options import configure
from branchinfo.solving.stage import Stage

#: A smooth function takes quasi-Newton SQP about this many iterations, plus one for each variable.
SMOOTH_ITERATIONS = 20
#: The share of the predicted decrease at which the bundle host accepts a step. `branch-sqp`
#: searches along each step itself, so any decrease will do.
ANY_DECREASE = 1e-9
#: The last resort ends once it has gained less than `LEAST_GAIN` of the value over the last
#: min(WINDOW + WINDOW_PER_VARIABLE * n, LONGEST_WINDOW) iterations.
LEAST_GAIN, WINDOW, WINDOW_PER_VARIABLE, LONGEST_WINDOW = 1e-8, 200, 4, 1000


def auto() -> tuple[Stage, ...]:
    """Return the default method's stages, in the order in which they are tried.

    Each runs only if those before it left no verdict, and `last_resort` follows them all.
    `docs/engine.md` says what each is for.
    """
    hosts = registry.installed().hosts
    plugins = (Epigraphs(),)
    sqp, tentative = branch_sqp(), partial(Stage, is_tentative=True)
    return (
        tentative("active-set+branch", hosts["active-set"], plugins, conditions.is_warm),
        tentative("working-set", WorkingSet(), (), conditions.suits_a_working_set, sweeps=True),
        replace(last_resort(), when=conditions.is_too_long_to_lift, is_tentative=True, sweeps=True),
        tentative("barrier+branch", hosts["barrier"], plugins, conditions.suits_the_barrier),
        tentative("casadi-ipopt+branch", hosts["casadi-ipopt"], plugins, conditions.gave_up),
        replace(sqp, when=conditions.unsolved_graph),
        replace(
            sqp, plugins=(*sqp.plugins, _HandOver()), when=conditions.calls_python_under_limits
        ),
        replace(_quasi_newton(), when=conditions.unsolved_encoder),
    )


def finish() -> tuple[Stage, ...]:
    """Return the stages that refine and certify another method's answer."""
    return replace(branch_sqp(), when=conditions.needs_finish), last_resort()


def last_resort() -> Stage:
    """Return the stage that follows a stall, which a hidden kink can cause."""
    stage = _quasi_newton()
    return replace(stage, plugins=(*stage.plugins, _GiveUp()), when=conditions.stalled_and_small)


def branch_sqp() -> Stage:
    """Return the proximal bundle host with the per-operator model."""
    (host,) = configure([registry.installed().hosts["bundle"]], {"acceptance": ANY_DECREASE})
    return Stage("branch-sqp", host, (OperatorModel(),))


def _quasi_newton() -> Stage:
    host = registry.installed().hosts["qn"].for_branches()
    return Stage("qn+branch", host, whole_code_plugins(), always_certified=True)


class _HandOver:
    """Ends `branch-sqp` on a black box once a smooth function would have been solved.

    The function then seems to have kinks, and `qn+branch` goes on.
    """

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
