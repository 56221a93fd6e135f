"""The branch-aware line search: a refused step says which branch was in the way.

If that branch is inside the ball and the bundle lacks it, no shorter step is tried. The search
ends in a null step, and the next direction knows the branch. Otherwise the branch's value at the
centre tells where the line meets it, and the next trial aims just beyond that kink. A refusal on
the centre's own branch is due to curvature, which a parabola estimates. No gradient is needed.
"""

from __future__ import annotations

import math
from typing import Any, Protocol

import numpy as np

from branchinfo.base.arrays import Array, as_vector
from branchinfo.base.encoder import Code, Point
from branchinfo.hookspecs import hookimpl
from branchinfo.host import INSIDE, Line
from branchinfo.plugins.representatives import Representatives
from branchinfo.run import Run

#: The share of the decrease at a kink that is given up in order to land safely beyond it.
OVERSHOOT = 0.3
#: A parabola shortens a step to no less than this share. A kink, whose place is known better, does
#: so to a share in this range.
LEAST_SHARE, KINK_SHARES = 0.1, (0.01, 0.7)
#: A step that has been lengthened by this factor shows an unbounded objective.
LONGEST = 1e15


class Evaluator(Protocol):
    """What the search asks of a `Run`, or of anything else that evaluates the model."""

    def evaluate(self, x: Array) -> Point: ...

    def branch_value(self, code: Code, x: Array) -> float: ...


class BranchAwareLineSearch:
    """A plugin for any host that searches a line, and a mixin for any solver class.

    It has no state and no constructor, so it mixes in freely.

    Examples
    --------
    >>> import branchinfo as bi
    >>> solver = bi.augment("qn", plugins=[bi.BranchAwareLineSearch()], finish=False)
    >>> solver(lambda x: abs(x[0]) + abs(x[1]), [1.0, 2.0]).success
    True
    """

    @hookimpl
    def search_line(self, run: Run, line: Line) -> Point | None:
        """Search the host's line, unless the host knows the operators one by one."""
        return None if line.is_modelled else search(run, line)

    def branch_step(
        self, branches: Representatives, x: Any, direction: Any, radius: float
    ) -> float:
        """A step size t for `x + t * direction`, or 0.0 for a null step.

        `direction` is minus the shortest combination of `branches.gradients(x, radius)`.
        """
        centre = branches.point_at(x)
        direction = as_vector(direction, "direction", centre.x.size)
        rate = float(np.linalg.norm(direction))
        if rate == 0:
            return 0.0
        line = Line(centre, direction / rate, rate, INSIDE * radius, radius=radius, codes=branches)
        return float(np.linalg.norm(search(branches, line).x - centre.x)) / rate


def search(oracle: Evaluator, line: Line) -> Point:
    """Shorten the step until it is accepted or meets a new branch; lengthen a first success."""
    step = line.first
    trial = oracle.evaluate(line.at(line.first))
    if line.accepts(step, trial.value):
        return trial if line.geometric else _lengthen(oracle, line, trial)
    shortest = line.shortest
    while not _is_news(line, step, trial):
        step *= _allowed_share(oracle, line, step, trial)
        if step <= shortest:
            break
        trial = oracle.evaluate(line.at(step))
        if line.accepts(step, trial.value):
            return trial
    return line.centre


def _is_news(line: Line, step: float, trial: Point) -> bool:
    if line.codes is None or step >= line.radius or trial.value == math.inf:
        return False
    return trial.code not in line.codes


def _allowed_share(oracle: Evaluator, line: Line, step: float, trial: Point) -> float:
    """Return the share to try next. On a geometric line, that skips the powers beyond the kink.

    With a bundle of branches it skips none, as each trial may show the bundle a new branch.
    """
    if line.geometric and line.codes is not None:
        return line.backtrack
    share = _share(oracle, line, step, trial)
    if line.geometric:
        return line.backtrack ** max(1, math.floor(math.log(share, line.backtrack)))
    return share


def _share(oracle: Evaluator, line: Line, step: float, trial: Point) -> float:
    """The share of a refused step to try next."""
    if trial.value == math.inf:
        return line.backtrack
    centre = line.centre
    promised = line.rate * step
    rise = trial.value - centre.value
    if trial.code == centre.code:
        return max(LEAST_SHARE, promised / max(2 * (rise + promised), 2 * promised))
    gap = centre.value - oracle.branch_value(trial.code, centre.x)
    climb = gap + rise
    if not (0 < gap < math.inf and climb > 0):
        return line.backtrack
    kink = gap / (climb + promised)
    return min(max(kink * (1 + OVERSHOOT * promised / climb), KINK_SHARES[0]), KINK_SHARES[1])


def _lengthen(oracle: Evaluator, line: Line, best: Point) -> Point:
    """Double the step while it keeps half of the predicted decrease and the value falls."""
    step = line.first
    while line.centre.value - best.value > line.rate * step / 2 and step < LONGEST * line.first:
        step *= 2
        trial = oracle.evaluate(line.at(step))
        if trial.value >= best.value:
            break
        best = trial
    return best
