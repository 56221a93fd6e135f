"""Gradient sampling: descend along the shortest combination of gradients from a small ball.

Burke, Lewis and Overton, "A robust gradient sampling algorithm for nonsmooth, nonconvex
optimization", SIAM Journal on Optimization 15 (2005).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

from branchinfo.host import Bundle, Host, Line, Outcome
from branchinfo.subproblems.simplex import Combination, SimplexQP
from branchinfo_adapters.line_searches import armijo
from branchinfo_adapters.options import require_fractions, require_positive
from branchinfo_adapters.sampling import Ball, bundle_of
from branchinfo_adapters.stationarity import NO_GRADIENT

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run

#: After this many full steps in a row, even a fixed first step starts to double.
PATIENCE = 50


@dataclass(frozen=True)
class GradientSampling(Host):
    """Sample, solve the QP, search the line; shrink the ball when its centre looks stationary."""

    #: The final target (nu_opt). The final radius (epsilon_opt) is a tenth of it.
    tol: float = 1e-6
    #: Gradients drawn per iteration (m); 0 stands for 2n.
    samples: int = 0
    #: The first radius (epsilon_0), and its reduction (theta_epsilon).
    radius: float = 0.1
    radius_factor: float = 0.1
    #: The first length of the combination that shrinks the ball (nu_0), and its reduction.
    target: float = 0.1
    target_factor: float = 0.1
    #: The Armijo share (beta), and the factor that shortens a step (gamma).
    decrease: float = 1e-6
    backtrack: float = 0.5
    #: Let the radius and the first trial step follow the steps taken. If not, steps start at 1.
    adaptive: bool = False

    def __post_init__(self) -> None:
        require_fractions(self, "radius_factor", "decrease", "backtrack")
        require_positive(self, "radius", "target_factor")

    def for_branches(self) -> Self:
        return replace(self, adaptive=True)

    def solve(self, run: Run, start: Point) -> Outcome:
        search = _Search(self, run, start)
        ball, qp = search.ball, SimplexQP()
        while True:
            bundle = search.collect()
            if bundle is None:
                return NO_GRADIENT
            with run.solving_qp():
                shortest = qp.solve(bundle.gradients)
            if ball.is_least and (outcome := ball.outcome(search.centre, bundle, shortest)):
                return outcome
            if search.is_exhausted(shortest):
                search.shrink()
            else:
                search.descend(bundle, shortest)
            run.end_iteration(search.centre, len(bundle.values), shortest.norm)


class _Search:
    """The state of one solve."""

    def __init__(self, options: GradientSampling, run: Run, start: Point) -> None:
        self.options, self.run, self.centre = options, run, start
        self.samples = options.samples or 2 * run.n
        if run.hook.collect_bundle.get_hookimpls():
            self.samples = options.samples or min(self.samples, 400)
        run.require_memory(5 * self.samples * run.n, "gradient sampling")
        self.ball = Ball(run, start, options.radius, options.tol)
        self.target = options.target * self.ball.unit
        self.stalled = False
        #: The length of the combination whose search has just failed.
        self.refused = math.inf
        self.full_steps = 0
        self.stride = 0.0

    def collect(self) -> Bundle | None:
        run, centre = self.run, self.centre
        stalled, self.stalled = self.stalled, False
        return run.hook.collect_bundle(
            run=run, centre=centre, radius=self.ball.radius, stalled=stalled
        ) or bundle_of(run, [centre, *self.ball.sample(centre, self.samples)])

    def is_exhausted(self, shortest: Combination) -> bool:
        """Whether the target is met, or a null step has failed to shorten the combination."""
        target = max(self.target, self.options.tol * self.ball.unit)
        return shortest.norm >= self.refused or (shortest.norm <= target and not self.ball.is_least)

    def shrink(self) -> None:
        if self.ball.is_least:
            self.ball.fail(self.centre)
            self.stalled = True
        else:
            self.ball.resize(self.centre, self.options.radius_factor)
            self.target *= self.options.target_factor
        self.refused, self.stride = math.inf, 0.0

    def descend(self, bundle: Bundle, shortest: Combination) -> None:
        options, run, ball = self.options, self.run, self.ball
        if options.adaptive:
            first, longest = max(0.99 * ball.radius, self.stride), math.inf
        else:
            first = longest = 2.0 ** max(0, self.full_steps - PATIENCE)
        direction = shortest.gradient / -shortest.norm
        rules = (options.decrease, options.backtrack, ball.radius, bundle.codes)
        line = Line(self.centre, direction, shortest.norm, first, longest, *rules)
        self.centre = (
            run.hook.compute_step(run=run, line=line)
            or run.hook.search_line(run=run, line=line)
            or armijo(run, line)
        )
        moved = self.centre.x - line.centre.x
        step = math.sqrt(moved @ moved)
        # A step that is lost in the ball changes no more than a null step does.
        is_null = step <= 1e-6 * ball.radius
        self.refused = shortest.norm * (1 - 1e-9) if is_null else math.inf
        self.full_steps = self.full_steps + 1 if step > 0.99 * first else 0
        self.stride = 2 * step if step > 0.99 * first else step
        if options.adaptive and step * options.radius_factor**2 > ball.radius:
            ball.resize(self.centre, 1 / options.radius_factor)
            self.target /= options.target_factor
