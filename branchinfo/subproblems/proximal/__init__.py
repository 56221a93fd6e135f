"""The proximal step on a convex piecewise-linear function that is given by its epigraph:

    minimise  g'd + c't + |u|^2 / 2   subject to   X d + C t - t[bound] <= gaps,   d = F u.

C and c have no negative entry, so each t is the greatest of its inequalities. Dense data with few
bounds t go to the dual active-set solver DAQP (Arnström, Bemporad and Axehill, 2022), started from
the last active set. All else goes to an interior-point method: ours if the data are dense and C is
zero, and otherwise PIQP.
"""

from __future__ import annotations

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.factor import Factor
from branchinfo.base.ledger import Ledger
from branchinfo.subproblems.proximal.active_set import ByActiveSet
from branchinfo.subproblems.proximal.epigraph import Epigraph, Minimiser
from branchinfo.subproblems.proximal.hinges import Hinges
from branchinfo.subproblems.proximal.interior import ByInteriorPoint

__all__ = ["FEW_BOUNDS", "Epigraph", "Hinges", "ProximalQP", "is_dense"]

#: The most bounds t for which an active-set method is faster.
FEW_BOUNDS = 130
#: With few bounds, this many entries of X are best stored densely, however many are zero.
FEW_ENTRIES = 100_000
#: So are those of an X that is filled to this share, up to this many variables.
FILLED, MOST_DENSE = 0.2, 2000
#: With more variables than this for each row, dense normal equations are far larger than X.
WIDEST = 10


def is_dense(shape: tuple[int, int], entries: int, bounds: int, is_nested: bool) -> bool:
    """Return whether an X of this shape, with so many entries, should be stored densely."""
    rows, n = shape
    if bounds <= FEW_BOUNDS and n * max(rows, n) <= FEW_ENTRIES:
        return True
    return not is_nested and entries >= FILLED * rows * n and n <= min(MOST_DENSE, WIDEST * rows)


class ProximalQP:
    """Solves a sequence of such problems. Unless it `polishes`, a short step has few digits."""

    def __init__(self, ledger: Ledger, polishes: bool = True) -> None:
        self._ledger = ledger
        self._active_set = ByActiveSet()
        self._interior = ByInteriorPoint(ledger.check_time, polishes)

    def solve(self, problem: Epigraph, gaps: Array, factor: Factor) -> Minimiser | None:
        """Return the minimiser, or None if no solver finds it. An infinite gap omits its row."""
        if not problem.c.size:
            return Minimiser(-factor.after(problem.g), np.zeros(0))
        is_small = isinstance(problem.X, np.ndarray) and problem.c.size <= FEW_BOUNDS + 1
        with self._ledger.solving_qp():
            found = self._active_set.solve(problem, gaps, factor) if is_small else None
            return found or self._interior.solve(problem, gaps, factor)

    def solve_hinges(self, gradient: Array, hinges: Hinges, factor: Factor) -> Minimiser | None:
        """Return the minimiser, with each arm's share of its hinge in place of a multiplier."""
        problem, gaps, places = hinges.as_epigraph(gradient)
        if (found := self.solve(problem, gaps, factor)) is None:
            return None
        return Minimiser(found.scaled, problem.shares(found.multipliers)[places])
