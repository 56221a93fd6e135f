"""When a stage runs: each condition is a function of what the stages before it came to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from branchinfo.encoding.graph_encoder import shows_operators
from branchinfo.result import Status

if TYPE_CHECKING:
    from branchinfo.frontends.program import Program
    from branchinfo.solving.stage import Ending, Stage

#: An answer whose certificate is this good has nothing to gain from a finish.
EXACT = 1e-9
#: Above this many variables, the dense bundle of `qn+branch` costs more than a stall is worth.
#: Under a penalty it needs many more iterations, so the limit for constraints is lower.
DENSE_LIMIT, CONSTRAINED_DENSE_LIMIT = 5000, 200
#: Without constraints, `branch-sqp` is faster than Ipopt above this many variables.
IPOPT_LIMIT = 150

_UNFINISHED = (Status.STALLED, Status.FAILED)
_LIMITS = (Status.ITERATION_LIMIT, Status.TIME_LIMIT, Status.INTERRUPTED)


@dataclass
class Situation:
    """The program, and the `stage` that ran last with its `ending`."""

    program: Program
    #: False if the user wants none to be evaluated.
    second_derivatives: bool
    stage: Stage | None = None
    ending: Ending | None = None

    @property
    def is_open(self) -> bool:
        """Whether there is neither a verdict nor a reason to stop."""
        if self.stage is None or self.ending is None:
            return True
        status = self.ending.result.status
        if self.stage.is_tentative:
            return status != Status.CONVERGED and status not in _LIMITS
        return status in _UNFINISHED


def always(situation: Situation) -> bool:
    """The first stage of a method."""
    return True


def hides_operators(situation: Situation) -> bool:
    """The objective is a hand-written encoder, paths or a black box."""
    return not shows_operators(situation.program.encoder)


def unsolved_encoder(situation: Situation) -> bool:
    """The model shows no operators, and there is no verdict yet."""
    return situation.is_open and hides_operators(situation)


def is_limited_call(situation: Situation) -> bool:
    """The model has constraints or bounds, and calls Python code whose kinks are not seen.

    That code is a black box, or *paths*: a function whose branches are known only as the outcomes
    of the comparisons in each run. SQP is tried on it first, since `qn+branch` needs a penalty,
    which has a kink for each limit even if the function has none. `qn+branch` must be able to take
    over.
    """
    program = situation.program
    can_go_on = hides_operators(situation) or program.x0.size <= CONSTRAINED_DENSE_LIMIT
    return bool(program.oracles) and program.is_constrained and can_go_on


def allows_newton(situation: Situation) -> bool:
    """There is no verdict yet on a graph, whose second derivatives may be used.

    Newton's steps would zigzag where sorted entries change places.
    """
    sorts = bool(situation.program.graph.compiled.lifted.lifter.orders)
    return situation.second_derivatives and not sorts and unsolved_graph(situation)


def is_warm(situation: Situation) -> bool:
    """The start comes with multipliers, and Newton's method may be used."""
    return situation.program.multipliers is not None and allows_newton(situation)


def gave_up(situation: Situation) -> bool:
    """The last stage made too little progress, on a model that has constraints or is small."""
    ending, program = situation.ending, situation.program
    suits_ipopt = program.lbg.size > 0 or program.x0.size <= IPOPT_LIMIT
    return suits_ipopt and ending is not None and ending.result.status == Status.FAILED


def unsolved_graph(situation: Situation) -> bool:
    """The model is a graph, and there is no verdict yet."""
    return situation.is_open and not (hides_operators(situation) or is_limited_call(situation))


def needs_finish(situation: Situation) -> bool:
    """Whether `branch-sqp` should go on from the answer of another method, on a graph.

    It should if there is no verdict, a claim of infeasibility, or a success that is not certified
    to `EXACT`. A stage that already went on from the certificate's descents needs no finish.
    """
    stage, ending = situation.stage, situation.ending
    if stage is None or ending is None or stage.goes_on or hides_operators(situation):
        return False
    result = ending.result
    is_rough = result.success and not (stage.is_certified and result.stationarity <= EXACT)
    return is_rough or result.status == Status.INFEASIBLE or situation.is_open


def stalled_and_small(situation: Situation) -> bool:
    """There is no verdict, the model is small, and gradients alone have not been tried."""
    program, stage = situation.program, situation.stage
    limit = CONSTRAINED_DENSE_LIMIT if program.lbg.size else DENSE_LIMIT
    was_tried = stage is not None and stage.always_certified
    return situation.is_open and program.x0.size <= limit and not was_tried
