"""A package with a host of its own. Once installed, it adds `goldstein` and `goldstein+branch`.

The method steps to the edge of a ball. If that does not pay, the gradient there joins the bundle;
when the bundle's shortest combination is short, the ball shrinks.
"""

from dataclasses import dataclass

import numpy as np

import branchinfo as bi
from branchinfo.host import Line
from branchinfo.subproblems.simplex import SimplexQP


@dataclass(frozen=True)
class Goldstein(bi.Host):
    """Its fields are its options."""

    tol: float = 1e-5

    def solve(self, run, start):
        centre, blockers, radius, qp, refused = start, [], 1.0, SimplexQP(), np.inf
        while True:
            bundle = run.hook.collect_bundle(run=run, centre=centre, radius=radius, stalled=False)
            own = (run.gradient(point) for point in [centre, *blockers])
            gradients = bundle.gradients if bundle else np.array(list(own))
            with run.solving_qp():
                _, gradient, norm = qp.solve(gradients)

            if norm <= max(radius, self.tol) or norm >= refused:
                if radius <= self.tol:
                    status = bi.Status.CONVERGED if norm <= self.tol else bi.Status.STALLED
                    return bi.Outcome(status, centre, norm)
                blockers, radius, refused = [], radius / 4, np.inf
            else:
                codes = bundle.codes if bundle else None
                line = Line(
                    centre, -gradient / norm, norm, 0.9 * radius, radius=radius, codes=codes
                )
                trial = run.hook.search_line(run=run, line=line) or run.evaluate(
                    line.at(line.first)
                )
                if trial.value < centre.value:
                    centre, blockers, refused = trial, [], np.inf
                else:
                    blockers += [trial] if trial.value < np.inf else []
                    refused = norm
            run.end_iteration(centre, len(gradients), norm)


@bi.hookimpl
def provide_hosts():
    return {"goldstein": Goldstein()}
