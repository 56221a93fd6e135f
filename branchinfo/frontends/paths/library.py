"""The stand-ins with which a function's copy keeps its `Number`s out of floats."""

import builtins
import functools
import math
from collections.abc import Callable
from types import CodeType
from typing import Any

import numpy as np
from scipy import special

from branchinfo.frontends.calls.places import Places
from branchinfo.frontends.paths import both_arms
from branchinfo.frontends.paths.number import Number
from branchinfo.frontends.paths.recording import Recording
from branchinfo.frontends.paths.rewriting import HELPERS, with_both_arms
from branchinfo.frontends.tracing.library import ALLOCATING
from branchinfo.frontends.tracing.namespace import Namespace, Proxy
from branchinfo.frontends.tracing.python_functions import float_type, math_functions


def _has_numbers(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_has_numbers, value))
    return type(value) is Number or (isinstance(value, np.ndarray) and value.dtype == object)


def _method(name: str, plain: Callable[..., Any]) -> Callable[..., Any]:
    """Return a method of `Number` as a function that takes plain numbers too."""

    def function(*operands: Any) -> Any:
        for operand in operands:
            if type(operand) is Number:
                return getattr(Number, name)(*map(operand.like, operands))
        return plain(*operands)

    return function


def _question(test: Callable[[float], bool]) -> Callable[..., Any]:
    return lambda u: test(u.value if type(u) is Number else u)


_METHODS = """sqrt exp expm1 log log1p log2 log10 sin cos tan sinh cosh tanh arcsin arccos arctan
arcsinh arccosh arctanh arctan2 hypot fabs maximum minimum"""
#: By name: the ufuncs of NumPy and SciPy, for single numbers.
_SCALAR = {name: _method(name, getattr(np, name)) for name in _METHODS.split()}
_SCALAR |= {name: _question(getattr(math, name)) for name in ("isnan", "isinf", "isfinite")}
_SCALAR |= {
    "erf": _method("erf", special.erf),
    "fmax": _SCALAR["maximum"],
    "fmin": _SCALAR["minimum"],
    "expit": lambda u: (1 + _SCALAR["tanh"](u / 2)) / 2,
    "copysign": lambda u, sign: abs(u) if sign >= 0 else -abs(u),
    **dict.fromkeys(["radians", "deg2rad"], lambda u: u * (math.pi / 180)),
    **dict.fromkeys(["degrees", "rad2deg"], lambda u: u * (180 / math.pi)),
}
#: The primitives that only `math` needs, as NumPy's own take arrays of `Number`s.
_FOR_MATH: dict[str, Callable[..., Any]] = {
    "power": pow,
    "sum": sum,
    "prod": math.prod,
    "floor": math.floor,
    "trunc": math.trunc,
    "rint": round,
    "as_integer": int,
    "stack": tuple,
    "fmod": lambda a, b: a - b * math.trunc(a / b),
    "where": lambda condition, then, otherwise: then if condition else otherwise,
    "subtract": lambda p, q: [a - b for a, b in zip(p, q, strict=True)],
    "norm": lambda sides: _SCALAR["sqrt"](sum(side**2 for side in sides)),
}
_MATH = math_functions(_SCALAR | _FOR_MATH)
_MAXIMUM, _MINIMUM = (np.frompyfunc(_SCALAR[name], 2, 1) for name in ("maximum", "minimum"))


def _clip(u: Any, low: Any, high: Any) -> Any:
    u = u if low is None else _MAXIMUM(u, low)
    return u if high is None else _MINIMUM(u, high)


def _interp(u: Any, knots: Any, values: Any) -> Any:
    """Return a linear table, whose knots are increasing, as the sum of its hinges."""
    changes = np.diff(np.diff(values) / np.diff(knots), prepend=0.0, append=0.0)
    hinges = (_MAXIMUM(u - knot, 0.0) for knot in knots)
    return sum((hinge * change for hinge, change in zip(hinges, changes, strict=True)), values[0])


#: By name and number of arguments: the functions whose kinks NumPy would make into decisions.
_WITH_KINKS: dict[tuple[str, int], Callable[..., Any]] = {
    ("clip", 3): _clip,
    ("interp", 3): _interp,
    **{(name, 1): lambda a: _MAXIMUM.reduce(np.ravel(a)) for name in ("max", "amax")},
    **{(name, 1): lambda a: _MINIMUM.reduce(np.ravel(a)) for name in ("min", "amin")},
}


def _call(function: Any, *arguments: Any, **keywords: Any) -> Any:
    """Call a function of NumPy, SciPy or `math`."""
    name = getattr(function, "__name__", "")
    if any(function is allocate for allocate in ALLOCATING):
        array = function(*arguments, **keywords)
        return array.astype(object) if array.dtype == float else array
    is_math = getattr(function, "__module__", None) == "math"
    if is_math and name == "fsum":
        arguments = (list(*arguments),)
    if not _has_numbers(arguments):
        return function(*arguments, **keywords)
    if is_math:
        return _MATH.get(name, function)(*arguments, **keywords)
    if isinstance(function, np.ufunc) and name in _SCALAR and not keywords:
        result = np.frompyfunc(_SCALAR[name], function.nin, 1)(*arguments)
        return np.asarray(result, bool)[()] if name.startswith("is") else result
    if (own := _WITH_KINKS.get((name, len(arguments)))) and not keywords:
        return own(*arguments)
    if function is np.array or function is np.asarray:
        dtype = keywords.pop("dtype", arguments[1] if len(arguments) > 1 else None)
        keeps = dtype is None or np.dtype(dtype) == float
        return function(arguments[0], dtype=object if keeps else dtype, **keywords)
    return function(*arguments, **keywords)


def _extremum(original: Any, pair: Callable[..., Any], *arguments: Any, **keywords: Any) -> Any:
    if keywords or not arguments:
        return original(*arguments, **keywords)
    if len(arguments) == 2 and {*map(type, arguments)} <= {Number, float}:
        return pair(*arguments)
    items = list(arguments[0]) if len(arguments) == 1 else arguments
    are_single = all(isinstance(item, Number | float | int | np.number) for item in items)
    return functools.reduce(pair, items) if are_single and _has_numbers(items) else original(items)


def _to_float(value: Any) -> Any:
    value = value.item() if isinstance(value, np.ndarray) and value.dtype == object else value
    return value if type(value) is Number else float(value)


class RecordedNamespace(Namespace):
    """A copy of the user's function that is to run on `Number`s."""

    builtins = {  # noqa: RUF012
        "max": functools.partial(_extremum, builtins.max, _method("maximum", builtins.max)),
        "min": functools.partial(_extremum, builtins.min, _method("minimum", builtins.min)),
        "float": float_type(_to_float, lambda value: type(value) is Number),
        HELPERS: both_arms,
    }

    def __init__(self, places: Places, recording: Recording, takes_both_arms: bool = False) -> None:
        super().__init__(places)
        self._recording, self._takes_both_arms = recording, takes_both_arms

    def code_for(self, code: CodeType) -> CodeType:
        return with_both_arms(code) if self._takes_both_arms else code

    def is_own_number(self, value: Any) -> bool:
        return type(value) is Number and value.recording is self._recording

    def numeric_function(self, function: Any) -> Any:
        return Proxy(function, self.stand_in, functools.partial(_call, function))
