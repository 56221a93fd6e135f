"""The one problem description that every front end produces."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import casadi as ca

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.encoder import Encoder
from branchinfo.encoding.scalar_graph import ScalarGraph
from branchinfo.frontends.functions.reading import LEVELS, Reading
from branchinfo.frontends.names import Names
from branchinfo.result import Result


class MovingLimits(NamedTuple):
    """Limits that are stated in the parameters. One counts where it is the tightest."""

    #: p -> the limits.
    function: ca.Function
    #: By limit: what it limits, counting the variables and then the constraints; and on which side.
    limited: Indices
    is_upper: Mask


@dataclass(frozen=True)
class Description:
    """Minimise f(x, p) subject to lbx <= x <= ubx and lbg <= g(x, p) <= ubg.

    The numbers may be anything array-like, and a scalar bound holds for every entry.
    `branchinfo.frontends.program.Program.of` checks them.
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
    #: An objective that takes the place of the graph's f: hand-written, paths or a black box.
    encoder: Encoder | None = None
    #: Called with the final result: to load the solution, or add fields.
    deliver: Callable[[Result], None] | None = None
    #: Multipliers for a warm start, with CasADi's signs for f.
    lam_x: Any = None
    lam_g: Any = None
    #: Turns a result's (lam_x, lam_g) into these, where the model counts its rows otherwise.
    renumber: Callable[[Array, Array], tuple[Array, Array]] | None = None
    #: How the model was read, as `result.encoding` says.
    encoding: str = "graph"
    #: The Python functions in it.
    readings: tuple[Reading, ...] = ()
    #: The shape in which they take x, and in which a result gives it.
    x_shape: tuple[int, ...] = (-1,)
    names: Names = field(default_factory=Names)
    moving_limits: Callable[[], MovingLimits] | None = None

    def with_readings(self, *readings: Reading) -> Self:
        """Return the description with more Python functions, and the lowest of their levels."""
        levels = [self.encoding, *(reading.form.level for reading in readings)]
        encoding = max(levels, key=(*LEVELS, "encoder").index)
        return replace(self, encoding=encoding, readings=self.readings + readings)

    def warmed(self, lam_x: Array, lam_g: Array) -> Self:
        """Return this with an earlier result's multipliers, unless its size has changed since."""
        lam_x, lam_g = self.renumber(lam_x, lam_g) if self.renumber else (lam_x, lam_g)
        graph = self.graph
        rows = len(graph.outputs[1]) if isinstance(graph, ScalarGraph) else graph.nnz_out(1)
        fits = lam_x.size == self.n and lam_g.size == rows
        return replace(self, lam_x=lam_x.ravel(), lam_g=lam_g) if fits else self

    @property
    def n(self) -> int:
        """The number of variables."""
        graph = self.graph
        return graph.input_sizes[0] if isinstance(graph, ScalarGraph) else graph.nnz_in(0)
