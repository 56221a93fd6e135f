"""Read an MX function into a list of nodes, and find the patterns that make one operator."""

from dataclasses import dataclass, field

import casadi as ca

from branchinfo.base.limits import clocked
from branchinfo.encoding.operations import (
    ENCODED,
    EXTREMA,
    GATES,
    LINEAR,
    Dependence,
    dependence_of,
)
from branchinfo.encoding.sizes import require_few_vectors

#: In place of an operation code: one output of a node that has several.
PART = -1
_MAXIMA = (ca.OP_FMAX, ca.OP_MMAX)


@dataclass(eq=False)
class Node:
    """One instruction of an MX function."""

    operation: int
    #: The original expression, which knows how to apply itself to new operands.
    source: ca.MX
    operands: list["Node"]
    dependence: int = Dependence.FIXED
    uses: int = 0
    #: Some later operation has curvature in this one's result, or repeats it many times.
    curved: bool = False
    #: For a `PART`, which output; for a maximum, which operands are arms with either sign.
    position: int = 0
    both_signs: set["Node"] = field(default_factory=set)


def read_nodes(function: ca.Function, inputs: list[int]) -> list[Node]:
    """The live nodes in order, for inputs that vary with x as given, with operators merged."""
    nodes: list[Node] = []
    slots: dict[int, Node] = {}
    require_few_vectors(function.n_instructions())
    for k in clocked(range(function.n_instructions())):
        operation, source = function.instruction_id(k), function.instruction_MX(k)
        if operation == ca.OP_INPUT:
            node = Node(operation, source, [], inputs[source.info()["ind"]])
        else:
            operands = [slots[slot] for slot in function.instruction_input(k)]
            level = max((operand.dependence for operand in operands), default=Dependence.FIXED)
            node = Node(operation, source, operands, dependence_of(operation, level))
            for operand in operands:
                operand.uses += 1
        nodes.append(node)
        if operation == ca.OP_OUTPUT:
            continue
        for position, slot in enumerate(function.instruction_output(k)):
            if not source.has_output():
                slots[slot] = node
            elif slot >= 0:
                part = source.get_output(position)
                slots[slot] = Node(PART, part, [node], node.dependence, position=position)
                nodes.append(slots[slot])
    return _merged(nodes)


def _merged(nodes: list[Node]) -> list[Node]:
    live = {node for node in nodes if node.operation == ca.OP_OUTPUT}
    for node in clocked(reversed(nodes)):
        if node not in live:
            continue
        if node.dependence == Dependence.CONTINUOUS:
            if node.operation in EXTREMA:
                _merge_arms(node)
            elif node.operation in (ca.OP_ADD, ca.OP_MUL):
                _merge_if_else(node)
        live.update(node.operands)
        curves = node.curved if is_linear(node) else not _is_kink(node)
        for operand in node.operands:
            operand.curved |= curves or _is_broadcast(operand, node)
    return [node for node in nodes if node in live]


def _is_broadcast(operand: Node, user: Node) -> bool:
    if (
        user.operation in (ca.OP_OUTPUT, ca.OP_VERTCAT, ca.OP_HORZCAT, PART)
        or user.source.has_output()
    ):
        return False
    return operand.uses > 4 or user.source.nnz() > 4 * operand.source.nnz()


def _is_kink(node: Node) -> bool:
    return node.operation in ENCODED and node.operation != ca.OP_SQRT


def is_linear(node: Node) -> bool:
    """Whether a node is linear in those operands that vary with x."""
    if node.operation in LINEAR or node.operation == PART:
        return True
    fixed = [operand.dependence == Dependence.FIXED for operand in node.operands]
    if node.operation in (ca.OP_MUL, ca.OP_DOT, ca.OP_MTIMES):
        return fixed[-1] or fixed[-2]
    return node.operation == ca.OP_DIV and fixed[1]


def _merge_arms(root: Node) -> None:
    """Make a chain of fmax or fmin one node. An `abs` in a maximum becomes two of its arms."""
    arms = []
    stack = root.operands[::-1]
    chains = root.operation in (ca.OP_FMAX, ca.OP_FMIN)
    while stack:
        node = stack.pop()
        inner = node.uses == 1 and node.dependence == Dependence.CONTINUOUS
        if inner and chains and node.operation == root.operation:
            stack += node.operands[::-1]
            continue
        if inner and node.operation == ca.OP_FABS and root.operation in _MAXIMA:
            node = node.operands[0]
            root.both_signs.add(node)
        elif root.operation == ca.OP_NORMINF:
            root.both_signs.add(node)
        arms.append(node)
    root.operands = arms


def _merge_if_else(node: Node) -> None:
    """Turn CasADi's spellings of if_else into one node (condition, then[, otherwise])."""
    for a, b in (node.operands, node.operands[::-1]):
        if node.operation == ca.OP_MUL:
            if a.operation in GATES and b.dependence == Dependence.CONTINUOUS:
                node.operation, node.operands = GATES[a.operation], [a, b]
                return
        elif a.operation == b.operation == ca.OP_IF_ELSE_ZERO:
            opposite = b.operands[0]
            if opposite.operation == ca.OP_NOT and opposite.operands[0] is a.operands[0]:
                node.operation, node.operands = ca.OP_IF_ELSE_ZERO, [*a.operands, b.operands[1]]
                return


def squares_under(root: Node) -> tuple[list[Node], list[Node]] | None:
    """Return the squares and the nodes between, if `root` is a linear map of squares."""
    squares = []
    between = []
    stack = [root]
    seen = {root}
    while stack:
        node = stack.pop()
        if _is_square(node):
            squares.append(node)
        elif node.operation != ca.OP_INPUT and (not node.operands or is_linear(node)):
            between.append(node)
            fresh = [operand for operand in dict.fromkeys(node.operands) if operand not in seen]
            seen.update(fresh)
            stack += fresh
        else:
            return None
    return squares, between


def _is_square(node: Node) -> bool:
    if node.operation in (ca.OP_MUL, ca.OP_DOT):
        return node.operands[0] is node.operands[1]
    if node.operation == ca.OP_MTIMES and node.source.is_scalar():
        start, left, right = node.operands
        mirrored = left.operation in (ca.OP_TRANSPOSE, ca.OP_RESHAPE) and left.operands[0] is right
        return mirrored and start.source.is_zero()
    return node.operation == ca.OP_SQ
