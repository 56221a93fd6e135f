"""NumPy's ufuncs, and the other functions that work entry by entry."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy import special

from branchinfo.frontends.tracing.array import (
    Traced,
    cast,
    column_of,
    numbers_of,
    operand,
    tape_of,
    typed,
    varies,
)
from branchinfo.frontends.tracing.handlers import Role, handles
from branchinfo.frontends.tracing.refusals import UntraceableError, refusal
from branchinfo.frontends.tracing.tape import BOOLEAN, DEFINED, NONNEGATIVE, Column, shared_facts

Rule = Callable[[list[Column]], Column]


def entrywise(rule: Rule, *values: Any) -> Traced:
    """Apply a rule for columns to arrays, with NumPy's broadcasting."""
    operands = list(map(operand, values))
    shapes = {value.shape for value in operands}
    shape = shapes.pop() if len(shapes) == 1 else np.broadcast_shapes(*shapes)
    expression, facts = rule([column_of(value, shape) for value in operands])
    if shape and expression.is_scalar():  # CasADi simplifies (u + scalar) - u to the scalar.
        expression = ca.repmat(expression, math.prod(shape), 1)
    return Traced.of(tape_of(operands), expression, facts, shape)


def nan_of(arms: Column) -> ca.MX:
    """Next to nothing, or NaN where an arm is: NumPy's maximum passes on what CasADi's ignores."""
    return 1e-100 * ca.atan(arms.expression)


def _operation(
    code: int, *, keeps: int = DEFINED, adds: int = 0, domain: int = 0, swap: bool = False
) -> Rule:
    """The rule of a CasADi operation. Its result is defined if the operands' facts are `domain`."""

    def rule(columns: list[Column]) -> Column:
        facts, operands = shared_facts(columns), [column.expression for column in columns]
        if facts & domain != domain:
            facts &= ~DEFINED
        build = ca.MX.unary if len(operands) == 1 else ca.MX.binary
        return Column(build(code, *(operands[::-1] if swap else operands)), facts & keeps | adds)

    return rule


def _extremum(code: int, passes_nan: bool) -> Rule:
    def rule(columns: list[Column]) -> Column:
        expression, facts = _operation(code, keeps=DEFINED | NONNEGATIVE | BOOLEAN)(columns)
        for column in columns:
            if code == ca.OP_FMAX:
                facts |= column.facts & NONNEGATIVE
            if passes_nan and not column.facts & DEFINED:
                expression = expression + nan_of(column)
        return Column(expression, facts)

    return rule


def _logic(code: int, swap: bool = False) -> Rule:
    return _operation(code, adds=BOOLEAN | NONNEGATIVE | DEFINED, swap=swap)


_SIGNED = DEFINED | NONNEGATIVE
_RULES: dict[Any, Rule] = {
    np.add: _operation(ca.OP_ADD, keeps=_SIGNED),
    np.subtract: _operation(ca.OP_SUB),
    np.multiply: _operation(ca.OP_MUL, keeps=_SIGNED | BOOLEAN),
    np.divide: _operation(ca.OP_DIV, keeps=_SIGNED),
    np.maximum: _extremum(ca.OP_FMAX, passes_nan=True),
    np.minimum: _extremum(ca.OP_FMIN, passes_nan=True),
    np.fmax: _extremum(ca.OP_FMAX, passes_nan=False),
    np.fmin: _extremum(ca.OP_FMIN, passes_nan=False),
    np.sqrt: _operation(ca.OP_SQRT, adds=NONNEGATIVE, domain=NONNEGATIVE),
    np.log1p: _operation(ca.OP_LOG1P, keeps=_SIGNED, domain=NONNEGATIVE),
    np.less: _logic(ca.OP_LT),
    np.less_equal: _logic(ca.OP_LE),
    np.greater: _logic(ca.OP_LT, swap=True),
    np.greater_equal: _logic(ca.OP_LE, swap=True),
    np.equal: _logic(ca.OP_EQ),
    np.not_equal: _logic(ca.OP_NE),
    np.logical_and: _logic(ca.OP_AND),
    np.logical_or: _logic(ca.OP_OR),
    np.logical_not: _logic(ca.OP_NOT),
    np.negative: _operation(ca.OP_NEG),
    np.absolute: _operation(ca.OP_FABS, adds=NONNEGATIVE),
    np.square: _operation(ca.OP_SQ, adds=NONNEGATIVE),
    np.arctan: _operation(ca.OP_ATAN),
    np.arctan2: _operation(ca.OP_ATAN2),
    np.arcsinh: _operation(ca.OP_ASINH),
    special.erf: _operation(ca.OP_ERF),
}
for _name in ("exp", "cosh", "hypot"):
    _RULES[getattr(np, _name)] = _operation(getattr(ca, f"OP_{_name.upper()}"), adds=NONNEGATIVE)
