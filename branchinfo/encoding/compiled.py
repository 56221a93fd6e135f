"""All that is built once for a model, whatever its parameters' values."""

from functools import cached_property

import casadi as ca

from branchinfo.encoding.codes import CodeBook
from branchinfo.encoding.lifted import Lifted
from branchinfo.encoding.operators import Operators
from branchinfo.encoding.scalar_graph import ScalarGraph


class CompiledGraph:
    """A graph (x, p) -> (f, g), lifted. Threads and repeated solves may share one."""

    def __init__(self, graph: ca.Function | ScalarGraph) -> None:
        self._graph = graph
        self.lifted = Lifted(graph)
        self.operators = Operators([block.shape for block in self.lifted.blocks])
        self.n, self.n_parameters = self.lifted.x.numel(), self.lifted.p.numel()
        self.n_constraints = self.lifted.g.numel()

    @cached_property
    def guarded(self) -> Lifted:
        """The same operators in a graph with finite derivatives; built if one ever is not."""
        return Lifted(self._graph, guarded=True)

    @cached_property
    def codes(self) -> CodeBook:
        """The code book; built if a code is ever asked for."""
        return CodeBook(self.operators, *self.lifted.uses())
