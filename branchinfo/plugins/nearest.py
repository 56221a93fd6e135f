"""The step of the paper's first algorithm: try the k nearest representatives, for every k.

Few neighbours give a steep direction that a kink soon blocks; many give a flat one that goes far.
Each direction is searched down to the distance of its farthest representative, and the lowest
point wins.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

from branchinfo.base.encoder import Point
from branchinfo.hookspecs import hookimpl
from branchinfo.host import Line
from branchinfo.plugins.branch_bundle import BranchBundle
from branchinfo.run import Run
from branchinfo.subproblems.simplex import SimplexQP

#: A combination of this share of the host's length is zero, and more gradients cannot change it.
VANISHED = 1e-6


@dataclass(frozen=True)
class NearestBranches(BranchBundle):
    """A `BranchBundle` that also chooses the step."""

    #: The farthest representative, and the longest step (r_0). It grows with the host's steps.
    reach: float = 1.0

    @hookimpl
    def compute_step(self, run: Run, line: Line) -> Point | None:
        """The lowest point that any of the directions leads to."""
        centre = line.centre
        reach = self.reach * max(1.0, line.first)
        gradients, distances = self.store(run).by_distance(centre, reach)
        qp = SimplexQP()
        best = centre
        shortest = None
        for k, distance in enumerate(distances):
            if shortest and gradients[k] @ shortest.gradient >= shortest.norm**2:
                continue  # The direction would be the last one again.
            with run.solving_qp():
                shortest = qp.solve(gradients[: k + 1])
            if shortest.norm <= VANISHED * line.rate:
                break
            direction = shortest.gradient / -shortest.norm
            own = replace(line, direction=direction, rate=shortest.norm, first=reach)
            best = min(best, _backtrack(run, own, distance), key=lambda point: point.value)
        # A step that gains less than the host's direction promises within its ball is a crawl.
        return best if line.accepts(line.radius, best.value) else None


def _backtrack(run: Run, line: Line, distance: float) -> Point:
    step = line.first
    shortest = max(distance, line.radius / 2, line.shortest)
    while True:
        trial = run.evaluate(line.at(step))
        if line.accepts(step, trial.value):
            return trial
        if step <= shortest:
            return line.centre
        step *= line.backtrack
