"""The study's own account of a run: an encoder that counts and times whatever is asked of it."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from time import perf_counter, process_time
from typing import Any, cast

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Code, Encoder, Point
from branchinfo.base.ledger import OutOfEvaluations
from branchinfo.frontends.program import Program
from branchinfo.study.record import FEASIBLE, Series

#: The encoder's methods, and the count that a call of each adds to.
_COUNTED = {
    **dict.fromkeys(("branch_value", "is_defined", "evaluate_branch", "rows_at"), "nfev"),
    **dict.fromkeys(("gradient", "branch_gradient", "pull_back", "push_forward"), "ngrad"),
    **dict.fromkeys(("smoothed",), "nfev"),
    **dict.fromkeys(("smoothed_gradient",), "ngrad"),
    **dict.fromkeys(("linearise", "first_order"), "njac"),
    **dict.fromkeys(("hessian", "hessian_times", "second_order"), "nhess"),
}

#: A thinned series keeps this many evenly spaced rows.
_EVEN_ROWS = 100

Clocks = tuple[float, float]


@Encoder.register
class _Metered:
    """Stands in for an encoder. Calls that the encoder makes on itself count once."""

    def __init__(self, encoder: Encoder, meter: Meter) -> None:
        self._encoder, self._meter = encoder, meter
        for name, count in _COUNTED.items():
            if hasattr(encoder, name):
                setattr(self, name, meter.metered(getattr(encoder, name), count))
        self._evaluate = meter.metered(encoder.evaluate, "nfev")

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._encoder, name)
        return _Metered(member, self._meter) if name == "swept" else member

    def evaluate(self, x: Any) -> Point:
        self._meter.note(point := self._evaluate(x))
        return point

    def branch_values(self, codes: Sequence[Code], point: Point) -> Array:
        return self._meter.metered(self._encoder.branch_values, "nfev", len(codes))(codes, point)


class Meter:
    """The counts and the clocks of a run, and the `encoder` that feeds them."""

    def __init__(self, program: Program, budget: float = math.inf) -> None:
        self._program, self._budget = program, budget
        self._constrained = program.is_constrained
        self.counts = dict.fromkeys(("nfev", "njev", "ngrad", "njac", "nhess"), 0)
        self.evaluation_seconds = 0.0
        #: The best feasible point so far, and the value, clocks and counts for each such point.
        self.best: Point | None = None
        self._trail: list[tuple[float, ...]] = []
        self.encoder = cast(Encoder, _Metered(program.encoder, self))
        self._began = _now()
        self._paused_at: Clocks | None = None

    @property
    def clocks(self) -> Clocks:
        """The wall time and the processor time that have been charged."""
        return _difference(self._paused_at or _now(), self._began)

    def pause(self) -> None:
        """Charge neither time nor calls, as the work is not the method's."""
        self._paused_at = _now()

    @contextmanager
    def running(self) -> Iterator[None]:
        """Charge them meanwhile, after a pause."""
        self._began, self._paused_at = _difference(_now(), self.clocks), None
        try:
            yield
        finally:
            self.pause()

    def note(self, point: Point) -> None:
        """Add a point to the trail if it is the best so far."""
        if (not self._trail or point.value < self._trail[-1][0]) and self._is_valid(point):
            self.best = point
            self._trail.append((point.value, *self.clocks, *self.counts.values()))

    def end_at(self, answer: Point, clocks: Clocks) -> None:
        """End the trail at the answer's value: a better point left behind earns nothing."""
        if self._is_valid(answer):
            worse = [row for row in self._trail if row[0] > answer.value]
            rest = [*self._trail[len(worse) :], (answer.value, *clocks, *self.counts.values())]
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
            "cpu_seconds": [round(row[2], 6) for row in kept],
            **{name: [row[i] for row in kept] for i, name in enumerate(self.counts, 3)},
        }

    def _is_valid(self, point: Point) -> bool:
        return math.isfinite(point.value) and (
            not self._constrained or self._program.maxcv(point) <= FEASIBLE
        )

    def _differenced(self) -> int:
        """The values that the model's black boxes have taken for their differences so far."""
        return sum(oracle.differenced for oracle in self._program.oracles)

    def metered(
        self, function: Callable[..., Any], count: str, worth: int = 1
    ) -> Callable[..., Any]:
        """Return a function whose calls are timed, and each add `worth` to a count."""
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


def _now() -> Clocks:
    return perf_counter(), process_time()


def _difference(later: Clocks, earlier: Clocks) -> Clocks:
    return later[0] - earlier[0], later[1] - earlier[1]


def evenly(count: int, limit: int) -> list[int]:
    """At most `limit` evenly spaced indices below `count`, the first and last among them."""
    return np.linspace(0, count - 1, min(count, limit)).round().astype(int).tolist()
