"""The proximal bundle method: minimise a local model near the centre, and move if it paid.

Kiwiel, "Proximity control in bundle methods for convex nondifferentiable minimization",
Mathematical Programming 46 (1990).
"""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import ClassVar

from branchinfo.base.encoder import Point
from branchinfo.host import Host, Outcome
from branchinfo.proximal import Proposal, ProximalModel
from branchinfo.run import Run
from branchinfo.subproblems.simplex import Combination
from branchinfo_adapters.cutting_planes import CuttingPlanes
from branchinfo_adapters.linearised_planes import LinearisedPlanes, ModelExhausted
from branchinfo_adapters.options import require_fractions

#: On a piecewise-linear model, a serious step lengthens the next by at most this factor, and a null
#: step shortens it by this one.
LONGER, SHORTER = 10.0, 1.5
#: Kiwiel's constants: the ratio of a good step (m_R), the run of like steps after which the weight
#: changes anyway, the most that it changes by, and the predicted decreases that make a cut far.
GOOD, STREAK, MOST_CHANGE, FAR_CUT = 0.5, 3, 10, 10


@dataclass(frozen=True)
class ProximalBundle(Host):
    """Serious and null steps on a proximal model.

    Examples
    --------
    >>> import branchinfo as bi
    >>> host = ProximalBundle(max_cuts=10)
    >>> bi.minimize(lambda x: abs(x).sum(), [1.0, 2.0], method=host).success
    True
    """

    #: The aggregate error at which a solve stops.
    tol: float = 1e-6
    #: The share of the predicted decrease that makes a step serious (m_L).
    acceptance: float = 0.01
    #: The most cuts kept; 0 stands for 2n + 20, up to 1000. A piecewise-linear model with more
    #: arms than this is not used.
    max_cuts: int = 0
    #: The most that a cut is shifted down, per squared distance and unit of weight.
    locality: float = 0.5
    decisions: ClassVar[tuple[str, ...]] = (
        "linearise",
        "collect_cuts",
        "confirm_cuts",
        "build_model",
    )

    def __post_init__(self) -> None:
        require_fractions(self, "acceptance")

    def solve(self, run: Run, start: Point) -> Outcome:
        if model := run.hook.build_model(run=run, tol=self.tol):
            return take_steps(run, start, model, self.acceptance)
        return self.solve_with(run, start, _WeightedPlanes, _WeightedCuts)

    def solve_with(
        self,
        run: Run,
        start: Point,
        planes: Callable[..., LinearisedPlanes],
        cuts: Callable[..., CuttingPlanes],
    ) -> Outcome:
        """Step on a plugin's piecewise-linear models while they pay, and then on cuts alone."""
        linear = run.hook.linearise(run=run, point=start)
        is_modelled, before = linear is not None, None
        if linear and linear.is_postponed:
            before = self._on_cuts(run, cuts, is_modelled)
            for outcome in _steps(run, start, before, self.acceptance):
                if outcome:
                    return outcome
                linear = run.hook.linearise(run=run, point=run.centre)
                if linear and not linear.is_postponed:
                    break
        if linear and not 0 < self.max_cuts < linear.size:
            model = planes(run, linear, self.tol)
            if before is not None:
                model.weight, model.length = before.weight, before.length
                model.reset_control()
            with suppress(ModelExhausted):
                return take_steps(run, run.centre, model, self.acceptance)
        return take_steps(run, run.centre, self._on_cuts(run, cuts, is_modelled), self.acceptance)

    def _on_cuts(
        self, run: Run, cuts: Callable[..., CuttingPlanes], is_modelled: bool
    ) -> CuttingPlanes:
        model = cuts(run, self.tol, self.max_cuts, self.locality)
        model.cuts.is_modelled = is_modelled
        return model


def take_steps(run: Run, start: Point, model: ProximalModel, acceptance: float) -> Outcome:
    """Try the model's proposals until it ends the solve."""
    return next(filter(None, _steps(run, start, model, acceptance)))


def _steps(
    run: Run, centre: Point, model: ProximalModel, acceptance: float
) -> Iterator[Outcome | None]:
    """Yield None after each step, and at last the outcome."""
    while not isinstance(proposal := model.propose(centre), Outcome):
        level = model.merit(centre)
        trial = run.evaluate(proposal.x)
        other = model.amend(proposal, trial, (level - model.merit(trial)) / proposal.decrease)
        if other is not None:
            trial = min(trial, run.evaluate(other), key=model.merit)
        ratio = (level - model.merit(trial)) / proposal.decrease
        serious = ratio >= acceptance
        model.update(proposal, trial, ratio, serious)
        if serious:
            centre = trial
        run.end_iteration(centre, proposal.size, proposal.stationarity)
        yield None
    yield proposal


class _WeightedCuts(CuttingPlanes):
    """Kiwiel's control: interpolate the weight after a run of serious, or of null, steps."""

    def reset_control(self) -> None:
        #: The length of the present run of serious steps, or minus that of null steps.
        self._streak = 0
        #: An estimate of how far the centre's value is from the least.
        self._variation = math.inf

    def minimise(self) -> Combination:
        return self.solve_subproblem()

    def scale_step(self, factor: float) -> None:
        self.weight /= factor
        self._streak = 0

    def adapt(self, proposal: Proposal, ratio: float, serious: bool, error: float) -> None:
        weight = self.weight
        interpolated = 2 * self.weight * (1 - ratio)
        if serious:
            if ratio >= GOOD and self._streak > 0:
                weight = max(interpolated, weight / MOST_CHANGE)
            elif self._streak > STREAK:
                weight /= 2
            self._variation = max(self._variation, 2 * proposal.decrease)
            self._streak = max(self._streak + 1, 1) if weight == self.weight else 1
        else:
            self._variation = min(self._variation, self.slope + self.error)
            if error > max(self._variation, FAR_CUT * proposal.decrease) and self._streak < -STREAK:
                weight = min(interpolated, MOST_CHANGE * weight)
            self._streak = min(self._streak - 1, -1) if weight == self.weight else -1
        self.weight = weight


class _WeightedPlanes(LinearisedPlanes):
    """The weight of Barzilai and Borwein: no null step is needed to find a kink, so it is free."""

    def reset_control(self) -> None:
        pass

    def minimise(self) -> Combination:
        return self.solve_subproblem()

    def scale_step(self, factor: float) -> None:
        self.weight /= factor

    def adapt(self, proposal: Proposal, ratio: float, serious: bool, error: float) -> None:
        self.weight = (
            max(self.curvature, self.weight / LONGER) if serious else self.weight * SHORTER
        )
