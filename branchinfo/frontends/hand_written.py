"""A user's own encoder, held to the types that the solvers rely on."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Code, Encoder, Point
from branchinfo.base.errors import PluginError


def is_encoder(model: Any) -> bool:
    """Whether a model has the three methods of an encoder, by subclassing or not."""
    names = ("evaluate", "branch_value", "branch_gradient")
    return not isinstance(model, type) and all(hasattr(type(model), name) for name in names)


class CheckedEncoder(Encoder):
    """Takes lists and columns for gradients, and any object with `value` and `code` for a point."""

    def __init__(self, inner: Any) -> None:
        self.inner, self._name = inner, type(inner).__name__
        self.n, self.hides_kinks = getattr(inner, "n", None), getattr(inner, "hides_kinks", False)

    def evaluate(self, x: Array) -> Point:
        found = self.inner.evaluate(x)
        try:
            value = np.asarray(found.value, dtype=float).item()
            hash(found.code)
        except (AttributeError, TypeError, ValueError) as error:
            raise PluginError(
                f"{self._name}.evaluate must return a branchinfo.Point(x, value, code), with a "
                f"number as the value and a hashable code: {error}"
            ) from error
        if not isinstance(found, Point):
            return Point(x, value, found.code)
        found.x, found.value = x, value
        return found

    def branch_value(self, code: Code, x: Array) -> float:
        if self._has_own("is_defined") and not self.inner.is_defined(code, x):
            return np.nan
        return np.asarray(self.inner.branch_value(code, x), dtype=float).item()

    def branch_gradient(self, code: Code, x: Array) -> Array:
        return self._vector(self.inner.branch_gradient(code, x), x)

    def gradient(self, point: Point) -> Array:
        if isinstance(self.inner, Encoder):
            return self._vector(self.inner.gradient(point), point.x)
        return super().gradient(point)

    def active_codes(self, x: Array, tol: float = 0.0) -> Iterator[Code]:
        own = self._has_own("active_codes")
        return iter(self.inner.active_codes(x, tol)) if own else super().active_codes(x, tol)

    def _has_own(self, name: str) -> bool:
        return getattr(type(self.inner), name, None) not in (None, getattr(Encoder, name))

    def _vector(self, gradient: Any, x: Array) -> Array:
        vector = np.array(gradient, dtype=float).ravel()
        if vector.size != x.size:
            raise PluginError(
                f"{self._name}.branch_gradient returned {vector.size} number(s), not {x.size}."
            )
        return vector
