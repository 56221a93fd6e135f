"""Keep NaN and infinity out of derivatives.

Reverse differentiation multiplies a dead arm's partial derivatives by zero, and 0 * NaN is NaN. A
guard moves an operand that is outside its operation's domain to a harmless value, and one on the
boundary just inside, so that sqrt has a steep but finite slope at 0. Guarded graphs give
derivatives only; values always come from the model as written.
"""

from collections.abc import Callable

import casadi as ca

TINY = 1e-20


def _positive(u: ca.MX) -> list[ca.MX]:
    return [ca.if_else(u >= 0, u + TINY, 1)]


def _nonzero(u: ca.MX) -> ca.MX:
    return u + TINY * (u == 0)


def _unit(u: ca.MX) -> list[ca.MX]:
    return [ca.if_else(ca.fabs(u) <= 1, u * (1 - 2e-16), 0)]


def _bounded(u: ca.MX) -> list[ca.MX]:
    return [ca.fmax(ca.fmin(u, 700), -700)]


def _power(base: ca.MX, exponent: ca.MX) -> list[ca.MX]:
    negative = ca.if_else(exponent == ca.floor(exponent), base, 1)
    return [ca.if_else(base >= 0, base + TINY, negative), exponent]


#: By operation: its operands, made safe.
GUARDS: dict[int, Callable[..., list[ca.MX]]] = {
    ca.OP_SQRT: _positive,
    ca.OP_LOG: _positive,
    ca.OP_LOG1P: lambda u: [ca.if_else(u > -1, u, 0)],
    ca.OP_POW: _power,
    ca.OP_CONSTPOW: _power,
    ca.OP_DIV: lambda a, b: [a, _nonzero(b)],
    ca.OP_INV: lambda u: [_nonzero(u)],
    ca.OP_ATAN2: lambda a, b: [a, _nonzero(b)],
    ca.OP_ACOSH: lambda u: [ca.if_else(u >= 1, u * (1 + 4e-16), 2)],
    **dict.fromkeys([ca.OP_ASIN, ca.OP_ACOS, ca.OP_ATANH, ca.OP_ERFINV], _unit),
    **dict.fromkeys([ca.OP_EXP, ca.OP_EXPM1, ca.OP_SINH, ca.OP_COSH], _bounded),
}


def truth(condition: ca.MX) -> ca.MX:
    """Return how far a condition holds: itself if it is between 0 and 1, and else 0 or 1."""
    return ca.if_else(ca.logic_and(condition > 0, condition < 1), condition, condition != 0)


#: By logical operation: its result for such truths, as for the chances of independent events.
FUZZY_LOGIC: dict[int, Callable[..., ca.MX]] = {
    ca.OP_NOT: lambda u: 1 - u,
    ca.OP_AND: lambda u, v: u * v,
    ca.OP_OR: lambda u, v: u + v - u * v,
}
