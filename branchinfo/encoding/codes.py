"""Canonical codes: the arm of every operator that reaches the objective, and nothing else.

Leaving out the operators inside arms that were not taken makes equal branches equal codes. A code
is the bytes of an integer array with one entry per operator, -1 where it has no say.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import breadth_first_order

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.encoder import Code
from branchinfo.base.errors import ModelError
from branchinfo.encoding.operators import Kind, Operators

NO_SAY = -1


class CodeBook:
    """Turns the arms taken into codes, and back."""

    def __init__(
        self, operators: Operators, in_objective: Mask, in_rows: sparse.csr_matrix, varies: Mask
    ) -> None:
        self._count = operators.count
        self._type = np.min_scalar_type(-int(operators.width.max(initial=3)))
        #: The kinks: operators with a choice of their own that depends on x.
        self._chooses = operators.of_kind(Kind.MAX, Kind.MIN, Kind.SWITCH)
        self.kinks = self._chooses & (np.bincount(operators.owner, varies, operators.count) > 0)
        # An edge leads from an operator to one whose output is in one of its rows.
        edges = in_rows[: operators.row_count].tocoo()
        source, arm = operators.owner[edges.row], operators.arm[edges.row]
        kind = operators.kind[source]
        always = (kind >= Kind.NORM) | ((kind == Kind.SELECT) & (arm == 2))
        self._surely_live = reachable(in_objective, source[always], edges.col[always])
        keep = (kind != Kind.SWITCH) & ~self._surely_live[edges.col]
        self._edges = source[keep], edges.col[keep], arm[keep], always[keep]
        self._surely_silent = np.flatnonzero(~(self._chooses & self._surely_live))

    def live(self, arms: Array, also: Mask | bool = False) -> Mask:
        """Which operators reach the objective, or one of `also`, when these arms are taken."""
        source, target, arm, always = self._edges
        taken = always | (arms[source] == arm)
        return reachable(self._surely_live | also, source[taken], target[taken])

    def code(self, arms: Array) -> bytes:
        """The code of the branch with these arms."""
        entries = arms.astype(self._type)
        if self._edges[0].size:
            entries[~(self.live(arms) & self._chooses)] = NO_SAY
        else:
            entries[self._surely_silent] = NO_SAY
        return entries.tobytes()

    def arms(self, code: Code) -> Array:
        """The arms of a code."""
        if not isinstance(code, bytes) or len(code) != self._count * self._type.itemsize:
            raise ModelError(f"This is not one of this encoder's codes: {code!r:.60}")
        return np.frombuffer(code, self._type)


def reachable(start: Mask, source: Indices, target: Indices) -> Mask:
    """The nodes that the edges lead to from the start nodes, those included."""
    reached = start.copy()
    for _ in range(4):  # Most graphs are shallow, and these sweeps cost far less than a search.
        fresh = target[reached[source] & ~reached[target]]
        if not fresh.size:
            return reached
        reached[fresh] = True
    root = start.size
    known = np.flatnonzero(reached)
    edges = np.r_[source, np.full(known.size, root)], np.r_[target, known]
    graph = sparse.csr_matrix((np.ones(edges[0].size), edges), (root + 1, root + 1))
    reached[breadth_first_order(graph, root, return_predecessors=False)[1:]] = True
    return reached
