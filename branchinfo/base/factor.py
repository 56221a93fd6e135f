"""A factor F of a positive definite matrix F F', such as an estimate of an inverse Hessian."""

from __future__ import annotations

import math
from typing import NamedTuple

from branchinfo.base.arrays import Array


class Factor(NamedTuple):
    """F = root I + left' right. If `right` is missing it is the identity.

    Parameters
    ----------
    root : float
    left, right : ndarray, optional
        Each has n columns, and as many rows as the rank of the term.

    Examples
    --------
    The proximal term `u |d|^2 / 2` has F = I / sqrt(u):

    >>> import numpy as np
    >>> Factor.of_weight(4).times(np.array([1.0, 2.0]))
    array([0.5, 1. ])
    """

    root: float
    left: Array | None = None
    right: Array | None = None

    @classmethod
    def of_weight(cls, weight: float) -> Factor:
        """Return the factor of the proximal term `weight |d|^2 / 2`."""
        return cls(1 / math.sqrt(weight))

    def after(self, rows: Array) -> Array:
        """rows @ F."""
        if self.left is None:
            return self.root * rows
        product = rows @ self.left.T if self.right is None else rows @ self.left.T @ self.right
        return product + self.root * rows if self.root else product

    def times(self, vector: Array) -> Array:
        """F @ vector."""
        if self.left is None:
            return self.root * vector
        product = (vector if self.right is None else self.right @ vector) @ self.left
        return product + self.root * vector if self.root else product
