"""A graph of scalar operations in plain Python lists: how SX and Pyomo models are held."""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca

from branchinfo.base.collector import uncollected
from branchinfo.base.limits import clocked


@dataclass
class ScalarGraph:
    """Nodes in topological order, each a CasADi operation code with its operands.

    As a model, input 0 is x and input 1 is p; output 0 is `[f]` and output 1 is g. `OP_ADD`,
    `OP_FMAX` and `OP_FMIN` take two or more operands, and `OP_IF_ELSE_ZERO` takes
    `(condition, then)` or `(condition, then, otherwise)`.
    """

    input_sizes: list[int]
    outputs: list[list[int]] = field(default_factory=list)
    operations: list[int] = field(default_factory=list)
    operands: list[tuple[int, ...]] = field(default_factory=list)
    #: By node: a constant's value, an input's (which, index), a call's function, or the position
    #: of a call's output.
    payload: dict[int, Any] = field(default_factory=dict)
    #: By node that is an operation of an SX function: its instruction there.
    instructions: dict[int, int] = field(default_factory=dict)
    #: The `Recurrence` that it was written out as, if it was.
    recurrence: Any = None

    def apply(self, operation: int, *operands: int) -> int:
        """Add a node and return its number."""
        self.operations.append(operation)
        self.operands.append(operands)
        return len(self.operands) - 1

    def power(self, base: int, exponent: int) -> int:
        """A constant power. Squares and roots get the names by which a 2-norm is known."""
        if (number := self.payload[exponent]) in (2, 0.5):
            return self.apply(ca.OP_SQ if number == 2 else ca.OP_SQRT, base)
        return self.apply(ca.OP_CONSTPOW, base, exponent)

    def constant(self, value: float) -> int:
        """Add a number."""
        node = self.apply(ca.OP_CONST)
        self.payload[node] = value
        return node

    def input(self, which: int, index: int) -> int:
        """Add entry `index` of input `which`."""
        node = self.apply(ca.OP_INPUT)
        self.payload[node] = (which, index)
        return node

    @classmethod
    @uncollected()
    def of(cls, function: ca.Function) -> "ScalarGraph":
        """Read an SX function in one pass. Inputs and outputs are its nonzeros."""
        graph = cls(
            [function.nnz_in(i) for i in range(function.n_in())],
            [[0] * function.nnz_out(i) for i in range(function.n_out())],
        )
        count = function.n_instructions()
        node_in = [0] * function.sz_w()
        expressions = None
        operations, operands = graph.operations, graph.operands
        fields = function.instruction_id, function.instruction_input, function.instruction_output
        for k, (operation, reads, writes) in enumerate(
            clocked(zip(*(map(f, range(count)) for f in fields), strict=True))
        ):
            if operation == ca.OP_OUTPUT:
                which, index = writes
                graph.outputs[which][index] = node_in[reads[0]]
            elif operation == ca.OP_CONST:
                node_in[writes[0]] = graph.constant(function.instruction_constant(k))
            elif operation == ca.OP_INPUT:
                node_in[writes[0]] = graph.input(*reads)
            elif operation == ca.OP_CALL:
                expressions = function.instructions_sx() if expressions is None else expressions
                call = graph.apply(operation, *[node_in[slot] for slot in reads])
                graph.payload[call] = expressions[k].which_function()
                for position, slot in enumerate(writes):
                    if slot >= 0:
                        node_in[slot] = graph.apply(ca.OP_OUTPUT, call)
                        graph.payload[node_in[slot]] = position
            else:
                operands.append(tuple(map(node_in.__getitem__, reads)))
                node_in[writes[0]] = len(operations)
                graph.instructions[len(operations)] = k
                operations.append(operation)
        return graph
