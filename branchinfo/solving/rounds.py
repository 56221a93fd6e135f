"""Run an unchanged solver in rounds on the smoothed model, so that it reaches a kink by itself.

After each round, every operator's shares become those that the round's best point suggests. That is
the method of multipliers on the arms (Bertsekas, 1977), so the widths need not reach zero. Each
width is the change in its operator's rows over a relative distance in x, the *blur*. The blur
narrows once the smoothing's error outweighs what a round gains.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from contextlib import suppress
from typing import Any

import numpy as np
from scipy.special import expit

from branchinfo.base.arrays import Array, usual_units
from branchinfo.base.encoder import Point
from branchinfo.base.errors import ModelError
from branchinfo.encoding.graph_encoder import GraphEncoder, shows_operators
from branchinfo.encoding.penalised import PenalisedEncoder
from branchinfo.run import Run
from branchinfo.solving.oracle import Oracle

#: The first blur, its least value, and the factor that narrows it.
FIRST_BLUR, LEAST_BLUR, NARROWING = 0.1, 1e-12, 0.3
#: The first round has this many calls, and one more for each variable. While the blur stays, each
#: round is `LONGER`, up to `LONGEST` times the first, since a restart costs the solver its memory.
CALLS, LONGER, LONGEST = 25, 1.5, 20
#: It ends after `PATIENCE` rounds in a row whose gain and error are below this share of `tol`,
#: or after `ROUNDS`.
SETTLED, PATIENCE, ROUNDS = 1e-4, 5, 60
#: Every arm keeps this fraction of an even share, so that it can come back.
LEAST_SHARE = 1e-3
#: The changes in the rows are measured at this many points, at this relative distance.
PROBES, PROBE = 2, 1e-4


class _RoundOver(BaseException):
    """Ends a round from inside the solver. It passes an `except Exception`."""


def solve_in_rounds(
    run: Run, oracle: SmoothedOracle, solve: Callable[[Array], Array], tol: float
) -> None:
    """Call `solve` again and again, each time from the last round's best point."""
    x, blur, unit, idle = run.centre.x, FIRST_BLUR, 0.0, 0
    calls: float = CALLS + run.n
    for _ in range(ROUNDS):
        before, is_solved = oracle.begin(x, blur, calls, unit), False
        with suppress(_RoundOver):
            oracle.value(solve(x.copy()))
            is_solved = True
        after, point = oracle.end()
        x, gain, error = point.x, before - after, abs(point.value - after)
        unit = max(gain, error) or unit
        if is_solved or error >= gain:
            blur *= NARROWING
        else:
            calls = min(LONGER * calls, LONGEST * (CALLS + run.n))
        idle = idle + 1 if max(gain, error) <= SETTLED * tol * abs(point.value) else 0
        if idle >= PATIENCE or blur < LEAST_BLUR:
            return


class _Term:
    """A graph with its widths and shares, and its `weight` in the function."""

    def __init__(self, run: Run, graph: GraphEncoder, weight: float) -> None:
        self.run, self.graph, self.weight = run, graph, weight
        self._shares = 1 / graph.operators.width[graph.operators.owner]
        self._widths = np.ones(graph.operators.count)

    def resize(self, x: Array, probes: Array, blur: float) -> None:
        """Set the widths from the rows at x and at points beside it."""
        operators = self.graph.operators
        points = (self.run.measure(self.graph.evaluate, z) for z in (x, *probes))
        own, *others = (point.rows[: operators.row_count] for point in points)
        changes = np.nan_to_num(np.abs(others - own), posinf=0.0).mean(axis=0) / PROBE
        sizes = np.bincount(operators.owner, changes, operators.count) / operators.width
        self._widths = blur * np.where(sizes > 0, sizes, sizes.max(initial=0.0) or 1.0)

    def value(self, x: Array) -> Array:
        return self.run.measure(self.graph.smoothed, x, self._widths, self._shares)

    def gradient(self, x: Array) -> Array:
        return self.run.differentiate(self.graph.smoothed_gradient, x, self._widths, self._shares)

    def share_as_at(self, x: Array) -> None:
        """Take the shares that x suggests."""
        operators = self.graph.operators
        shares = np.fmax(self.value(x)[1:], LEAST_SHARE / operators.width[operators.owner])
        self._shares = shares / np.bincount(operators.owner, shares)[operators.owner]


class SmoothedOracle(Oracle):
    """The `fun` of the rounds. Each call also evaluates the true model, for the best point."""

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        encoder, self._penalty = run.encoder, None
        self._bounds = run.program.lbx, run.program.ubx
        graphs: list[tuple[Any, float]] = [(encoder, 1.0)]
        if isinstance(encoder, PenalisedEncoder):
            self._penalty, self._bounds = encoder, (encoder.lower, encoder.upper)
            graphs = [(encoder.objective, 1.0), (encoder.violation, encoder.weight)]
        if not shows_operators(graphs[0][0]):
            raise ModelError(
                "smoothing needs a model's operators, which paths, a black box and a hand-written "
                "encoder do not show."
            )
        self._terms = [_Term(run, *each) for each in graphs]

    def begin(self, x: Array, blur: float, calls: float, unit: float) -> float:
        """Begin a round of so many calls, and return its smoothed value at x.

        With a `unit`, the solver sees the change from that value in this unit. Its own stopping
        test then measures against what is left to gain.
        """
        run, inside = self._run, self._inside(x)
        moves = PROBE * usual_units(x) * run.rng.normal(size=(PROBES, run.n))
        for term in self._terms:
            term.resize(inside, self._inside(inside + moves), blur)
        spans = self._bounds[1] - self._bounds[0]
        self._margins = blur * np.minimum(usual_units(x), np.where(spans, spans, 1.0))
        self._calls_left, self._least = calls, (math.inf, x)
        self._offset, self._unit = 0.0, 1.0
        before = self.value(x)
        if unit:
            self._offset, self._unit = before, unit
        return before

    def end(self) -> tuple[float, Point]:
        """Update the shares. Return the round's least smoothed value, and the true point there."""
        value, x = self._least
        for term in self._terms:
            term.share_as_at(self._inside(x))
        return value, self.evaluate(x)

    def __call__(self, x: Any) -> tuple[float, Array]:
        return self.watched(self._smoothed, x, True)

    def value(self, x: Any) -> float:
        return self.watched(self._smoothed, x, False)[0]

    def _smoothed(self, x: Any, has_gradient: bool) -> tuple[float, Array]:
        self._calls_left -= 1
        if self._calls_left < 0:
            raise _RoundOver
        point, gradient = self.evaluate(x), np.zeros(self._run.n)
        if not math.isfinite(point.value):
            return point.value, gradient
        inside, value = self._inside(point.x), 0.0
        if self._penalty is not None:  # Its clip to the bounds has kinks too.
            gaps = np.array([self._bounds[0] - point.x, point.x - self._bounds[1]]) / self._margins
            (below, above), slopes = self._margins * np.logaddexp(0, gaps), expit(gaps)
            inside = self._inside(point.x + below - above)
        for term in self._terms:
            found = term.gradient(inside) if has_gradient else term.value(inside)
            value += term.weight * found[0]
            gradient += term.weight * found[1:] if has_gradient else 0.0
        if self._penalty is not None:
            value += self._penalty.weight * (below + above).sum()
            gradient = gradient * (1 - slopes.sum(axis=0)) + self._penalty.weight * (
                slopes[1] - slopes[0]
            )
        if value < self._least[0]:
            self._least = value, point.x
        return float(value - self._offset) / self._unit, gradient / self._unit

    def _inside(self, x: Array) -> Array:
        return x.clip(*self._bounds)
