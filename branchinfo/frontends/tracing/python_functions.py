"""The stand-ins for `math` and `float`, which traces and recorded paths share.

Python's own versions would turn a value that depends on x into a plain number. So each function of
`math` is written here once, in terms of *primitives* that have NumPy's and SciPy's names. A trace
supplies primitives on arrays (`stand_ins`), and a recording on single numbers (`paths.library`).
"""

import math
from collections.abc import Callable, Mapping
from types import SimpleNamespace
from typing import Any

import numpy as np

Function = Callable[..., Any]

#: The primitive for each function of `math` that has another name in NumPy or SciPy.
_RENAMED = {
    "pow": "power",
    "fsum": "sum",
    "sumprod": "dot",
    "lgamma": "gammaln",
    **{f"a{name}": f"arc{name}" for name in ("sin", "cos", "tan", "tan2", "sinh", "cosh", "tanh")},
}
#: The binary digits of a double.
_DIGITS = 53


def math_functions(primitives: Mapping[str, Function]) -> dict[str, Function]:
    """Return a stand-in, by name, for each function of `math` that the primitives can express.

    Two primitives are not NumPy's: `norm` is the 2-norm of a vector, and `as_integer` gives a whole
    number the type of an integer.
    """
    use = SimpleNamespace(**primitives)

    def frexp(u: Any) -> tuple[Any, Any]:
        exponent = use.floor(use.log2(use.where(u == 0, 0.5, abs(u)))) + 1
        return u / 2**exponent, use.as_integer(exponent)

    def isclose(a: Any, b: Any, *, rel_tol: float = 1e-9, abs_tol: float = 0.0) -> Any:
        return abs(a - b) <= use.maximum(rel_tol * use.maximum(abs(a), abs(b)), abs_tol)

    formulas: dict[str, Function] = {
        "prod": lambda items, start=None: (
            use.prod(items) if start is None else start * use.prod(items)
        ),
        "fma": lambda a, b, c: a * b + c,
        "log": lambda u, base=None: use.log(u) if base is None else use.log(u) / use.log(base),
        "hypot": lambda *sides: use.norm(use.stack(sides)),
        "dist": lambda p, q: use.norm(use.subtract(p, q)),
        "remainder": lambda a, b: a - b * use.rint(a / b),
        "modf": lambda u: (use.fmod(u, 1), use.trunc(u)),
        "frexp": frexp,
        "ldexp": lambda u, exponent: u * 2**exponent,
        "ulp": lambda u: 2.0 ** (frexp(u)[1] - _DIGITS),
        "nextafter": lambda u, towards, steps=1: u,  # The step is lost in any graph's rounding.
        "isclose": isclose,
    }
    found = {name: primitives.get(_RENAMED.get(name, name)) for name in dir(math)}
    return {name: function for name, function in found.items() if callable(function)} | formulas


class _FloatType(type):
    """The type of the stand-ins for `float`, which NumPy takes as a dtype too."""

    dtype = np.dtype(float)
    convert: Function
    is_float: Callable[[Any], bool]

    def __call__(cls, value: Any = 0.0) -> Any:
        return cls.convert(value)

    def __instancecheck__(cls, instance: Any) -> bool:
        return isinstance(instance, float) or cls.is_float(instance)

    def __eq__(cls, other: object) -> bool:
        return (
            type(other) is _FloatType or other is float or other is np.float64 or cls.dtype is other
        )

    def __hash__(cls) -> int:
        return hash(float)


def float_type(convert: Function, is_float: Callable[[Any], bool]) -> type:
    """Return a stand-in for `float` that calls `convert`, and has what `is_float` as instances."""
    return _FloatType("float", (), {"convert": convert, "is_float": is_float})