for _name in "sin cos tan sinh tanh expm1 sign floor ceil fmod copysign".split():  # noqa: SIM905
    _RULES[getattr(np, _name)] = _operation(getattr(ca, f"OP_{_name.upper()}"))
for _name in ("sin", "cos", "cosh", "tanh"):
    _RULES[getattr(np, f"arc{_name}")] = _operation(getattr(ca, f"OP_A{_name.upper()}"), keeps=0)

for _ufunc, _rule in _RULES.items():
    handles(_ufunc)(partial(entrywise, _rule))

_IN_OTHER_TERMS: dict[Any, Callable[..., Any]] = {
    np.fabs: np.absolute,
    **dict.fromkeys([np.positive, np.conjugate], lambda u: u),
    np.logical_xor: lambda a, b: (a != 0) != (b != 0),
    np.reciprocal: lambda u: 1 / u,
    np.cbrt: lambda u: np.sign(u) * abs(u) ** (1 / 3),
    np.exp2: lambda u: np.exp(u * math.log(2)),
    np.log2: lambda u: np.log(u) / math.log(2),
    np.log10: lambda u: np.log(u) / math.log(10),
    **dict.fromkeys([np.deg2rad, np.radians], lambda u: u * (math.pi / 180)),
    **dict.fromkeys([np.rad2deg, np.degrees], lambda u: u * (180 / math.pi)),
    np.trunc: lambda u: u - np.fmod(u, 1),
    np.rint: lambda u: np.floor(u + 0.5) - (np.remainder(u, 2) == 0.5),
    np.floor_divide: lambda a, b: np.floor(a / b),
    np.remainder: lambda a, b: a - b * np.floor(a / b),
    np.heaviside: lambda u, at_zero: np.where(u == 0, at_zero, u > 0),
    np.sinc: lambda u: np.where(u == 0, 1, np.sin(math.pi * u) / (math.pi * u)),
    special.xlogy: lambda a, b: np.where(a == 0, 0, a * np.log(b)),
    special.huber: lambda delta, u: _huber(delta, u),
}


def _on_operands(formula: Callable[..., Any], *values: Any) -> Any:
    return formula(*map(operand, values))


for _ufunc, _formula in _IN_OTHER_TERMS.items():
    handles(_ufunc)(partial(_on_operands, _formula))


@handles(np.log)
def _log(u: Any) -> Traced:
    u = operand(u)
    known = u.tape.logarithms(u.numbers)
    return (
        entrywise(_operation(ca.OP_LOG, domain=NONNEGATIVE), u) if known is None else u.like(known)
    )


@handles(np.round, np.around)
def _round(a: Any, decimals: int = 0) -> Any:
    """A graph would see only the flat steps. Differences see the slope of the staircase."""
    raise UntraceableError("Rounding hides the slope. Round the answer, not what leads to it.")


@handles(np.invert)
def _invert(u: Any) -> Any:
    return np.logical_not(u) if typed(u).dtype == bool else -1 - operand(u)


def _bitwise(logical: np.ufunc, a: Any, b: Any) -> Any:
    if not shared_facts([column_of(operand(u)) for u in (a, b)]) & BOOLEAN:
        raise UntraceableError(
            "&, | and ^ can be traced for booleans, and integers that are 0 or 1."
        )
    return logical(operand(a), operand(b))


