"""The branch-aware line search: a step that fails on a new branch has found what was missing.

If a trial point inside the ball is refused and lies on a branch that the bundle lacks, no shorter
step is tried. The direction ignored that branch, so the search ends in a null step, and the next
direction knows it. A refusal on a known branch is due to curvature, and a shorter step cures it.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from branchinfo.arrays import Array, as_vector
from branchinfo.encoding.interface import Point
from branchinfo.hookspecs import hookimpl
from branchinfo.host import Line

if TYPE_CHECKING:
    from branchinfo.plugins.representatives import Representatives
    from branchinfo.run import Run


class BranchAwareLineSearch:
    """A plugin for any host that searches a line, and a mixin for any solver class.

    It has no state and no constructor, so it mixes in freely. It asks for no gradient.
    """

    @hookimpl
    def search_line(self, run: Run, line: Line) -> Point:
        """Search the host's line."""
        return search(run.evaluate, line)

    def branch_step(
        self, branches: Representatives, x: Any, direction: Any, radius: float
    ) -> float:
        """A step size t for `x + t * direction`, or 0.0 if the bundle must be collected again.

        `direction` is minus the shortest combination of `branches.gradients(x, radius)`.
        """
        centre = branches.point_at(x)
        direction = as_vector(direction, "direction", centre.x.size)
        length = float(np.linalg.norm(direction))
        if length == 0:
            return 0.0
        line = Line(
            centre, direction / length, length, 0.99 * radius, radius=radius, codes=branches
        )
        return float(np.linalg.norm(search(branches.evaluate, line).x - centre.x)) / length


def search(evaluate: Callable[[Array], Point], line: Line) -> Point:
    """Shorten the step until it is accepted or meets a new branch; lengthen a first success."""
    step, trial = line.first, evaluate(line.at(line.first))
    if line.accepts(step, trial.value):
        return _lengthen(evaluate, line, trial)
    shortest = None
    while not _is_news(line, step, trial):
        step *= line.backtrack
        if step <= (shortest := shortest or line.shortest):
            break
        trial = evaluate(line.at(step))
        if line.accepts(step, trial.value):
            return trial
    return line.centre


def _is_news(line: Line, step: float, trial: Point) -> bool:
    if line.codes is None or step >= line.radius or trial.value == math.inf:
        return False
    return trial.code not in line.codes


def _lengthen(evaluate: Callable[[Array], Point], line: Line, best: Point) -> Point:
    step = line.first
    for _ in range(64):
        step /= line.backtrack
        if step > line.longest or (trial := evaluate(line.at(step))).value >= best.value:
            break
        best = trial
    return best
