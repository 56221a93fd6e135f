"""When a stage runs: each condition is a function of what the stages before it came to."""

from branchinfo.encoding.graph_encoder import shows_operators
from branchinfo.plugins.working_set import WorkingSet
from branchinfo.plugins.working_set.choice import has_few_that_matter
from branchinfo.result import Status
from branchinfo.solving.stage import Situation

#: An answer whose certificate is this good has nothing to gain from a finish.
EXACT = 1e-9
#: Above this many variables, the dense bundle of `qn+branch` costs more than a stall is worth.
#: Under a penalty it needs many more iterations, so the limit for constraints is lower.
DENSE_LIMIT, CONSTRAINED_DENSE_LIMIT = 5000, 200
#: Without constraints, `branch-sqp` is faster than Ipopt above this many variables.
IPOPT_LIMIT = 150
#: Each step of a recurrence depends on all the kinks before it. Above this many, that takes
#: seconds.
LIFTING_LIMIT = 1000


def hides_operators(situation: Situation) -> bool:
    """The objective is a hand-written encoder, paths or a black box."""
    return not shows_operators(situation.program.encoder)


def unsolved_encoder(situation: Situation) -> bool:
    """The model shows no operators, and there is no verdict yet."""
    return situation.is_open and hides_operators(situation)


def calls_python_under_limits(situation: Situation) -> bool:
    """The model has constraints or bounds, and calls Python code whose kinks are not seen.

    That code is a black box, or *paths*: a function whose branches are known only as the outcomes
    of the comparisons in each run. SQP is tried on it first, since `qn+branch` needs a penalty,
    which has a kink for each limit even if the function has none. `qn+branch` must be able to take
    over.
    """
    program = situation.program
    can_go_on = hides_operators(situation) or program.x0.size <= CONSTRAINED_DENSE_LIMIT
    return bool(program.oracles) and program.is_constrained and can_go_on and situation.is_open


def allows_newton(situation: Situation) -> bool:
    """There is no verdict yet on a graph, whose second derivatives may be used.

    Newton's steps would zigzag where sorted entries change places.
    """
    sorts = situation.program.graph.has_sorts
    return situation.second_derivatives and not sorts and unsolved_graph(situation)


def suits_a_working_set(situation: Situation) -> bool:
    """There is no verdict yet, and few of many kinks or of many variables will matter."""
    is_allowed = situation.second_derivatives and situation.is_open
    return is_allowed and has_few_that_matter(situation.program)


def is_too_long_to_lift(situation: Situation) -> bool:
    """There is no verdict on a recurrence whose Jacobian would have millions of entries."""
    recurrence = situation.program.graph.compiled.recurrence
    is_long = recurrence is not None and recurrence.operators.count > LIFTING_LIMIT
    return is_long and unsolved_graph(situation)


def suits_the_barrier(situation: Situation) -> bool:
    """Newton's method may be used, and no working set has come near an answer."""
    stage, result = situation.stage, situation.result
    is_near = (
        stage and result and isinstance(stage.host, WorkingSet) and result.status != Status.FAILED
    )
    return not is_near and allows_newton(situation)


def is_warm(situation: Situation) -> bool:
    """The start comes with multipliers, and Newton's method may be used."""
    return situation.program.multipliers is not None and allows_newton(situation)


def gave_up(situation: Situation) -> bool:
    """The last stage made too little progress, on a model that has constraints or is small."""
    last, program = situation.result, situation.program
    suits_ipopt = program.lbg.size > 0 or program.x0.size <= IPOPT_LIMIT
    has_failed = last is not None and last.status == Status.FAILED
    return has_failed and suits_ipopt and allows_newton(situation)


def unsolved_graph(situation: Situation) -> bool:
    """The model is a graph, and there is no verdict yet."""
    return situation.is_open and not (
        hides_operators(situation) or calls_python_under_limits(situation)
    )


def needs_finish(situation: Situation) -> bool:
    """Whether `branch-sqp` should go on from the answer of another method, on a graph.

    It should if there is no verdict, a claim of infeasibility, or a success that is not certified
    to `EXACT`. A stage that already went on from the certificate's descents needs no finish.
    """
    stage, result = situation.stage, situation.result
    if stage is None or result is None or stage.goes_on or hides_operators(situation):
        return False
    is_rough = result.success and not (stage.is_certified and result.stationarity <= EXACT)
    return is_rough or result.status == Status.INFEASIBLE or situation.is_open


def stalled_and_small(situation: Situation) -> bool:
    """There is no verdict, the model is small, and the last stage was not `qn+branch` itself."""
    program, stage = situation.program, situation.stage
    limit = CONSTRAINED_DENSE_LIMIT if program.lbg.size else DENSE_LIMIT
    was_tried = stage is not None and stage.always_certified
    return situation.is_open and program.x0.size <= limit and not was_tried
