"""The study's own account of a run: an encoder that counts and times whatever is asked of it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from time import perf_counter
from typing import Any

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.smooth import Functions
from branchinfo.encoding.interface import Code, Encoder, Point
from branchinfo.frontends.program import Program
from branchinfo.study.record import FEASIBLE, Series

_VALUES = ("branch_value", "is_defined", "evaluate_branch", "rows_at")
_DERIVATIVES = (
    "gradient",
    "branch_gradient",
    "linearise",
    "hessian",
    "hessian_times",
    "first_order",
    "second_order",
)

#: A thinned series keeps this many evenly spaced rows.
_EVEN_ROWS = 100


@Encoder.register
class Meter:
    """Stands in for a program's encoder. Calls that the encoder makes on itself count once."""

    def __init__(self, program: Program) -> None:
        self._program, self._encoder = program, program.encoder
        self._constrained = program.is_constrained
        self.nfev = self.njev = 0
        self.evaluation_seconds = 0.0
        #: The best feasible point so far, and (value, seconds, nfev, njev) for each such point.
        self.best: Point | None = None
        self._trail: list[tuple[float, float, int, int]] = []
        for name in (*_VALUES, *_DERIVATIVES):
            if hasattr(self._encoder, name):
                setattr(self, name, self._metered(getattr(self._encoder, name), name in _VALUES))
        self._evaluate = self._metered(self._encoder.evaluate, is_value=True)
        self._began = perf_counter()

    def __getattr__(self, name: str) -> Any:
        return getattr(self._encoder, name)

    @property
    def seconds(self) -> float:
        """The time since the run began."""
        return perf_counter() - self._began

    def evaluate(self, x: Any) -> Point:
        """Evaluate, and note the point if it is the best so far."""
        point = self._evaluate(x)
        if (not self._trail or point.value < self._trail[-1][0]) and self._counts(point):
            self.best = point
            self._trail.append((point.value, self.seconds, self.nfev, self.njev))
        return point

    def branch_values(self, codes: Sequence[Code], point: Point) -> Array:
        """Each branch counts as a value."""
        self.nfev += len(codes) - 1
        return self._metered(self._encoder.branch_values, is_value=True)(codes, point)

    def smooth_functions(self, free_outputs: bool) -> Functions:
        """The functions that a smooth host calls, metered like the rest."""
        functions = self._encoder.smooth_functions(free_outputs)  # type: ignore[attr-defined]
        jacobian, hessian = (
            matrix and replace(matrix, entries=self._metered(matrix.entries, is_value=False))
            for matrix in (functions.jacobian, functions.hessian)
        )
        values = self._metered(functions.values, is_value=True)
        return Functions(
            values, self._metered(functions.gradient, is_value=False), jacobian, hessian
        )

    def end_at(self, answer: Point, seconds: float) -> None:
        """End the trail at the answer's value: a better point left behind earns nothing."""
        if self._counts(answer):
            worse = [row for row in self._trail if row[0] > answer.value]
            rest = [*self._trail[len(worse) :], (answer.value, seconds, self.nfev, self.njev)]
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
            "nfev": [row[2] for row in kept],
            "njev": [row[3] for row in kept],
        }

    def _counts(self, point: Point) -> bool:
        return math.isfinite(point.value) and (
            not self._constrained or self._program.maxcv(point) <= FEASIBLE
        )

    def _metered(self, function: Callable[..., Any], is_value: bool) -> Callable[..., Any]:
        def call(*arguments: Any, **keywords: Any) -> Any:
            if is_value:
                self.nfev += 1
            else:
                self.njev += 1
            began = perf_counter()
            answer = function(*arguments, **keywords)
            self.evaluation_seconds += perf_counter() - began
            return answer

        return call


def evenly(count: int, limit: int) -> list[int]:
    """At most `limit` evenly spaced indices below `count`, the first and last among them."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int).tolist()
