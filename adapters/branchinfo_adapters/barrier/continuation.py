"""Follow a homotopy: the barrier parameter and the widths fall together, level by level.

1. *Approach.* Each level is solved with a line search, and the next is a *cut* narrower. The cut
   deepens while levels are easy. A level that fails is tried again with a milder cut, and then from
   a centred point with a greater barrier parameter.
2. *Identify.* Once the widths are small, an operator that the duals press on its concave side
   cannot rest on its kink, so it follows its arm. The others stay smoothed, and may tie.
3. *Finish.* The last levels take deep cuts. If the line search stops at the many kinks that a step
   crosses, whole steps are taken, as in a semismooth Newton method. Failing that, the approach goes
   on.

If the path ends short of an answer, the next attempt has other widths. `levels` has the steps.
"""

from __future__ import annotations

from enum import IntEnum

import numpy as np

from branchinfo.base.encoder import Point
from branchinfo.host import Outcome
from branchinfo.result import Status
from branchinfo.run import Run
from branchinfo.subproblems.conic import ConicProgram, Homotopy
from branchinfo_adapters.barrier.levels import Level, Levels

#: The `blur` of each attempt. Wide smoothing can put a model's constraints out of reach.
BLURS = (1.0, 0.15, 0.02)
#: The mildest and the deepest cut. It is `DEEPER` after a level of at most `EASY` iterations, and
#: as much milder after one of more than `HARD`.
MILDEST, DEEPEST, DEEPER, EASY, HARD = 0.2, 0.01, 0.3, 2, 5
#: The most iterations on a level, and on one that has a way out.
ITERATIONS, LATE_ITERATIONS = 80, 20
#: A restart has this many times the barrier parameter, to get away from the bounds that jammed it.
BOOST = 10.0
#: The operators are identified at this `remaining`, and the cuts are then at least this deep.
IDENTIFIED, LATE_CUT = 1e-4, 0.02
#: Smoothing inside the graph has no shares, and Newton's method fails on it as it narrows. From
#: this `remaining`, the last level that was solved is left to a later stage.
ROUGH = 1e-2
#: So is any other from this `remaining`, where its violations are small beside the rows' terms.
NEARLY_DONE = 1e-6
#: A start is worth keeping if it is better than the answer by this share. It is then solved from
#: this `remaining`, at which a kink is a thousandth of its argument wide.
BETTER, NARROW = 1e-4, 1e-5


class _Way(IntEnum):
    """How a level is solved. Once the widths are small, these are tried in turn."""

    IDENTIFIED = 0
    WHOLE_STEPS = 1
    SMOOTHED = 2


class Continuation:
    """One solve, from the user's own `start`."""

    def __init__(
        self, run: Run, program: ConicProgram, homotopy: Homotopy, tol: float, start: Point
    ) -> None:
        self._run, self._program, self._homotopy, self._start = run, program, homotopy, start
        self._levels = Levels(run, program, homotopy, tol, start)

    def solve(self) -> Outcome:
        """Return the first attempt's answer, or that of the start's own basin if it is lower."""
        blurs = BLURS if self._homotopy.has_shares else BLURS[:1]
        attempts = (self._attempt(blur, 1.0) for blur in blurs)
        if (answer := next(filter(None, attempts), None)) is None:
            return Outcome(Status.FAILED, message="The barrier method made too little progress.")
        if self._has_lost_the_start(answer) and (kept := self._attempt(1.0, NARROW)):
            answer = min(answer, kept, key=lambda level: level.point.value)
        hint = self._program.hint(answer.newton.iterate.duals)
        return Outcome(Status.STALLED, answer.point, hint=hint)

    def _attempt(self, blur: float, remaining: float) -> Level | None:
        """Return the last level of the path from the start, or None if that ends too early."""
        levels, homotopy = self._levels, self._homotopy
        homotopy.blur, levels.boost = blur, 1.0
        homotopy.identify(None)
        level = levels.solve(levels.centred(self._start, remaining), ITERATIONS)
        solved: Level | None = None
        cut, way, late_way = MILDEST, _Way.SMOOTHED, _Way.IDENTIFIED
        while True:
            if level.is_solved:
                if levels.is_last(level):
                    return level
                solved, cut = level, _next_cut(cut, level.iterations)
                way = late_way if level.remaining <= IDENTIFIED else _Way.SMOOTHED
                cut = cut if way == _Way.SMOOTHED else min(cut, LATE_CUT)
            elif solved and self._is_rough(solved):
                return solved
            elif solved and way != _Way.SMOOTHED:
                way = late_way = _Way(way + 1)
                cut = MILDEST if way == _Way.SMOOTHED else cut
            elif solved and cut < MILDEST:
                cut = MILDEST
            elif solved and solved.remaining <= NEARLY_DONE:
                return solved
            elif levels.boost == 1:
                levels.boost = BOOST
                level = levels.solve(levels.centred(level.point, level.remaining), ITERATIONS)
                continue
            else:
                return None
            level = self._next(solved, cut, way)

    def _next(self, solved: Level, cut: float, way: _Way) -> Level:
        """Try the level that is a cut narrower than one that was solved."""
        is_smoothed = way == _Way.SMOOTHED
        self._homotopy.identify(None if is_smoothed else solved.newton.iterate.duals)
        has_way_out = not is_smoothed or self._is_rough(solved) or solved.remaining <= NEARLY_DONE
        most = LATE_ITERATIONS if has_way_out else ITERATIONS
        return self._levels.solve(self._levels.narrowed(solved, cut), most, way != _Way.WHOLE_STEPS)

    def _is_rough(self, solved: Level) -> bool:
        return not self._homotopy.has_shares and solved.remaining <= ROUGH

    def _has_lost_the_start(self, answer: Level) -> bool:
        """Tell whether the start is lower than an answer, even if its violations are priced."""
        prices = self._program.multipliers(answer.newton.iterate.duals)["lam_g"]
        merit = self._start.value + np.abs(prices) @ self._run.program.violations(self._start)
        return bool(merit < answer.point.value - BETTER * abs(answer.point.value))


def _next_cut(cut: float, iterations: int) -> float:
    if iterations <= EASY:
        return max(cut * DEEPER, DEEPEST)
    return min(cut / DEEPER, MILDEST) if iterations > HARD else cut
