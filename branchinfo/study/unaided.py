"""A user's solver as it is, with no branch information: the baseline for its augmented form."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from branchinfo.arrays import Array, as_vector
from branchinfo.encoding.interface import Point
from branchinfo.host import Host, Outcome
from branchinfo.result import Status
from branchinfo.run import Run

RETURNED = "The solver returned. Its answer was not tested for stationarity."


@dataclass(frozen=True)
class Unaided(Host):
    """Calls `function(fun, x0)`, where `fun(x)` gives the value and a gradient."""

    function: Callable[..., Any] = field(metadata={"option": False})

    def solve(self, run: Run, start: Point) -> Outcome:
        def fun(x: Any) -> tuple[float, Array]:
            point = run.evaluate(np.array(x, dtype=float).ravel())
            return point.value, run.gradient(point).copy()

        answer = self.function(fun, start.x.copy())
        x = as_vector(getattr(answer, "x", answer), "The solver's answer", run.n)
        return Outcome(Status.STALLED, run.evaluate(x), message=RETURNED)
