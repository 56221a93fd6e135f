"""Special functions whose usual formulas overflow, underflow or cancel in their tails.

A numerical library chooses among formulas by the sign or the size of the argument. In a graph,
each such choice would be a kink that the function does not have. So these forms have no branch.
They pass from one formula to another by tanh, which is smooth, yet exactly -1 or 1 in floating
point once its argument is beyond 19.1.
"""

import math
from typing import Any

import numpy as np
from scipy import special

from branchinfo.frontends.tracing.array import Traced, column_of, operand, tape_of, varies
from branchinfo.frontends.tracing.handlers import handles
from branchinfo.frontends.tracing.tape import DEFINED, NONNEGATIVE

#: erfc passes from 1 - erf to a continued fraction here, where both have 13 correct digits.
_ERFC_CHANGE = 2.0
#: With this slope the change is complete 1.2 to either side, before either formula is far off.
_ERFC_STEEPNESS = 16.0
#: The fraction's relative error is about exp(-4 u sqrt(terms)): rounding level at the change.
_ERFC_TERMS = 20
#: Stirling's series is taken this far to the right, which leaves it exact down to about -10.
_GAMMA_SHIFT = 24
#: Its coefficients, B_2k / (2k (2k - 1)), from the last to the first.
_STIRLING = (1 / 1188, -1 / 1680, 1 / 1260, -1 / 360, 1 / 12)


def _step(u: Any) -> Any:
    """A smooth step from 0 to 1."""
    return (1 + np.tanh(u)) / 2


def _positive(values: Traced, argument: Traced) -> Traced:
    """The values, marked as not negative and as defined wherever their argument is."""
    facts = column_of(argument).facts & DEFINED | NONNEGATIVE
    return Traced.of(values.tape, column_of(values).expression, facts, values.shape)


def _softplus(u: Any) -> Traced:
    """log(1 + exp(u)) = s + log(exp(-s) + exp(u - s)) for any s; this s tends to max(u, 0)."""
    shift = u * _step(u)
    return _positive(shift + np.log1p(np.expm1(-shift) + np.exp(u - shift)), u)


@handles(special.log_expit)
def _log_expit(u: Any) -> Traced:
    return -_softplus(-operand(u))


@handles(special.expit)
def _expit(u: Any) -> Traced:
    logarithm = _log_expit(u)
    result = np.exp(logarithm)
    result.tape.note_logarithms(result.numbers, logarithm.numbers)
    return result


@handles(np.logaddexp)
def _logaddexp(a: Any, b: Any) -> Any:
    a, b = operand(a), operand(b)
    for constant, other in ((a, b), (b, a)):
        if not varies(constant) and not constant.any():
            return _softplus(np.broadcast_to(other, np.broadcast_shapes(a.shape, b.shape)))
    return tape_of(a, b).call(special.logsumexp, np.broadcast_arrays(a, b), 0)


@handles(np.logaddexp2)
def _logaddexp2(a: Any, b: Any) -> Any:
    return _logaddexp(operand(a) * math.log(2), operand(b) * math.log(2)) / math.log(2)


@handles(special.erfc)
def _erfc(u: Any) -> Traced:
    """In the tail, the even part of Laplace's continued fraction, which has no real pole."""
    u = operand(u)
    square = np.square(u)
    denominator = square + (2 * _ERFC_TERMS + 0.5)
    for k in range(_ERFC_TERMS, 0, -1):
        denominator = square + (2 * k - 1.5) - k * (k - 0.5) / denominator
    tail = np.exp(-square) * (u / denominator) / math.sqrt(math.pi)
    weight = _step(_ERFC_STEEPNESS * (u - _ERFC_CHANGE))
    return _positive(weight * tail + (1 - weight) * (1 - special.erf(u)), u)


@handles(special.ndtr)
def _ndtr(u: Any) -> Traced:
    return _erfc(operand(u) / -math.sqrt(2)) / 2


def _shifted_gamma(u: Any) -> tuple[Any, Any]:
    """(a, b) such that gamma(u) = exp(a) / b. Each factor of b is scaled to keep it finite."""
    far = u + _GAMMA_SHIFT
    product = 1.0
    for k in range(_GAMMA_SHIFT):
        product = product * ((u + k) / far)
    series = np.polyval(_STIRLING, 1 / far**2) / far
    return (u - 0.5) * np.log(far) - far + math.log(2 * math.pi) / 2 + series, product


@handles(special.gamma)
def _gamma(u: Any) -> Traced:
    logarithm, product = _shifted_gamma(operand(u))
    return np.exp(logarithm) / product


@handles(special.gammaln)
def _gammaln(u: Any) -> Traced:
    logarithm, product = _shifted_gamma(operand(u))
    return logarithm - np.log(product**2) / 2
