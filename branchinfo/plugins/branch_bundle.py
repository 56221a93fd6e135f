"""The bundle manager: one gradient per branch, in place of samples or of one cut per trial."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any, ClassVar

from branchinfo.base.arrays import as_vector
from branchinfo.base.encoder import Encoder, Point
from branchinfo.base.errors import ModelError
from branchinfo.cuts import Cuts
from branchinfo.hookspecs import hookimpl
from branchinfo.host import Bundle
from branchinfo.plugins.branch_cuts import confirm_cuts, revise_cuts
from branchinfo.plugins.representatives import EVICTED, Representatives
from branchinfo.run import Run

#: The usual capacity is this many points for each variable, as a kink's neighbourhood has more
#: branches than a bundle needs, and this many more.
PER_VARIABLE, SPARE = 4, 100
#: It is cut to hold this many coordinates (320 MB with the gradients), but not below this many
#: points.
MOST_NUMBERS, FEWEST = 20_000_000, 16


@dataclass(frozen=True)
class BranchBundle:
    """Keeps a representative point for each branch that a solve meets.

    One gradient cannot stand for a branch that has kinks of its own. So if the encoder
    `hides_kinks`, or the host stalls, every point is kept, and the host adds its own samples or
    cuts.

    Examples
    --------
    >>> import branchinfo as bi
    >>> solver = bi.augment("gs", plugins=[bi.BranchBundle(capacity=50)], finish=False)
    >>> solver(lambda x: abs(x[0]) + abs(x[1]), [1.0, 2.0]).success
    True
    """

    #: The most points kept; 0 stands for 4n + 100, or as many as fit in 320 MB.
    capacity: int = 0
    #: Take each branch's gradient at the iterate, where it is defined, not at its representative.
    at_centre: bool = False
    #: It passes where `Cuts.is_modelled`, so a host that steps on a model need not ask it.
    yields_to_models: ClassVar[bool] = True

    def __post_init__(self) -> None:
        if self.capacity and self.capacity < EVICTED:
            raise ValueError(
                f"The option capacity must be at least {EVICTED}, not {self.capacity!r}."
            )

    def track(self, encoder: Encoder, x0: Any) -> Representatives:
        """A new store for a solver that is not a host. Evaluate through it."""
        start = encoder.evaluate(as_vector(x0, "x0", encoder.n))
        if not math.isfinite(start.value):
            raise ModelError("The objective is not finite at the start.")
        return self._create(encoder, start, encoder.hides_kinks)

    def store(self, run: Run) -> Representatives:
        """The store of one solve."""
        return run.state(
            Representatives, lambda: self._create(run, run.centre, run.encoder.hides_kinks)
        )

    @hookimpl
    def point_evaluated(self, run: Run, point: Point) -> None:
        """Offer the point to the store."""
        self.store(run).waiting.append(point)

    @hookimpl
    def collect_bundle(
        self, run: Run, centre: Point, radius: float, stalled: bool
    ) -> Bundle | None:
        """The gradients of the representatives in the ball."""
        store = self.store(run)
        if stalled and not store.pooled:
            return None
        store.pooled &= not stalled
        bundle = store.bundle(centre, radius)
        run.branches_seen = store.seen
        return bundle

    @hookimpl
    def collect_cuts(self, run: Run, cuts: Cuts, trial: Point) -> bool | None:
        """Keep one cut per branch, unless a branch may have kinks or the host knows the arms."""
        return (
            None if cuts.is_modelled or run.encoder.hides_kinks else revise_cuts(run, cuts, trial)
        )

    @hookimpl
    def confirm_cuts(self, run: Run, cuts: Cuts, radius: float) -> bool:
        """Turn the estimates into tangents."""
        confirm_cuts(run, cuts, radius)
        return True

    def _create(self, oracle: Encoder | Run, start: Point, hides_kinks: bool) -> Representatives:
        n = start.x.size
        capacity = self.capacity or max(FEWEST, min(PER_VARIABLE * n + SPARE, MOST_NUMBERS // n))
        return Representatives(oracle, start, capacity, self.at_centre, not hides_kinks)
