"""BFGS with a weak Wolfe search, which samples gradients only while its steps are poor.

Curtis and Que, "A quasi-Newton algorithm for nonconvex, nonsmooth optimization with global
convergence guarantees", Mathematical Programming Computation 7 (2015).
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from branchinfo.host import Bundle, Host, Line, Outcome
from branchinfo.subproblems.simplex import SimplexQP
from branchinfo_adapters.line_searches import weak_wolfe
from branchinfo_adapters.metrics import DenseMetric, LimitedMetric
from branchinfo_adapters.options import require_fractions, require_positive
from branchinfo_adapters.sampling import Ball, bundle_of
from branchinfo_adapters.stationarity import NO_GRADIENT, is_usable

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run


@dataclass(frozen=True)
class QuasiNewton(Host):
    """Descend along the combination of gradients that is shortest in the BFGS metric."""

    #: The final length of the combination, in the ordinary norm. The final radius is a tenth.
    tol: float = 1e-6
    #: The steps that the metric remembers; 0 keeps a dense matrix.
    memory: int = 0
    #: Gradients drawn in an iteration that samples.
    samples: int = 5
    #: The first sampling radius.
    radius: float = 0.1
    #: The Armijo share, and the share of the slope that may remain at the end of a step.
    decrease: float = 1e-8
    curvature: float = 0.9
    #: A step shorter than this share of the full one is poor, and starts the sampling.
    poor_step: float = 1e-4

    def __post_init__(self) -> None:
        require_fractions(self, "decrease", "curvature")
        require_positive(self, "radius", "samples")

    def solve(self, run: Run, start: Point) -> Outcome:
        search = _Search(self, run, start)
        while True:
            bundle = search.collect()
            if bundle is None:
                return NO_GRADIENT
            if outcome := search.test(bundle):
                return outcome
            search.descend(bundle)
            run.end_iteration(search.centre, len(bundle.values), search.stationarity)


class _Search:
    """The state of one solve."""

    def __init__(self, options: QuasiNewton, run: Run, start: Point) -> None:
        self.options, self.run, self.centre = options, run, start
        self.kept: deque[Point] = deque([start], maxlen=min(2 * run.n + 20, 1000))
        width = 4 * options.memory or run.n
        run.require_memory(run.n * (width + 5 * self.kept.maxlen), "qn (see its option memory)")
        self.ball = Ball(run, start, options.radius, options.tol)
        self.direction_qp, self.test_qp = SimplexQP(), SimplexQP()
        self.sampling = self.stalled = False
        self.stationarity = math.nan
        self.refused = math.inf
        self.short_steps = 0
        gradient = run.gradient(start)
        self.reset(1 / (float(np.linalg.norm(gradient)) or 1.0) if is_usable(gradient) else 1.0)
        self.sampling = not is_usable(gradient)

    def reset(self, scale: float) -> None:
        n, memory = self.run.n, self.options.memory
        self.metric = LimitedMetric(n, scale, memory) if memory else DenseMetric(n, scale)

    def collect(self) -> Bundle | None:
        if not self.sampling:
            return bundle_of(self.run, [self.centre])
        return self.neighbours(self.ball.radius, self.options.samples)

    def neighbours(self, radius: float, samples: int) -> Bundle | None:
        run, centre = self.run, self.centre
        stalled, self.stalled = self.stalled, False
        bundle = run.hook.collect_bundle(run=run, centre=centre, radius=radius, stalled=stalled)
        if bundle:
            return bundle
        if samples:
            self.kept.extend(self.ball.sample(centre, samples))
        offsets = np.array([point.x for point in self.kept]) - centre.x
        near = np.einsum("ij,ij->i", offsets, offsets) <= radius**2
        return bundle_of(
            run, [centre, *(p for p, inside in zip(self.kept, near, strict=True) if inside)]
        )

    def test(self, bundle: Bundle) -> Outcome | None:
        """Test for stationarity, in the ordinary norm, once the steps fit in the least ball."""
        ball, centre = self.ball, self.centre
        if not self.sampling:
            self.stationarity = float(np.linalg.norm(bundle.gradients))
            if self.short_steps and self.stationarity > ball.tol * ball.unit:
                bundle = self.neighbours(ball.least(centre), 0) or bundle
            elif self.stationarity > ball.tol * ball.unit:
                return None
        elif not ball.is_least:
            return None
        with self.run.solving_qp():
            shortest = self.test_qp.solve(bundle.gradients)
        self.stationarity = shortest.norm
        return ball.outcome(centre, bundle, shortest)

    def descend(self, bundle: Bundle) -> None:
        run, ball, options = self.run, self.ball, self.options
        scaled = self.metric.scale(bundle.gradients)
        if len(scaled) == 1:
            shortest = self.direction_qp.solve(scaled)
        else:
            with run.solving_qp():
                shortest = self.direction_qp.solve(scaled)
        direction = self.metric.unscale(-shortest.gradient)
        length = math.sqrt(direction @ direction)
        if shortest.norm >= self.refused or not 1e-150 < length < 1e150:
            self.shrink()
            return
        rate = shortest.norm**2 / length
        line = Line(
            self.centre,
            direction / length,
            rate,
            length,
            decrease=options.decrease,
            radius=ball.radius,
            codes=bundle.codes,
        )
        self.centre = (
            run.hook.compute_step(run=run, line=line)
            or run.hook.search_line(run=run, line=line)
            or weak_wolfe(run, line, options.curvature)
        )
        step = self.centre.x - line.centre.x
        taken = math.sqrt(step @ step)
        self.short_steps = taken <= ball.least(self.centre)
        self.refused = shortest.norm * (1 - 1e-9) if self.sampling and not taken else math.inf
        self.sampling = taken < options.poor_step * length
        if taken:
            self.kept.append(self.centre)
            before, after = run.gradient(line.centre), run.gradient(self.centre)
            if not is_usable(after):
                self.sampling = True
            elif is_usable(before) and step @ (after - before) > 1e-12 * taken * rate:
                self.metric.update(step, shortest.gradient * (-taken / length), after - before)
        if 10 * length < ball.radius:
            ball.resize(self.centre, 0.5)

    def shrink(self) -> None:
        if self.ball.is_least:
            self.ball.fail(self.centre)
            self.stalled = True
            self.reset(self.ball.radius / max(self.stationarity, 1e-100))
        else:
            self.ball.resize(self.centre, 0.1)
        self.refused, self.sampling = math.inf, True
