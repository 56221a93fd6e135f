"""The study's own account of a run: an encoder that counts and times whatever is asked of it."""

import math
from collections.abc import Callable, Sequence
from time import perf_counter
from typing import Any

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Code, Encoder, Point
from branchinfo.base.ledger import OutOfEvaluations
from branchinfo.frontends.program import Program
from branchinfo.study.record import FEASIBLE, Series

#: The encoder's methods, and the count that a call of each adds to.
_COUNTED = {
    **dict.fromkeys(("branch_value", "is_defined", "evaluate_branch", "rows_at"), "nfev"),
    **dict.fromkeys(("gradient", "branch_gradient"), "ngrad"),
    **dict.fromkeys(("linearise", "first_order"), "njac"),
    **dict.fromkeys(("hessian", "hessian_times", "second_order"), "nhess"),
}

#: A thinned series keeps this many evenly spaced rows.
_EVEN_ROWS = 100


@Encoder.register
class Meter:
    """Stands in for a program's encoder. Calls that the encoder makes on itself count once."""

    def __init__(self, program: Program, budget: float = math.inf) -> None:
        self._program, self._encoder, self._budget = program, program.encoder, budget
        self._constrained = program.is_constrained
        self.counts = dict.fromkeys(("nfev", "njev", "ngrad", "njac", "nhess"), 0)
        self.evaluation_seconds = 0.0
        #: The best feasible point so far, and the value, seconds and counts for each such point.
        self.best: Point | None = None
        self._trail: list[tuple[float, ...]] = []
        for name, count in _COUNTED.items():
            if hasattr(self._encoder, name):
                setattr(self, name, self._metered(getattr(self._encoder, name), count))
        self._evaluate = self._metered(self._encoder.evaluate, "nfev")
        self._began = perf_counter()
        self._paused_at: float | None = None

    def __getattr__(self, name: str) -> Any:
        return getattr(self._encoder, name)

    @property
    def seconds(self) -> float:
        """The time that has been charged."""
        return (self._paused_at or perf_counter()) - self._began

    def pause(self) -> None:
        """Charge neither time nor calls, as the work is not the method's."""
        self._paused_at = perf_counter()

    def resume(self) -> None:
        """Charge them again."""
        self._began = perf_counter() - self.seconds
        self._paused_at = None

    def evaluate(self, x: Any) -> Point:
        """Evaluate, and note the point if it is the best so far."""
        point = self._evaluate(x)
        if (not self._trail or point.value < self._trail[-1][0]) and self._is_valid(point):
            self.best = point
            self._trail.append((point.value, self.seconds, *self.counts.values()))
        return point

    def branch_values(self, codes: Sequence[Code], point: Point) -> Array:
        """Each branch counts as a value."""
        return self._metered(self._encoder.branch_values, "nfev", len(codes))(codes, point)

    def end_at(self, answer: Point, seconds: float) -> None:
        """End the trail at the answer's value: a better point left behind earns nothing."""
        if self._is_valid(answer):
            worse = [row for row in self._trail if row[0] > answer.value]
            rest = [*self._trail[len(worse) :], (answer.value, seconds, *self.counts.values())]
            self._trail = [*worse, (answer.value, *rest[0][1:])]

    def progress(self, optimum: float | None) -> Series:
        """The best value against the work done, in the user's sense of the objective.

        Thinning keeps the first point in each eighth of a decade of the gap, so the cost of
        reaching any accuracy survives it.
        """
        if not self._trail:
            return {}
        sign = -1.0 if self._program.maximise else 1.0
        values = np.array([row[0] for row in self._trail])
        floor = values[-1] if optimum is None else min(sign * optimum, values[-1])
        gaps = np.maximum((values - floor) / max(1.0, abs(floor)), 1e-16)
        firsts = np.unique(np.ceil(8 * np.log10(gaps)), return_index=True)[1]
        kept = [self._trail[i] for i in np.union1d(firsts, evenly(values.size, _EVEN_ROWS))]
        return {
            "fun": [sign * float(row[0]) for row in kept],
            "seconds": [round(row[1], 6) for row in kept],
            **{name: [row[i] for row in kept] for i, name in enumerate(self.counts, 2)},
        }

    def _is_valid(self, point: Point) -> bool:
        return math.isfinite(point.value) and (
            not self._constrained or self._program.maxcv(point) <= FEASIBLE
        )

    def _differenced(self) -> int:
        """The values that the model's black boxes have taken for their differences so far."""
        return sum(oracle.differenced for oracle in self._program.oracles)

    def _metered(
        self, function: Callable[..., Any], count: str, worth: int = 1
    ) -> Callable[..., Any]:
        counts = self.counts

        def call(*arguments: Any, **keywords: Any) -> Any:
            if self._paused_at is not None:
                return function(*arguments, **keywords)
            if counts["nfev"] + counts["njev"] + worth > self._budget:
                raise OutOfEvaluations
            counts[count] += worth
            counts["njev"] += count != "nfev"
            began, differenced = perf_counter(), self._differenced()
            answer = function(*arguments, **keywords)
            counts["nfev"] += self._differenced() - differenced
            self.evaluation_seconds += perf_counter() - began
            return answer

        return call


def evenly(count: int, limit: int) -> list[int]:
    """At most `limit` evenly spaced indices below `count`, the first and last among them."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int).tolist()
