"""Eigenvalues and singular values, to first order.

With the eigenvectors v held fixed, v' A v has the eigenvalue's value and its slope. It has neither
its curvature nor its kinks, so such a trace serves only as the gradient of a black box.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import casadi as ca
import numpy as np
from scipy import linalg

from branchinfo.base.arrays import Array
from branchinfo.encoding.array_functions import ArrayFunction
from branchinfo.frontends.tracing.array import Traced, Wrapper, column_of, operand
from branchinfo.frontends.tracing.handlers import Role, handles
from branchinfo.frontends.tracing.refusals import refusal
from branchinfo.frontends.tracing.tape import DEFINED


def _held(vectors_of: Callable[[Array], Any], a: Traced, shape: tuple[int, ...]) -> Traced:
    """A function of a matrix, with the slope zero."""
    size = int(np.prod(shape))
    own = a.shape
    if a.ndim != 2:
        raise refusal("A stack of matrices")

    def entries(column: Array) -> Array:
        try:
            return np.ravel(vectors_of(column.reshape(own)))
        except np.linalg.LinAlgError:
            return np.full(size, np.nan)

    pattern, flat = ca.Sparsity.dense(size, 1), ca.Sparsity(size, a.size)
    call = ArrayFunction("vectors", a.size, pattern, entries, flat)
    a.tape.hold(call)
    return Traced.of(a.tape, call.of(column_of(a).expression), DEFINED, shape)


def _between(left: Any, a: Any, right: Any) -> Traced:
    """The diagonal of left' a right."""
    return (left * (a @ right)).sum(0)


@handles(np.linalg.eigvalsh, linalg.eigvalsh, role=Role.RESULT)
def _eigvalsh(a: Any, UPLO: str = "L") -> Traced:
    a = operand(a) if UPLO.upper() == "L" else operand(a).T
    a = np.where(np.tri(len(a), dtype=bool), a, a.T)
    vectors = _held(lambda matrix: np.linalg.eigh(matrix)[1], a, a.shape)
    return _between(vectors, a, vectors)


@handles(linalg.svdvals, getattr(np.linalg, "svdvals", linalg.svdvals), role=Role.RESULT)
def singular_values(a: Any) -> Traced:
    """The greatest first."""

    def both(matrix: Array) -> Array:
        left, _, right = np.linalg.svd(matrix, full_matrices=False)
        return np.vstack([left, right.T])

    a = operand(a)
    vectors = _held(both, a, (sum(a.shape), min(a.shape)))
    return _between(vectors[: len(a)], a, vectors[len(a) :])


@handles(np.linalg.svd, linalg.svd, role=Role.RESULT)
def _svd(a: Any, full_matrices: bool = True, compute_uv: bool = True) -> Any:
    values = singular_values(a)
    return (Vectors(), values, Vectors()) if compute_uv else values


@handles(np.linalg.eigh, linalg.eigh, role=Role.RESULT)
def _eigh(a: Any, UPLO: str = "L", *, eigvals_only: bool = False) -> Any:
    return _eigvalsh(a, UPLO) if eigvals_only else (_eigvalsh(a, UPLO), Vectors())


@handles(np.linalg.eigvals, linalg.eigvals, role=Role.RESULT)
def _eigvals(a: Any) -> "Spectrum":
    def both(matrix: Array) -> Any:
        right = np.linalg.eig(matrix)[1]
        left = np.linalg.inv(right).T
        return left.real, left.imag, right.real, right.imag

    a = operand(a)
    p, q, u, v = _held(both, a, (4, *a.shape))
    return Spectrum(_between(p, a, u) - _between(q, a, v), _between(p, a, v) + _between(q, a, u))


@handles(np.linalg.eig, linalg.eig, role=Role.RESULT)
def _eig(a: Any) -> Any:
    return _eigvals(a), Vectors()


class Vectors(Wrapper):
    """Eigenvectors, which may be unpacked but not used."""

    def call(self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        raise refusal("An eigenvector")


class Spectrum(Wrapper):
    """Complex eigenvalues, of which the parts and the moduli can be taken."""

    def __init__(self, real: Traced, imag: Traced) -> None:
        self.real, self.imag, self.shape, self.ndim = real, imag, real.shape, 1

    def call(self, function: Any, arguments: tuple[Any, ...], keywords: dict[str, Any]) -> Any:
        parts: dict[Any, Any] = {np.real: lambda: self.real, np.imag: lambda: self.imag}
        parts[np.absolute] = partial(np.hypot, self.real, self.imag)
        if function not in parts:
            raise refusal("A complex eigenvalue")
        return parts[function]()
