"""The trail of a solve: for each iteration, what `disp=2` prints and `nlpsol`'s `stats` keep."""

import math
from typing import NamedTuple, TextIO

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger
from branchinfo.encoding.graph_encoder import shows_operators
from branchinfo.frontends.program import Program
from branchinfo.solving.active_kinks import tied_arms

_HEADING = f"{'iter':>5}  {'stage':<20} {'value':>16} {'violation':>9} {'step':>9} {'ties':>6}"


class Footprint(NamedTuple):
    """One iterate. `step` is the greatest change in a variable that led to it."""

    stage: str
    fun: float
    maxcv: float
    step: float
    stationarity: float


class Trail:
    """A ledger's watcher. Row 0 is of the start. Each is printed too, if there is a `stream`."""

    def __init__(self, stream: TextIO | None = None) -> None:
        self.rows: list[Footprint] = []
        self.stream = stream
        self._x: Array = np.zeros(0)
        self._ledger: Ledger | None = None

    def __call__(self, ledger: Ledger, point: Point) -> None:
        if not ledger.history and ledger is self._ledger:
            return  # A stage has declined the model, and the next begins at the same start.
        program, self._ledger = ledger.program, ledger
        x, last = point.x, self._x
        step = float(np.abs(x - last).max()) if ledger.history and x.size == last.size else 0.0
        fun = -point.value if ledger.maximise else point.value
        maxcv = program.maxcv(point) if program.is_constrained else 0.0
        row = Footprint(ledger.stage, fun, maxcv, step, ledger.stationarity)
        self._x = x
        self.rows.append(row)
        if self.stream:
            if not ledger.history:
                print(_HEADING, file=self.stream)
            print(
                f"{len(ledger.history):5d}  {row.stage if ledger.history else 'start':<20} "
                f"{fun:16.9g} {maxcv:9.2e} {step:9.2e} {_ties(program, point):>6}",
                file=self.stream,
                flush=True,
            )


def _ties(program: Program, point: Point) -> int | str:
    """Return the number of kinks that a point lies on, if the operators are at hand."""
    is_lifted = program.graph.compiled.recurrence is None and shows_operators(program.encoder)
    return (
        len(tied_arms(program.graph, point.x)) if is_lifted and math.isfinite(point.value) else "-"
    )
