"""`Number`, which stands in for one float and records what is done with it."""

import math
import numbers
import operator
import sys
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.frontends.calls.places import is_formatting
from branchinfo.frontends.paths.recording import NONE, RULES, Recording
from branchinfo.frontends.tracing.refusals import CONVERSION, UntraceableError

_REAL = (float, int, np.floating, np.integer, np.bool_)


def _binary(operation: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """An operator's method and its reflection."""
    fast, careful = RULES[operation][:2]

    def method(self: "Number", other: Any, is_reflected: bool = False) -> Any:
        recording = self.recording
        if type(other) is Number and other.recording is recording:
            right, b = other.node, other.value
        elif isinstance(other, _REAL):
            b = float(other)
            right = recording.add(ca.OP_CONST, NONE, NONE, b)
        else:
            return NotImplemented
        left, a = self.node, self.value
        if is_reflected:
            left, a, right, b = right, b, left, a
        try:
            value = fast(a, b)
        except (ArithmeticError, ValueError):
            value = float(careful(a, b))
        return Number(recording, recording.add(operation, left, right, value), value)

    return method, lambda self, other: method(self, other, True)


def _unary(operation: int) -> Callable[["Number"], "Number"]:
    fast, careful = RULES[operation][:2]

    def method(self: "Number") -> "Number":
        try:
            value = fast(self.value)
        except (ArithmeticError, ValueError):
            value = float(careful(self.value))
        return Number(self.recording, self.recording.add(operation, self.node, NONE, value), value)

    return method


def _comparison(operation: int, test: Callable[..., bool], swap: bool = False) -> Any:
    def method(self: "Number", other: Any) -> Any:
        if type(other) is not Number and not isinstance(other, _REAL):
            return NotImplemented
        a, b = (self.like(other), self) if swap else (self, self.like(other))
        return bool(
            self.recording.decide(_site(), operation, a.node, b.node, test(a.value, b.value))
        )

    return method


def _site() -> tuple[Any, int]:
    """The instruction that called the caller."""
    frame = sys._getframe(2)
    return frame.f_code, frame.f_lasti


def _extremum(operation: int, keeps_first: Callable[..., bool]) -> Callable[..., Any]:
    as_operation = _binary(operation)[0]

    def method(self: "Number", other: Any) -> Any:
        if self.recording.keeps_kinks:
            return as_operation(self, other)
        return self if keeps_first(self, other) else self.like(other)

    return method


@numbers.Real.register
class Number:
    """NumPy calls the methods that are named after its ufuncs, for an array of objects."""

    __slots__ = ("node", "recording", "value")

    def __init__(self, recording: Recording, node: int, value: float) -> None:
        self.recording, self.node, self.value = recording, node, value

    def like(self, other: Any) -> "Number":
        """Any real number as one of the same recording."""
        if type(other) is Number:
            return other
        value = float(other)
        return Number(self.recording, self.recording.add(ca.OP_CONST, NONE, NONE, value), value)

    __add__, __radd__ = _binary(ca.OP_ADD)
    __sub__, __rsub__ = _binary(ca.OP_SUB)
    __mul__, __rmul__ = _binary(ca.OP_MUL)
    __truediv__, __rtruediv__ = _binary(ca.OP_DIV)
    __pow__, __rpow__ = _binary(ca.OP_POW)
    __lt__, __gt__ = (_comparison(ca.OP_LT, operator.lt, swap) for swap in (False, True))
    __le__, __ge__ = (_comparison(ca.OP_LE, operator.le, swap) for swap in (False, True))
    __eq__, __ne__ = _comparison(ca.OP_EQ, operator.eq), _comparison(ca.OP_NE, operator.ne)
    hypot, arctan2 = _binary(ca.OP_HYPOT)[0], _binary(ca.OP_ATAN2)[0]
    maximum, minimum = _extremum(ca.OP_FMAX, operator.ge), _extremum(ca.OP_FMIN, operator.le)
    __neg__, _absolute = _unary(ca.OP_NEG), _unary(ca.OP_FABS)
    sqrt, exp, expm1 = map(_unary, (ca.OP_SQRT, ca.OP_EXP, ca.OP_EXPM1))
    log, log1p, erf = map(_unary, (ca.OP_LOG, ca.OP_LOG1P, ca.OP_ERF))
    sin, cos, tan = map(_unary, (ca.OP_SIN, ca.OP_COS, ca.OP_TAN))
    sinh, cosh, tanh = map(_unary, (ca.OP_SINH, ca.OP_COSH, ca.OP_TANH))
    arcsin, arccos, arctan = map(_unary, (ca.OP_ASIN, ca.OP_ACOS, ca.OP_ATAN))
    arcsinh, arccosh, arctanh = map(_unary, (ca.OP_ASINH, ca.OP_ACOSH, ca.OP_ATANH))
    shape = ()
    ndim = 0
    size = 1
    imag = 0.0
    real = property(lambda self: self)

    def __abs__(self) -> "Number":
        if self.recording.keeps_kinks:
            return self._absolute()
        return self if self >= 0 else -self

    fabs = __abs__

    def __pos__(self, *ignored: Any) -> "Number":
        return self

    conjugate = item = copy = sum = __copy__ = __deepcopy__ = __pos__

    def log2(self) -> "Number":
        return self.log() / math.log(2)

    def log10(self) -> "Number":
        return self.log() / math.log(10)

    def __bool__(self) -> bool:
        return bool(self != 0)

    def __floor__(self) -> int:
        return self.recording.decide(_site(), ca.OP_FLOOR, self.node, NONE, math.floor(self.value))

    def __ceil__(self) -> int:
        return -math.floor(-self)

    def __trunc__(self) -> int:
        return math.floor(self) if self >= 0 else math.ceil(self)

    __int__ = __trunc__

    def __round__(self, digits: int | None = None) -> Any:
        scaled = self * 10 ** (digits or 0)
        whole = self.recording.decide(_site(), ca.OP_FLOOR, scaled.node, NONE, round(scaled.value))
        return whole if digits is None else whole / 10**digits

    def __floordiv__(self, other: Any) -> Any:
        return NotImplemented if np.ndim(other) else float(math.floor(self / other))

    def __rfloordiv__(self, other: Any) -> Any:
        return NotImplemented if np.ndim(other) else float(math.floor(other / self))

    def __mod__(self, other: Any) -> Any:
        return NotImplemented if np.ndim(other) else self - other * (self // other)

    def __rmod__(self, other: Any) -> Any:
        return NotImplemented if np.ndim(other) else other - self * (other // self)

    def __float__(self) -> float:
        if is_formatting(sys._getframe(1)):
            return self.value
        raise UntraceableError(CONVERSION)

    def __repr__(self) -> str:
        return repr(self.value)

    def __format__(self, specification: str) -> str:
        return format(self.value, specification)
