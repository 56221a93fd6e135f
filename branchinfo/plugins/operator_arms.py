"""Branch information operator by operator, from first derivatives.

A sum of m absolute values has 2^m branches but 2m arms, and one Jacobian holds the tangents of them
all. So this plugin tells a host about every kink near the iterate for one derivative call, where
`BranchBundle` pays a value and a gradient for each branch that it has met.
"""

from __future__ import annotations

from dataclasses import dataclass

from branchinfo.base.encoder import Point
from branchinfo.hookspecs import hookimpl
from branchinfo.host import Bundle
from branchinfo.linear_model import LinearModel
from branchinfo.plugins.arms_model import Arms
from branchinfo.plugins.near_arms import NearArms
from branchinfo.run import Run


@dataclass(frozen=True)
class OperatorArms:
    """Gives a host the tangents of all arms of all operators, from one Jacobian.

    Examples
    --------
    >>> import branchinfo as bi
    >>> solver = bi.augment("bundle", plugins=[bi.OperatorArms()], finish=False)
    >>> result = solver(lambda x: abs(x).sum(), range(100))
    >>> result.success, result.nit < 10
    (True, True)
    """

    #: False leaves everything to the plugins that work with whole branch codes.
    per_operator: bool = True

    @hookimpl
    def linearise(self, run: Run, point: Point) -> LinearModel | None:
        """The model at a point, if the encoder shows its operators."""
        if (arms := self._arms(run)) is None:
            return None
        seen, model = len(arms.branches), arms.model(point)
        run.branches_seen += len(arms.branches) - seen
        return model

    @hookimpl
    def collect_bundle(
        self, run: Run, centre: Point, radius: float, stalled: bool
    ) -> Bundle | None:
        """The shortest combination of the branches within the radius, until that has stalled."""
        if stalled and (arms := self._arms(run)):
            arms.is_off = True
        model = self.linearise(run, centre)
        return model.bundle(radius) if model and model.is_regular(radius) else None

    def _arms(self, run: Run) -> Arms | NearArms | None:
        def create() -> Arms | NearArms | None:
            return Arms.of(run.encoder, run.ledger) if self.per_operator else None

        return run.state(OperatorArms, create)
