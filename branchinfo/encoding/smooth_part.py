"""Leave all that lies below a small SX graph's kinks as one call, which needs no regrouping."""

import math

import casadi as ca

from branchinfo.base.limits import clocked
from branchinfo.encoding.lifting import LONG_SUM
from branchinfo.encoding.operations import ENCODED, LOGIC, UNENCODED, Dependence
from branchinfo.encoding.scalar_graph import ScalarGraph

#: A scalar graph of up to this many operations is fastest in SX, however it was regrouped.
FEW_SCALARS = 20_000
#: With up to this many variables, even a dense Hessian is cheap, so no sum needs a link.
FEW_VARIABLES = 300

_WALKED = ENCODED | UNENCODED | LOGIC
_POWERS = (ca.OP_POW, ca.OP_CONSTPOW)
#: A weighted sum of squares is made of these.
_IN_RADICAND = (ca.OP_ADD, ca.OP_TWICE, ca.OP_MUL, ca.OP_SQ, *_POWERS)


def with_smooth_part_whole(function: ca.Function, dependences: list[int]) -> ScalarGraph:
    """The function's graph, in which one call gives the operands of the lowest kinks."""
    graph = ScalarGraph.of(function)
    if len(graph.operations) > FEW_SCALARS or ca.OP_CALL in graph.operations:
        return graph
    operations, operands = graph.operations, graph.operands
    walked, varies = _survey(graph, dependences)
    # Each of these is an output of the call.
    tops = [node for output in graph.outputs for node in output]
    tops += [operand for node in walked for operand in operands[node]]
    cut = [n for n in dict.fromkeys(tops) if varies[n] and operands[n] and n not in walked]
    if not (walked and cut):
        return graph
    expressions = function.instructions_sx()[[graph.instructions[node] for node in cut]]
    part = ca.Function("smooth", function.sx_in(), [expressions])

    new = ScalarGraph(graph.input_sizes)
    inputs = [[new.input(k, i) for i in range(size)] for k, size in enumerate(graph.input_sizes)]
    call = new.apply(ca.OP_CALL, *(node for nodes in inputs for node in nodes))
    new.payload[call], numbers = part, {}
    for position, node in enumerate(cut):
        numbers[node] = new.apply(ca.OP_OUTPUT, call)
        new.payload[numbers[node]] = position
    for node, operation in enumerate(operations):
        if operation == ca.OP_INPUT:
            which, index = graph.payload[node]
            numbers[node] = inputs[which][index]
        elif operation == ca.OP_CONST:
            numbers[node] = new.constant(graph.payload[node])
        elif node in walked or not varies[node]:
            numbers[node] = new.apply(operation, *(numbers[other] for other in operands[node]))
    new.outputs = [[numbers[node] for node in output] for output in graph.outputs]
    return new


def _survey(graph: ScalarGraph, dependences: list[int]) -> tuple[dict[int, None], list[bool]]:
    """The nodes that the lifter has to see, and which nodes vary with x."""
    walked: dict[int, None] = {}
    varies: list[bool] = []
    terms: list[int] = []
    operations, roots = graph.operations, []
    longest = LONG_SUM if sum(graph.input_sizes) > FEW_VARIABLES else math.inf
    for node, operands in enumerate(clocked(graph.operands)):
        operation = operations[node]
        if not operands:
            is_input = operation == ca.OP_INPUT
            varies.append(is_input and dependences[graph.payload[node][0]] > Dependence.FIXED)
            terms.append(1)
            continue
        a, b = operands[0], operands[-1]
        varies.append(varies[a] or varies[b])
        terms.append(terms[a] + terms[b] if operation in (ca.OP_ADD, ca.OP_SUB) else 1)
        is_root = operation in _POWERS and operations[b] == ca.OP_CONST and 0 < graph.payload[b] < 1
        if a in walked or b in walked or operation in _WALKED or is_root or terms[-1] > longest:
            walked[node] = None
        if operation == ca.OP_SQRT:
            roots.append(a)
    seen = set()
    while roots:  # A root may be a 2-norm, which only its squares can tell.
        if (node := roots.pop()) not in seen and operations[node] in _IN_RADICAND:
            seen.add(node)
            walked[node] = None
            roots += graph.operands[node] * (operations[node] in _IN_RADICAND[:3])
    return walked, varies
