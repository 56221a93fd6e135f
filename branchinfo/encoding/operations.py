"""What the encoder needs to know about CasADi's operation codes."""

from enum import IntEnum

import casadi as ca

NAMES = {getattr(ca, name): name[3:].lower() for name in dir(ca) if name.startswith("OP_")}


def _codes(names: str) -> frozenset[int]:
    return frozenset(getattr(ca, f"OP_{name.upper()}") for name in names.split())


#: A switch's name, and its output where its argument is below, above and at zero.
SWITCHES = {
    ca.OP_LT: ("<", (1.0, 0.0, 0.0)),
    ca.OP_LE: ("<=", (1.0, 0.0, 1.0)),
    ca.OP_EQ: ("==", (0.0, 0.0, 1.0)),
    ca.OP_NE: ("!=", (1.0, 1.0, 0.0)),
    ca.OP_SIGN: ("sign", (-1.0, 1.0, 0.0)),
}
#: In place of an operation code: (sign(u), v) multiplied, which is an if_else between v and -v.
SIGNED = 1000
LOGIC = _codes("not and or")
#: What a product becomes if one factor is the result of one of these operations.
GATES = dict.fromkeys(LOGIC | _codes("lt le eq ne"), ca.OP_IF_ELSE_ZERO) | {ca.OP_SIGN: SIGNED}
EXTREMA = _codes("fmax fmin mmax mmin norminf")
NORMS = _codes("normf norm2")
#: Operations that are lifted, or may be: a square root can be a 2-norm.
ENCODED = (
    frozenset({SIGNED, *SWITCHES})
    | EXTREMA
    | NORMS
    | _codes("fabs norm1 copysign if_else_zero hypot sqrt")
)
#: Nonsmooth operations with no finite set of arms. They stay inside the branches.
UNENCODED = _codes("floor ceil fmod remainder low find bspline") | _codes(
    "getnonzeros_param setnonzeros_param addnonzeros_param"
)
#: CasADi 3.8's reverse mode gives these a wrong Jacobian if an operand is a scalar and the other is
#: not. The lifted graph repeats such a scalar first.
BROADCAST_BADLY = _codes("add sub fmod remainder")
#: Operations that only move, add or negate their operands' entries.
LINEAR = _codes(
    "add sub neg twice assign transpose reshape project sparsity_cast getnonzeros setnonzeros "
    "addnonzeros vertcat horzcat diagcat vertsplit horzsplit diagsplit horzrepmat horzrepsum output"
)


class Dependence(IntEnum):
    """How an expression varies with x. Only an operator on something `CONTINUOUS` is a kink."""

    FIXED = 0
    STEPPED = 1
    CONTINUOUS = 2


def dependence_of(operation: int, operands: int) -> int:
    """The dependence of an operation's result, given the greatest among its operands."""
    if operation in SWITCHES or operation in LOGIC:
        return min(operands, Dependence.STEPPED)
    return operands
