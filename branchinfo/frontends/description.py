"""The one problem description that every front end produces."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import casadi as ca

from branchinfo.encoding.interface import Encoder
from branchinfo.encoding.scalar_graph import ScalarGraph
from branchinfo.result import Result


@dataclass(frozen=True)
class Description:
    """Minimise f(x, p) subject to lbx <= x <= ubx and lbg <= g(x, p) <= ubg.

    The numbers may be anything array-like, and a scalar bound holds for every entry.
    `branchinfo.program.Program.of` checks them.
    """

    #: (x, p) -> (f, g), all dense columns; p and g may be empty.
    graph: ca.Function | ScalarGraph
    x0: Any = None
    p: Any = None
    lbx: Any = None
    ubx: Any = None
    lbg: Any = None
    ubg: Any = None
    #: The user's objective is -f. `result.fun` and the history report it as the user wrote it.
    maximise: bool = False
    #: A hand-written objective, which takes the place of the graph's f.
    encoder: Encoder | None = None
    #: Called with the final result: to load the solution, add fields, or check a trace.
    deliver: Callable[[Result], None] | None = None
    #: Multipliers for a warm start, with CasADi's signs for f.
    lam_x: Any = None
    lam_g: Any = None

    @property
    def n(self) -> int:
        """The number of variables."""
        graph = self.graph
        return graph.input_sizes[0] if isinstance(graph, ScalarGraph) else graph.nnz_in(0)
