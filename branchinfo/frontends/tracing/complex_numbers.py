"""Complex values that depend on x, as their real and imaginary parts. A modulus is a 2-norm."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np
from scipy import fft, sparse

from branchinfo.frontends.tracing.array import Wrapper, typed, varies
from branchinfo.frontends.tracing.handlers import Role, handles
from branchinfo.frontends.tracing.refusals import TooLargeError, UntraceableError, refusal

#: A Fourier transform is a dense matrix in the graph, of at most this many columns.
LONGEST_TRANSFORM = 4096


class Complex(Wrapper):
    """Each part is a real array of the same shape, traced or not."""

    dtype = np.dtype(complex)

    def __init__(self, real: Any, imag: Any) -> None:
        shape = np.broadcast_shapes(np.shape(real), np.shape(imag))
        self.real, self.imag = (
            part if np.shape(part) == shape else part + np.zeros(shape) for part in (real, imag)
        )

    shape = property(lambda self: np.shape(self.real))
    ndim = property(lambda self: np.ndim(self.real))
    size = property(lambda self: np.size(self.real))
    T = property(np.transpose)

    def __len__(self) -> int:
        return len(self.real)

    def __getitem__(self, key: Any) -> Complex:
        return Complex(self.real[key], self.imag[key])

    def __getattr__(self, name: str) -> Any:
        if name in ("reshape", "flatten", "copy"):
            return lambda *a, **k: Complex(*(getattr(p, name)(*a, **k) for p in _parts(self)))
        if name.startswith("_") or not callable(function := getattr(np, name, None)):
            raise AttributeError(f"A traced complex array has no attribute {name!r}.")
        return partial(function, self)

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        raise UntraceableError(
            "Join complex values that depend on x by np.stack or np.concatenate."
        )

    def __array_ufunc__(self, ufunc: np.ufunc, method: Any, *inputs: Any, **keywords: Any) -> Any:
        if "out" in keywords and np.ndim(keywords["out"][0]):  # Another name may share the array.
            raise UntraceableError("Write `z = z + w` for `z += w` on complex arrays.")
        return super().__array_ufunc__(ufunc, method, *inputs, **keywords)

    def call(self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        return call_complex(function, arguments, keywords)


def is_complex(value: Any) -> bool:
    """Whether a value is complex, or a list that has such."""
    if type(value) in (list, tuple):
        return any(map(is_complex, value))
    return type(value) is complex or getattr(getattr(value, "dtype", None), "kind", "") == "c"


def call_complex(function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
    """Carry out a call with a complex operand, by calls on real ones."""
    if function in _TRANSFORMS:
        return _transform(function, *arguments, **keywords)
    if "out" not in keywords and "dtype" not in keywords and "initial" not in keywords:
        if function in _LINEAR:
            first, *rest = arguments
            return Complex(*(function(part, *rest, **keywords) for part in _parts(first)))
        if function in _BILINEAR and not keywords:
            return _product(function, *arguments)
        if function in _FORMULAS and (function is np.linalg.norm or not keywords):
            return _FORMULAS[function](*map(_as_complex, arguments[:2]), *arguments[2:], **keywords)
        if function is np.where and not is_complex(arguments[0]):
            arms = zip(*map(_parts, arguments[1:]), strict=True)
            return Complex(*(np.where(arguments[0], *parts) for parts in arms))
    raise refusal(f"{getattr(function, '__name__', 'This call')} of complex values")


def _parts(value: Any) -> tuple[Any, Any]:
    if type(value) in (list, tuple):
        real, imag = zip(*map(_parts, value), strict=True)
        return list(real), list(imag)
    if isinstance(value, Complex) or sparse.issparse(value):
        return value.real, value.imag
    if is_complex(value):
        return np.array(np.real(value)), np.array(np.imag(value))
    return typed(value), np.zeros(np.shape(value))


def _as_complex(value: Any) -> Complex:
    return value if isinstance(value, Complex) else Complex(*map(_typed, _parts(value)))


def _typed(part: Any) -> Any:
    return part if sparse.issparse(part) else typed(part)


def _is_zero(part: Any) -> bool:
    return not (varies(part) or sparse.issparse(part) or np.any(typed(part)))


def _product(function: Callable[[Any, Any], Any], left: Any, right: Any) -> Complex:
    """Return a product that is linear in each factor. A part that is zero costs nothing."""
    (a, b), (c, d) = (tuple(map(_typed, _parts(factor))) for factor in (left, right))
    function = operator.matmul if function is np.matmul else function

    def total(*terms: tuple[Any, Any, Any]) -> Any:
        used = [term for term in terms if not (_is_zero(term[1]) or _is_zero(term[2]))]
        if not used:
            return np.zeros(np.shape(function(*(np.zeros(np.shape(u)) for u in terms[0][1:]))))
        (sign, u, v), *rest = used
        first = function(u, v) if sign is operator.add else -function(u, v)
        return reduce(lambda sum_, term: term[0](sum_, function(*term[1:])), rest, first)

    real = total((operator.add, a, c), (operator.sub, b, d))
    return Complex(real, total((operator.add, a, d), (operator.add, b, c)))


def _quotient(z: Complex, w: Complex) -> Any:
    if not (varies(w.real) or varies(w.imag)):
        return z * (1 / (typed(w.real) + 1j * typed(w.imag)))
    if _is_zero(w.imag):
        return Complex(z.real / w.real, z.imag / w.real)
    return _quotient(z * np.conj(w), _as_complex(w.real**2 + w.imag**2))


def _power(z: Complex, w: Complex) -> Any:
    is_number = _is_zero(w.imag) and not varies(w.real) and w.size == 1
    if not is_number or (exponent := typed(w.real).item()) % 1:
        return np.exp(w * np.log(z))
    if exponent <= 0:
        return 1 / z**-exponent if exponent else np.ones(z.shape, complex)
    half = z if exponent == 1 else z ** (exponent // 2)
    return half if exponent == 1 else half * half * z if exponent % 2 else half * half


def _exp(z: Complex) -> Complex:
    size = np.exp(z.real)
    return Complex(size * np.cos(z.imag), size * np.sin(z.imag))


def _norm(z: Complex, ord: Complex | None = None, *arguments: Any, **keywords: Any) -> Any:
    """Return a vector's norm, or a matrix's default one, as those need only the moduli."""
    if ord is not None:
        keywords["ord"] = typed(ord.real).item()
    if keywords.get("ord") is None and keywords.get("axis") is None and not arguments:
        return np.linalg.norm(np.concatenate([np.ravel(part) for part in _parts(z)]), **keywords)
    if z.ndim > 1 and np.ndim(keywords.get("axis", ())):
        raise refusal("This norm of a complex matrix")
    return np.linalg.norm(abs(z), *arguments, **keywords)


def _solve(a: Complex, b: Complex) -> Complex:
    if max(a.ndim, b.ndim) > 2:
        raise refusal("A stack of complex systems")
    matrix = np.vstack([np.hstack([a.real, -a.imag]), np.hstack([a.imag, a.real])])
    both = np.linalg.solve(matrix, np.concatenate(_parts(b)))
    return Complex(both[: len(a)], both[len(a) :])


_LINEAR = {
    getattr(np, name)
    for name in """negative positive sum mean cumsum trace reshape ravel transpose squeeze diag tile
    concatenate stack hstack vstack roll flip diagonal repeat expand_dims moveaxis
    swapaxes""".split()  # noqa: SIM905
} | {np.fft.fftshift, np.fft.ifftshift}
_BILINEAR = {np.multiply, np.matmul, np.dot, np.inner, np.outer, np.convolve}
_FORMULAS: dict[Any, Callable[..., Any]] = {
    np.real: lambda z: z.real,
    np.imag: lambda z: z.imag,
    np.shape: lambda z: z.shape,
    np.ndim: lambda z: z.ndim,
    np.size: lambda z: z.size,
    np.conjugate: lambda z: Complex(z.real, -z.imag),
    np.absolute: lambda z: np.hypot(z.real, z.imag),
    np.angle: lambda z: np.arctan2(z.imag, z.real),
    np.add: lambda z, w: Complex(z.real + w.real, z.imag + w.imag),
    np.subtract: lambda z, w: Complex(z.real - w.real, z.imag - w.imag),
    np.divide: _quotient,
    np.reciprocal: lambda z: 1 / z,
    np.square: lambda z: z * z,
    np.power: _power,
    np.sqrt: lambda z: z**0.5,
    np.exp: _exp,
    np.log: lambda z: Complex(np.log(z.real**2 + z.imag**2) / 2, np.angle(z)),
    np.log10: lambda z: np.log(z) / math.log(10),
    np.vdot: lambda z, w: np.conj(z).ravel() @ w.ravel(),
    np.polyval: lambda p, z: reduce(lambda total, c: total * z + c, p, np.zeros(z.shape)),
    np.linalg.norm: _norm,
    np.linalg.solve: _solve,
}


def _transform(function: Any, a: Any, n: Any = None, axis: int = -1, norm: Any = None) -> Any:
    """Return a Fourier transform, from what it makes of the unit vectors."""
    parts = [np.moveaxis(_typed(part), axis, -1) for part in _parts(a)]
    if (size := parts[0].shape[-1]) > LONGEST_TRANSFORM:
        raise TooLargeError
    terms = [
        part @ function(unit * np.eye(size), n, norm=norm)
        for part, unit in zip(parts, (1, 1j), strict=True)
        if not _is_zero(part)
    ]
    return np.moveaxis(reduce(operator.add, terms), -1, axis)


_TRANSFORMS = [
    getattr(module, name) for module in (np.fft, fft) for name in ("fft", "ifft", "rfft", "irfft")
]
for _function in _TRANSFORMS:
    handles(_function, role=Role.RESULT)(partial(_transform, _function))
for _function, _name in ((np.real, "real"), (np.imag, "imag")):
    handles(_function, role=Role.RESULT)(operator.attrgetter(_name))
