"""A graph of scalar operations in plain Python lists: how SX and Pyomo models are held."""

from dataclasses import dataclass, field
from typing import Any

import casadi as ca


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

    def apply(self, operation: int, *operands: int) -> int:
        """Add a node and return its number."""
        self.operations.append(operation)
        self.operands.append(operands)
        return len(self.operands) - 1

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
