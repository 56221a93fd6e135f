"""The encoder interface.

A piecewise-smooth function f is a family of smooth branches f_theta. The code theta says which
arm each nonsmooth operator takes. An encoder evaluates f, names the branch that was active, and
evaluates any branch anywhere in its domain.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Hashable, Iterator, Sequence

import numpy as np

from branchinfo.base.arrays import Array

Code = Hashable


class Point:
    """One evaluation: `x`, the model's `value` there, and the `code` of an active branch.

    Parameters
    ----------
    x : ndarray
        The variables.
    value : float
        The model's value.
    code : hashable
        Equal branches must have equal codes.

    Examples
    --------
    >>> import numpy as np
    >>> print(Point(np.array([-2.0]), value=2.0, code="left").code)
    left
    """

    #: The active branch's gradient, once a solve has asked for it.
    gradient: Array | None = None
    #: The constraints' values, where the model has any.
    constraints: Array | None = None

    def __init__(self, x: Array, value: float, code: Code) -> None:
        self.x = x
        self.value = value
        self.code = code

    def __repr__(self) -> str:
        return f"Point(value={self.value!r}, x={self.x!r})"


class Encoder(ABC):
    """A piecewise-smooth function that can name its branches.

    Subclass it and write `evaluate`, `branch_value` and `branch_gradient`.

    Examples
    --------
    >>> import branchinfo as bi
    >>> import numpy as np
    >>> class Size(bi.Encoder):
    ...     def evaluate(self, x):
    ...         return bi.Point(x, abs(x[0]), code=1 if x[0] > 0 else -1)
    ...
    ...     def branch_value(self, code, x):
    ...         return code * x[0]
    ...
    ...     def branch_gradient(self, code, x):
    ...         return np.array([float(code)])
    >>> bi.minimize(Size(), [3.0]).fun < 1e-6
    True
    """

    #: The number of variables, or None to take it from the start.
    n: int | None = None
    #: True if a branch may itself have kinks, as an interpolant or a 2-norm has.
    hides_kinks: bool = False

    @abstractmethod
    def evaluate(self, x: Array) -> Point:
        """The value at `x` and the code of one active branch. Equal branches get equal codes."""

    @abstractmethod
    def branch_value(self, code: Code, x: Array) -> float:
        """f_theta(x), whether or not theta is active at `x`; NaN outside its domain."""

    @abstractmethod
    def branch_gradient(self, code: Code, x: Array) -> Array:
        """The gradient of f_theta at `x`, as a 1-D array."""

    def gradient(self, point: Point) -> Array:
        """The gradient of the branch that was active at an evaluated point."""
        return self.branch_gradient(point.code, point.x)

    def branch_values(self, codes: Sequence[Code], point: Point) -> Array:
        """The values of several branches at an evaluated point."""
        return np.array([self.branch_value(code, point.x) for code in codes], dtype=float)

    def is_defined(self, code: Code, x: Array) -> bool:
        """Whether `x` is in the domain of f_theta."""
        return math.isfinite(self.branch_value(code, x))

    def active_codes(self, x: Array, tol: float = 0.0) -> Iterator[Code]:
        """The codes active at `x`, lazily. Arms within `tol` of each other count as tied."""
        yield self.evaluate(x).code

    def describe(self, code: Code) -> str:
        """Which arm of which operator the code selects."""
        return f"branch {code!r}"
