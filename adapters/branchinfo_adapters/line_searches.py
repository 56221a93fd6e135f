"""The line searches of the plain hosts. Each returns the line's centre if it fails."""

from __future__ import annotations

import math
from collections.abc import Callable

from branchinfo.base.arrays import is_usable
from branchinfo.base.encoder import Point
from branchinfo.host import Line
from branchinfo.run import Run

#: The most trials, which is enough to double or to bisect through all the digits.
TRIALS = 64
#: A bracket has closed at this relative width.
CLOSED = 1e-6
#: Interpolation shortens a step to a share in this range, as is usual (Dennis and Schnabel).
LEAST_SHARE, MOST_SHARE = 0.1, 0.5


def search_along(run: Run, line: Line, own_search: Callable[[Run, Line], Point]) -> Point:
    """The next iterate: a plugin's own step, a plugin's search, or else the host's search."""
    return (
        run.hook.compute_step(run=run, line=line)
        or run.hook.search_line(run=run, line=line)
        or own_search(run, line)
    )


def interpolated(ratio: float) -> float:
    """The share of a refused step at which a parabola is least, given its ratio of reductions."""
    return min(max(1 / (2 * (1 - ratio)), LEAST_SHARE), MOST_SHARE)


def armijo(run: Run, line: Line) -> Point:
    """Shorten the step until it achieves its share of the predicted decrease."""
    step, shortest = line.first, line.shortest
    while step > shortest:
        trial = run.evaluate(line.at(step))
        if line.accepts(step, trial.value):
            return trial
        step *= line.backtrack
    return line.centre


def weak_wolfe(run: Run, line: Line, curvature: float) -> Point:
    """Double and bisect until the slope has also risen (Lewis and Overton, 2013).

    If the bracket closes first, the longest step with enough decrease is taken.
    """
    low = 0.0
    high = math.inf
    step, shortest = line.first, line.shortest
    best = line.centre
    for _ in range(TRIALS):
        trial = run.evaluate(line.at(step))
        if line.accepts(step, trial.value) and is_usable(gradient := run.gradient(trial)):
            if gradient @ line.direction >= -curvature * line.rate:
                return trial
            low, best = step, trial
        else:
            high = step
        if high - low <= max(shortest, CLOSED * low):
            break
        step = 2 * low if high == math.inf else (low + high) / 2
    return best