for _name in ("and", "or", "xor"):
    handles(getattr(np, f"bitwise_{_name}"))(partial(_bitwise, getattr(np, f"logical_{_name}")))


def _guard(ufunc: np.ufunc, u: Any) -> Any:
    """A test for NaN or infinity has one answer for what is defined everywhere."""
    if column_of(u := operand(u)).facts & DEFINED != DEFINED:
        raise refusal(ufunc.__name__)
    return ufunc(np.zeros(u.shape))


for _ufunc in (np.isnan, np.isinf, np.isfinite):
    handles(_ufunc)(partial(_guard, _ufunc))


def _huber(delta: Any, u: Any) -> Any:
    return np.where(abs(u) <= delta, u**2 / 2, delta * (abs(u) - delta / 2))


@handles(np.power, np.float_power)
def _power(base: Any, exponent: Any) -> Traced:
    exponent = operand(exponent)
    if varies(exponent) or (exponent % 1).any():
        return entrywise(
            _operation(ca.OP_POW, adds=NONNEGATIVE, domain=NONNEGATIVE), base, exponent
        )
    adds = 0 if (exponent % 2).any() else NONNEGATIVE
    return entrywise(_operation(ca.OP_POW, adds=adds), base, exponent)


@handles(np.where)
def _where(condition: Any, *arms: Any) -> Traced:
    if not varies(condition):
        tape = tape_of(arms)
        return Traced(tape, np.where(typed(condition), *(numbers_of(arm, tape) for arm in arms)))

    def rule(columns: list[Column]) -> Column:
        size = max(column.expression.numel() for column in columns)
        parts = [ca.repmat(part, size // part.numel(), 1) for part, _ in columns]
        return Column(ca.if_else(*parts), shared_facts(columns[1:]))

    return entrywise(rule, condition, *arms)


@handles(np.select)
def _select(condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in zip(condlist[::-1], choicelist[::-1], strict=True):
        default = np.where(typed(condition), operand(choice), operand(default))
    return default


@handles(np.piecewise, role=Role.RESULT)
def _piecewise(x: Any, condlist: Any, funclist: Any, *arguments: Any) -> Any:
    conditions = list(condlist) if isinstance(condlist, list | tuple) else [condlist]
    pieces = [piece(x, *arguments) if callable(piece) else piece for piece in funclist]
    count = len(conditions)
    return cast(_select(conditions[::-1], pieces[:count][::-1], *pieces[count:]), typed(x).dtype)


@handles(np.clip)
def _clip(a: Any, a_min: Any = None, a_max: Any = None, *, min: Any = None, max: Any = None) -> Any:
    a = operand(a)
    for limit, ufunc in zip(
        (a_min, min, a_max, max), [np.maximum] * 2 + [np.minimum] * 2, strict=True
    ):
        if limit is not None and (varies(limit) or not np.isinf(limit).all()):
            a = ufunc(a, operand(limit))
    return a


@handles(np.polyval)
def _polyval(p: Any, x: Any) -> Any:
    total = np.zeros(np.shape(x := operand(x)))
    for coefficient in operand(p):
        total = total * x + coefficient
    return total


@handles(np.interp)
def _interp(x: Any, xp: Any, fp: Any) -> Any:
    """Each change of slope is a hinge; at fixed x, the result is a weighted mean of two values."""
    x, xp, fp = map(operand, (x, xp, fp))
    if not varies(xp) and (np.diff(xp) < 0).any():
        raise UntraceableError("The knots xp of np.interp must be in rising order.")
    if varies(x) or varies(xp):
        bends = np.diff(np.diff(fp) / np.diff(xp), prepend=0, append=0)
        return fp[0] + np.maximum(x[..., None] - xp, 0) @ bends
    place = np.interp(x, xp, np.arange(xp.size))
    below, above = np.floor(place).astype(int), np.ceil(place).astype(int)
    return fp[below] + (place - below) * (fp[above] - fp[below])
