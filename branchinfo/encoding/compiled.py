"""All that is built once for a model, whatever its parameters' values."""

from functools import cached_property
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.patterns import rows_of
from branchinfo.encoding.codes import CodeBook, reachable
from branchinfo.encoding.lifted import Lifted
from branchinfo.encoding.operators import Kind, Operators
from branchinfo.encoding.recurrence import recurrence_in
from branchinfo.encoding.scalar_graph import ScalarGraph
from branchinfo.encoding.smoothed import Smoothed

_NO_OPERATORS = Operators([])


class CompiledGraph:
    """A graph (x, p) -> (f, g), lifted. Threads and repeated solves may share one."""

    def __init__(self, graph: ca.Function | ScalarGraph) -> None:
        self.graph = graph
        if isinstance(graph, ScalarGraph):
            (self.n, self.n_parameters), self.n_constraints = (
                graph.input_sizes,
                len(graph.outputs[1]),
            )
        else:
            self.n, self.n_parameters = graph.nnz_in(0), graph.nnz_in(1)
            self.n_constraints = graph.nnz_out(1)
        #: If the graph is a long recurrence, it is lifted only for a solver that asks for that.
        self.recurrence = recurrence_in(graph)
        if self.recurrence is None:
            self.lifted = Lifted(graph)
        #: The epigraph forms that solves have made, by what they depend on. None has no Hessian.
        self.forms: dict[bytes, Any] = {}
        #: By operator: the side on which its output was a variable in the last solve, or 0.
        self.last_sides: Array | None = None
        #: The last graph that was made from this one by reading complementarity, and its key.
        self.with_minima: tuple[Any, Any] = (None, None)
        #: The same for the graph in which the parameters are variables.
        self.with_parameters: tuple[Any, Any] = (None, None)
        #: The constraints that are sums of products, and which were looked at.
        self.products: tuple[bytes, Any] = (b"", None)

    @cached_property
    def lifted(self) -> Lifted:
        """The graph with a symbol for each operator's output."""
        return Lifted(self.graph)

    @cached_property
    def operators(self) -> Operators:
        """The table of the lifted graph's operators."""
        shapes = [block.shape for block in self.lifted.blocks]
        return Operators(shapes) if shapes else _NO_OPERATORS

    @cached_property
    def has_selects(self) -> bool:
        """Whether it has an `if_else`."""
        return any(shape.kind == Kind.SELECT for shape in self.operators.shapes)

    @cached_property
    def has_structure(self) -> bool:
        """Whether it has a 2-norm or a link."""
        return any(shape.kind >= Kind.NORM for shape in self.operators.shapes)

    @property
    def scalar_function(self) -> ca.Function | None:
        """The graph as it was given, if that was in SX."""
        graph = self.graph
        return graph if isinstance(graph, ca.Function) and graph.is_a("SXFunction") else None

    def objective(self) -> ca.Function:
        """The graph without its constraints."""
        lifted = self.lifted
        return ca.Function("model", [lifted.x, lifted.p], [*lifted.closed([lifted.f]), ca.MX(0, 1)])

    @cached_property
    def guarded(self) -> Lifted:
        """The same operators in a graph with finite derivatives; built if one ever is not."""
        return Lifted(self.graph, guarded=True)

    @cached_property
    def fuzzy(self) -> Lifted:
        """The same in a graph whose switches can be smoothed, so that both arms of each count."""
        return Lifted(self.graph, guarded=True, fuzzy=True)

    @cached_property
    def smoothed(self) -> Smoothed:
        """The objective with every operator smoothed."""
        return Smoothed(self.fuzzy)

    @cached_property
    def codes(self) -> CodeBook:
        """The code book; built if a code is ever asked for."""
        return CodeBook(self.operators, *self.lifted.uses)

    @cached_property
    def in_constraints(self) -> Mask:
        """By operator: whether some constraint depends on it."""
        operators = self.operators
        if not self.n_constraints:
            return np.zeros(operators.count, dtype=bool)
        pattern = self.lifted.derivatives.pattern
        at = np.flatnonzero(pattern.indices >= self.n)
        row, which, _ = self.lifted.users(rows_of(pattern)[at])
        output, is_inner = (pattern.indices[at] - self.n)[which], row < operators.row_count
        direct = np.bincount(output[~is_inner], minlength=operators.count) > 0
        return reachable(direct, operators.owner[row[is_inner]], output[is_inner])

    @cached_property
    def has_parameters_in_kinks(self) -> bool:
        """Whether p may enter some operator's rows other than through another operator."""
        if self.recurrence is not None:
            return True
        return any(ca.depends_on(block.rows, self.lifted.p) for block in self.lifted.blocks)

    @cached_property
    def summands(self) -> Indices | None:
        """The kinks, if each is a maximum or minimum that only a constant multiplies."""
        (in_objective, in_rows, _), kind = self.lifted.uses, self.operators.kind
        kinks = kind != Kind.LINK
        nested = in_rows[: self.operators.row_count].getnnz(axis=0) > 0
        if (kinks & ((kind > Kind.MIN) | nested | self.lifted.bends())).any():
            return None
        return np.flatnonzero(self.codes.kinks & in_objective)

    @cached_property
    def rules(self) -> tuple[Indices, Indices]:
        """The `if_else` operators whose condition is a single inequality, and those switches."""
        operators = self.operators
        selects = np.flatnonzero(operators.kind == Kind.SELECT)
        conditions = self.lifted.uses[1][operators.row(selects, 2)]
        single = np.diff(conditions.indptr) == 1
        selects, used = selects[single], conditions.indices[conditions.indptr[:-1][single]]
        is_switch = (operators.of_kind(Kind.SWITCH) & ~operators.named("==", "!="))[used]
        return selects[is_switch], used[is_switch]
