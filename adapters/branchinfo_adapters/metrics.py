"""BFGS estimates W of the inverse Hessian, kept as a factor F with W = F F'.

In that form W stays positive definite however ill-conditioned the kinks make it, and the shortest
combination of gradients in the norm of W is the ordinary one of the rows `gradients @ F`.
"""

import math
from collections import deque

import numpy as np
from scipy.linalg.blas import dger

from branchinfo.base.arrays import Array
from branchinfo.linear_model import Factor


def _correction(unscaled_step: Array, scaled_change: Array, curvature: float) -> Array:
    """The v of the update F + s v', from inv(F) s, F' y and s' y."""
    length = math.sqrt(curvature * (unscaled_step @ unscaled_step))
    return unscaled_step / length - scaled_change / curvature


class DenseMetric:
    """The full n-by-n factor."""

    def __init__(self, n: int, scale: float) -> None:
        self._factor = np.eye(n, order="F")
        self.rescale(scale)

    @property
    def factor(self) -> Factor:
        """F."""
        return Factor(0.0, self._factor.T)

    def rescale(self, scale: float) -> None:
        """Multiply W."""
        self._factor *= math.sqrt(scale)

    def scale(self, gradients: Array) -> Array:
        """gradients @ F."""
        return gradients @ self._factor

    def unscale(self, vector: Array) -> Array:
        """F @ vector."""
        return self._factor @ vector

    def update(self, step: Array, unscaled_step: Array, change: Array) -> None:
        """Learn a step, equal to F @ unscaled_step, and the gradient's change along it."""
        correction = _correction(unscaled_step, self.scale(change), float(step @ change))
        self._factor = dger(1.0, step, correction, a=self._factor, overwrite_a=True)


class LimitedMetric:
    """The factor that the last few steps give, as a multiple of the identity plus S' V."""

    def __init__(self, n: int, scale: float, memory: int, drift: float = 0.03) -> None:
        """Each update moves the multiple by the power `drift` towards the step's own scaling.

        Across a kink that scaling collapses, so it is followed only slowly.
        """
        self._drift = drift
        self._pairs: deque[tuple[Array, Array]] = deque(maxlen=memory)
        self._root = math.sqrt(scale)
        self._steps = self._corrections = np.empty((0, n))

    @property
    def factor(self) -> Factor:
        """F."""
        return Factor(self._root, self._steps, self._corrections)

    def rescale(self, scale: float) -> None:
        """Multiply W, until the next update restores what the steps have taught."""
        self._root *= math.sqrt(scale)
        self._corrections = self._corrections * math.sqrt(scale)

    def scale(self, gradients: Array) -> Array:
        """gradients @ F."""
        return self._root * gradients + gradients @ self._steps.T @ self._corrections

    def unscale(self, vector: Array) -> Array:
        """F @ vector."""
        return self._root * vector + self._corrections @ vector @ self._steps

    def update(self, step: Array, unscaled_step: Array, change: Array) -> None:
        """Learn a step and forget the oldest, which means building the factor again."""
        self._pairs.append((step, change))
        scaling = math.sqrt((step @ step) / (change @ change))
        self._root *= (math.sqrt(scaling) / self._root) ** self._drift
        steps, changes = map(np.array, zip(*self._pairs, strict=True))
        # Rows i of these hold inv(F) s_i and F' y_i, for the F of the updates made so far.
        unscaled, scaled = steps / self._root, changes * self._root
        products = changes @ steps.T
        corrections = np.empty_like(steps)
        for i in range(len(steps)):
            v = corrections[i] = _correction(unscaled[i], scaled[i], products[i, i])
            later = slice(i + 1, None)
            pivot = math.sqrt((unscaled[i] @ unscaled[i]) / products[i, i])  # 1 + v' inv(F) s
            unscaled[later] -= np.outer(unscaled[later] @ v / pivot, unscaled[i])
            scaled[later] += np.outer(products[later, i], v)
        self._steps, self._corrections = steps, corrections
