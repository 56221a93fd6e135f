"""Turn Pyomo expressions into a scalar graph, without recursion and each shared part once."""

import math
from typing import Any

import casadi as ca
from pyomo.core import expr
from pyomo.core.expr import numeric_expr, relational_expr
from pyomo.core.expr.numvalue import native_types, value

from branchinfo.base.errors import ModelError
from branchinfo.base.limits import check_clock
from branchinfo.encoding.scalar_graph import ScalarGraph
from branchinfo.encoding.sizes import require_few_scalars

_OPERATIONS = {
    expr.SumExpression: ca.OP_ADD,
    expr.ProductExpression: ca.OP_MUL,
    expr.DivisionExpression: ca.OP_DIV,
    expr.NegationExpression: ca.OP_NEG,
    expr.PowExpression: ca.OP_POW,
    expr.AbsExpression: ca.OP_FABS,
    numeric_expr.MaxExpression: ca.OP_FMAX,
    numeric_expr.MinExpression: ca.OP_FMIN,
    expr.Expr_ifExpression: ca.OP_IF_ELSE_ZERO,
    expr.EqualityExpression: ca.OP_EQ,
    relational_expr.NotEqualExpression: ca.OP_NE,
    expr.AndExpression: ca.OP_AND,
    expr.OrExpression: ca.OP_OR,
    expr.NotExpression: ca.OP_NOT,
}
_WIDE = (ca.OP_ADD, ca.OP_FMAX, ca.OP_FMIN)


class ExpressionReader:
    """Builds one graph. Mutable parameters and fixed variables become entries of p."""

    def __init__(self) -> None:
        self.graph = ScalarGraph([0, 0])
        #: Each free variable by its node, whose position in x is for the caller to set.
        self.variables: dict[int, Any] = {}
        self.fixed_variables: list[Any] = []
        #: The values of p, and the components that they are of.
        self.parameters: list[float] = []
        self.parameter_components: list[Any] = []
        self._nodes: dict[int, int] = {}
        self._numbers: dict[float, int] = {}
        self._operations: dict[type, int | None] = {}
        # Nodes are known by id, so expressions that Pyomo makes on request must stay alive.
        self._roots: list[Any] = []

    def read(self, root: Any) -> int:
        """Add an expression and return its node."""
        require_few_scalars(len(self.graph.operands))
        self._roots.append(root)
        operands: list[int] = []
        stack = [(None, iter([root]), operands)]
        while True:
            parent, children, operands = stack[-1]
            for child in children:
                if type(child) in native_types:
                    operands.append(self._number(child))
                elif id(child) in self._nodes:
                    operands.append(self._nodes[id(child)])
                elif child.is_expression_type():
                    stack.append((child, iter(child.args), []))
                    break
                else:
                    operands.append(self._nodes.setdefault(id(child), self._leaf(child)))
            else:
                if parent is None:
                    return operands[0]
                check_clock()
                stack.pop()
                stack[-1][2].append(
                    self._nodes.setdefault(id(parent), self._node(parent, operands))
                )

    def _number(self, number: Any) -> int:
        if number is None or isinstance(number, complex | str) or math.isnan(number):
            raise ModelError(f"it holds {number!r}, and only real numbers are supported")
        if number not in self._numbers:
            self._numbers[number] = self.graph.constant(float(number))
        return self._numbers[number]

    def _leaf(self, leaf: Any) -> int:
        if leaf.is_variable_type() and not leaf.fixed:
            node = self.graph.input(0, len(self.variables))
            self.variables[node] = leaf
            return node
        number = value(leaf, exception=False)
        if number is None or isinstance(number, complex):
            raise ModelError(f"{leaf.name} has no real value")
        if leaf.is_constant():
            return self._number(number)
        if leaf.is_variable_type():
            self.fixed_variables.append(leaf)
        self.parameters.append(float(number))
        self.parameter_components.append(leaf)
        return self.graph.input(1, len(self.parameters) - 1)

    def _node(self, expression: Any, operands: list[int]) -> int:
        kind = type(expression)
        graph = self.graph
        if kind not in self._operations:
            known = (_OPERATIONS[base] for base in kind.__mro__ if base in _OPERATIONS)
            self._operations[kind] = next(known, None)
        operation = self._operations[kind]
        if operation is None:
            return self._special(expression, operands)
        if operation in _WIDE and len(operands) < 2:
            return operands[0] if operands else self._number(0)
        if operation == ca.OP_POW and graph.operations[operands[1]] == ca.OP_CONST:
            return graph.power(*operands)
        if operation in (ca.OP_AND, ca.OP_OR):
            node, *others = operands
            for other in others:
                node = graph.apply(operation, node, other)
            return node
        return graph.apply(operation, *operands)

    def _special(self, expression: Any, operands: list[int]) -> int:
        apply = self.graph.apply
        if expression.is_named_expression_type():
            return operands[0]
        if isinstance(expression, expr.InequalityExpression):
            return apply(ca.OP_LT if expression.strict else ca.OP_LE, *operands)
        if isinstance(expression, expr.RangedExpression):
            low, high = (ca.OP_LT if strict else ca.OP_LE for strict in expression.strict)
            return apply(ca.OP_AND, apply(low, *operands[:2]), apply(high, *operands[1:]))
        name = expression.getname()
        if not isinstance(expression, expr.UnaryFunctionExpression):
            raise ModelError(f"{name} is a {type(expression).__name__}, which is not supported")
        if name == "log10":
            return apply(ca.OP_MUL, self._number(1 / math.log(10)), apply(ca.OP_LOG, *operands))
        return apply(getattr(ca, f"OP_{name.upper()}"), *operands)
