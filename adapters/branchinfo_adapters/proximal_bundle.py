"""The proximal bundle method: minimise a local model near the centre, and move if it paid."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

from branchinfo.host import Host, Outcome

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run


@dataclass(frozen=True)
class ProximalBundle(Host):
    """Serious and null steps on a proximal model."""

    tol: float = 1e-6
    #: The share of the predicted decrease that makes a step serious (m_L).
    acceptance: float = 0.01

    def solve(self, run: Run, start: Point) -> Outcome:
        model = run.hook.build_model(run=run, tol=self.tol)
        centre = start
        while True:
            proposal = model.propose(centre)
            if isinstance(proposal, Outcome):
                return proposal
            level = model.merit(centre)
            trial = run.evaluate(proposal.x)
            other = model.amend(proposal, trial, (level - model.merit(trial)) / proposal.decrease)
            if other is not None:
                trial = min(trial, run.evaluate(other), key=model.merit)
            ratio = (level - model.merit(trial)) / proposal.decrease
            serious = ratio >= self.acceptance
            model.update(proposal, trial, ratio, serious)
            if serious:
                centre = trial
            run.end_iteration(centre, proposal.size, proposal.stationarity)
