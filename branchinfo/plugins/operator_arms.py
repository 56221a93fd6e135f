"""Branch information operator by operator, from first derivatives.

A sum of m absolute values has 2^m branches but 2m arms, and one Jacobian holds the tangents of them
all. So this plugin tells a host about every kink near the iterate for one derivative call, where
`BranchBundle` pays a value and a gradient for each branch that it has met.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, cast

from branchinfo.encoding.graph_encoder import GraphEncoder, shows_operators
from branchinfo.hookspecs import hookimpl
from branchinfo.plugins.arms_model import Arms, ArmsModel
from branchinfo.plugins.branch_bundle import BranchBundle

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.host import Bundle
    from branchinfo.run import Run


@dataclass(frozen=True)
class OperatorArms:
    """Gives a host the tangents of all arms of all operators, from one Jacobian."""

    #: False leaves everything to the plugins that work with whole branch codes.
    per_operator: bool = True

    @hookimpl
    def linearise(self, run: Run, point: Point) -> ArmsModel | None:
        """The model at a point, if the encoder shows its operators."""
        state = run.state(OperatorArms, lambda: _State(run, self.per_operator))
        if state.arms is None:
            return None
        if state.last is None or state.last.centre is not point:
            state.last = ArmsModel(state.arms, point)
            run.branches_seen += state.is_new(hash(state.last.centre.arms.tobytes()))
        return state.last if state.last.is_finite else None

    @hookimpl
    def collect_bundle(
        self, run: Run, centre: Point, radius: float, stalled: bool
    ) -> Bundle | None:
        """The shortest combination of the branches within the radius, until that has stalled."""
        state = run.state(OperatorArms, lambda: _State(run, self.per_operator))
        if stalled:
            state.arms = None
        model = self.linearise(run, centre)
        bundle = model and model.bundle(radius)
        return bundle if model and bundle and model.is_regular(radius) else None


class _State:
    def __init__(self, run: Run, is_wanted: bool) -> None:
        # A plugin that edits the cuts would never be asked, were there a model in their place.
        editors = [each.plugin for each in run.hook.collect_cuts.get_hookimpls()]
        is_wanted &= all(type(plugin) is BranchBundle for plugin in editors)
        is_possible = shows_operators(run.encoder)
        encoder = cast(GraphEncoder, run.encoder)
        self.arms = Arms(encoder, run.ledger) if is_wanted and is_possible else None
        self.last: ArmsModel | None = None
        self._seen: set[int] = set()

    def is_new(self, branch: int) -> bool:
        """Whether a branch, given by a digest, is met for the first time."""
        is_new = branch not in self._seen
        self._seen.add(branch)
        return is_new
