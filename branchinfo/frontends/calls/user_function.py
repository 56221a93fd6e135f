"""The user's function, as it is called with plain numbers."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array
from branchinfo.base.errors import ModelError
from branchinfo.base.scipy_internals import memoised_function
from branchinfo.frontends.calls.places import Places

#: SciPy's names for its own difference schemes, which stand for no function.
_SCHEMES = ("2-point", "3-point", "cs")


@dataclass
class UserFunction:
    """`function(x, *arguments)`, which is called only within `bounds`."""

    function: Callable[..., Any]
    arguments: tuple[Any, ...] = ()
    #: What a message calls it.
    name: str = "the objective"
    bounds: tuple[Any, Any] = (-np.inf, np.inf)
    #: As in SciPy: a function, or True if `function` returns the value and the gradient.
    jac: Any = None
    #: The shape in which it takes x, whose entries are in row-major order.
    x_shape: tuple[int, ...] = (-1,)
    #: The shape of its last value, and whether that was made of truth values.
    shape: tuple[int, ...] = ()
    is_boolean: bool = False

    def __post_init__(self) -> None:
        if (with_gradient := memoised_function(self.jac)) is not None:
            self.function, self.jac = with_gradient, True
        if isinstance(self.jac, bool | np.bool_):
            self.jac = bool(self.jac) or None
        elif isinstance(self.jac, str) and self.jac in _SCHEMES:
            self.jac = None
        elif not (self.jac is None or callable(self.jac)):
            raise ModelError(f"jac must be a function or True, not {self.jac!r:.60}.")
        self.places = Places(self.function)

    def __call__(self, x: Array) -> Array:
        """The entries of its value, row by row."""
        return self.evaluate(x)[0]

    def evaluate(self, x: Array) -> tuple[Array, Any]:
        """The same, and all that it returned."""
        returned = self._call(self.function, self.name, x)
        value = self.value_in(returned)
        values = _as_array(value)
        if values.dtype.kind == "c":
            raise ModelError(f"Complex values are not supported, but {self.name} returns one.")
        if values.dtype.kind not in "biuf":
            raise ModelError(
                f"{self.name.capitalize()} must return a number or an array, not {value!r:.80}. "
                "No gradient is needed, but with jac=True it may return (value, gradient)."
            )
        self.shape, self.is_boolean = values.shape, values.dtype == bool
        return values.astype(float).ravel(), returned

    def value_in(self, returned: Any) -> Any:
        """The value among what the function returned."""
        if self.jac is not True:
            return returned
        if not (isinstance(returned, tuple | list) and len(returned) == 2):
            raise ModelError(f"With jac=True, {self.name} must return (value, gradient).")
        return returned[0]

    def jacobian(self, x: Array, returned: Any) -> Array:
        """The user's own, at a point where the function `returned` this."""
        name = f"the jac of {self.name}"
        given = returned[1] if self.jac is True else self._call(self.jac, name, x)
        matrix, rows = _as_array(given), int(np.prod(self.shape))
        is_transposed = rows > 1 and matrix.ndim == 2 and matrix.shape[-1] != x.size
        if matrix.dtype.kind not in "biuf" or matrix.size != rows * x.size or is_transposed:
            expected = f"{x.size} numbers" if rows == 1 else f"a {rows} by {x.size} matrix"
            raise ModelError(f"{name.capitalize()} must give {expected}, not {given!r:.80}.")
        return matrix.astype(float).reshape(rows, x.size)

    def _call(self, function: Callable[..., Any], name: str, x: Array) -> Any:
        try:
            with np.errstate(all="ignore"):
                return function(x.reshape(self.x_shape).copy(), *self.arguments)
        except Exception as error:
            raise RaisedError(
                f"With an x of size {x.size}, {name} raised {type(error).__name__}: {error}"
                f"{self.places.of_error(error)}"
            ) from error


class RaisedError(ModelError):
    """The function itself raised an error."""


def _as_array(value: Any) -> np.ndarray:
    """Also of a sparse matrix, a tensor, or objects that are all real numbers."""
    if sparse.issparse(value):
        return value.toarray()
    try:
        array = np.asarray(value.detach() if hasattr(value, "requires_grad") else value)
        is_real = array.dtype == object and all(hasattr(v, "__float__") for v in array.flat)
        return array.astype(float) if is_real else array
    except (TypeError, ValueError):
        return np.asarray(None)
