"""The proximal step on g'd + sum_j c_j max(0, max_(r in j) a_r'd - gap_r): a sum of hinges."""

from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array, Indices
from branchinfo.subproblems.proximal.epigraph import Epigraph


class Hinges(NamedTuple):
    """By arm r: its row a_r, its gap, its hinge j and that hinge's cost c_j."""

    normals: Array
    gaps: Array
    owner: Indices
    costs: Array

    def as_epigraph(self, gradient: Array) -> tuple[Epigraph, Array, Indices]:
        """Return the QP's data, its gaps, and where each arm is among its rows."""
        _, firsts, groups = np.unique(self.owner, True, True)
        # Each hinge has the row 0 too, for its active arm.
        groups = np.append(groups, np.arange(firsts.size))
        rows = np.vstack([self.normals, np.zeros((firsts.size, gradient.size))])
        order = np.argsort(groups, kind="stable")
        starts = np.searchsorted(groups[order], np.arange(firsts.size))
        problem = Epigraph(gradient, self.costs[firsts], rows[order], None, groups[order], starts)
        gaps = np.append(self.gaps, np.zeros(firsts.size))[order]
        return problem, gaps, np.argsort(order)[: self.gaps.size]
