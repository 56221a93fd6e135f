"""The quadratic program of every sampling and bundle method, solved exactly and warm.

    minimise  |weights @ gradients|^2 / 2 + weights @ costs   over the unit simplex.

This is an active-set method in the manner of Wolfe (1976) and Kiwiel (1986). It keeps a QR
factorisation of the gradients with positive weight, the support, under a constant first
coordinate that makes them linearly independent. Consecutive programs share most of their
gradients, so the factorisation outlives the call, and a solve costs a few rank-one updates.
"""

import inspect
import math
from typing import NamedTuple

import numpy as np
from scipy.linalg import qr, qr_delete
from scipy.linalg.lapack import dtrtrs

from branchinfo.base.arrays import EPSILON, Array, Indices

# SciPy wraps it for batches of matrices, which here would double its cost.
_delete_column = inspect.unwrap(qr_delete)

#: A row enters only if its slope is below the support's by this share, and by this many roundings.
LEAST_GAIN, GAIN_ROUNDINGS = 1e-11, 16
#: If more rows than this, and than a third of the support besides, have gone since the last call,
#: a new factorisation is cheaper than their updates.
FEW_MISSING = 4
#: The constant coordinate must stay within this factor of the heaviest row's length, or one of
#: them drowns the other.
LIFT_RANGE = 1e2
#: A column depends on the others if less than this share of it lies outside their span.
LEAST_INDEPENDENCE = 1e-13
#: The factors have room for twice the support and this many more rows, so that they seldom move.
SPARE_ROOM = 16
#: Below this ratio of squared lengths, the combination has lost half of its digits.
CANCELLED = 1e-8
#: Below this ratio of squared lengths, Gram and Schmidt's step must be repeated to stay orthogonal.
REORTHOGONALISE = 0.25
#: A dependent row's coordinate below this share of the greatest is rounding, and no pivot.
LEAST_PIVOT = 1e-12
#: Keeps 0 / 0 out of the ratio test.
LEAST_DIVISOR = 1e-300


class Combination(NamedTuple):
    """A convex combination of gradients: its `weights`, the `gradient` and its `norm`."""

    weights: Array
    gradient: Array
    norm: float


class SimplexQP:
    """A sequence of programs. Gradients seen in the last call are recognised, in any order.

    Examples
    --------
    >>> SimplexQP().solve(np.array([[1.0, 1.0], [-1.0, 1.0], [0.0, 3.0]])).weights.round(9)
    array([0.5, 0.5, 0. ])
    """

    def __init__(self) -> None:
        self._rows = np.empty((0, 0))
        self._weights = np.empty(0)
        self._support: Indices = np.empty(0, np.intp)
        self._q = self._r = np.empty((0, 0))
        self._probe: Array = np.empty(0)
        self._lift = 1.0

    def solve(self, gradients: Array, costs: Array | None = None) -> Combination:
        """Minimise `|weights @ gradients|^2 / 2 + weights @ costs` over the unit simplex.

        `gradients` has finite rows. With no `costs`, the answer is their shortest combination. It
        is the tuple `(weights, weights @ gradients, the length of that)`.
        """
        count = len(gradients)
        if count == 1:
            return Combination(np.ones(1), gradients[0], math.sqrt(gradients[0] @ gradients[0]))
        if costs is not None:
            costs = costs - costs.min()
        self._resume(gradients, costs)
        gradient = self._settle(gradients, costs)
        visited = set()
        while (face := hash(self._support.tobytes())) not in visited:  # Rounding can cycle.
            visited.add(face)
            slopes = gradients @ gradient if costs is None else gradients @ gradient + costs
            level = slopes[self._support] @ self._weights
            slopes[self._support] = math.inf
            entering = int(slopes.argmin())
            row = gradients[entering]
            noise = math.sqrt(row @ row) * (math.sqrt(gradient @ gradient) + EPSILON * self._lift)
            if (
                slopes[entering]
                >= level - LEAST_GAIN * abs(level) - GAIN_ROUNDINGS * EPSILON * noise
            ):
                break
            self._enter(entering, row)
            gradient = self._settle(gradients, costs)
        self._rows = gradients[self._support]
        weights = np.zeros(count)
        weights[self._support] = self._weights
        return Combination(weights, gradient, math.sqrt(gradient @ gradient))

    def _resume(self, gradients: Array, costs: Array | None) -> None:
        """Start from what remains of the last support, or else from the best single row."""
        found = self._find(gradients)
        missing = np.flatnonzero(found < 0)
        if missing.size > FEW_MISSING + found.size // 3 or not self._weights[found >= 0].any():
            # Rows that have changed in place probably still belong to the support.
            guess = np.where(found < 0, self._support, found)
            self._support, places = np.unique(guess, return_index=True)
            exists = self._support < len(gradients)
            self._support, self._weights = self._support[exists], self._weights[places[exists]]
            is_ready = self._weights.any() and self._factorise(gradients)
        else:
            self._support = found
            for position in missing[::-1]:
                self._leave(position)
            heaviest = gradients[self._support[self._weights.argmax()]]
            is_scaled = 1 / LIFT_RANGE < math.sqrt(heaviest @ heaviest) / self._lift < LIFT_RANGE
            is_ready = is_scaled or self._factorise(gradients)
        if not is_ready:
            values = np.einsum("ij,ij->i", gradients, gradients) / 2
            best = (values if costs is None else values + costs).argmin()
            self._support, self._weights = np.array([best]), np.ones(1)
            self._factorise(gradients)
        self._weights = self._weights / self._weights.sum()

    def _find(self, gradients: Array) -> Indices:
        """Return where each row of the last support is now, or -1 where it is gone."""
        n = gradients.shape[1]
        if self._rows.shape[1] != n:
            self._probe = np.sin(np.arange(1.0, n + 1) ** 2)
            self._support, self._weights = self._support[:0], self._weights[:0]
            return self._support
        found = np.minimum(self._support, len(gradients) - 1)
        moved = np.flatnonzero((gradients[found] != self._rows).any(axis=1))
        if moved.size:
            rows = self._rows[moved]
            marks = np.einsum("ij,j->i", gradients, self._probe)
            order = marks.argsort()
            places = marks[order].searchsorted(np.einsum("ij,j->i", rows, self._probe))
            guess = order.take(places, mode="clip")
            found[moved] = np.where((gradients[guess] == rows).all(axis=1), guess, -1)
        return found

    def _factorise(self, gradients: Array) -> bool:
        """Factorise the support afresh, and return whether its rows are independent."""
        rows = gradients[self._support]
        size = len(rows)
        heaviest = rows[self._weights.argmax()]
        self._lift = math.sqrt(heaviest @ heaviest) or float(np.abs(gradients).max()) or 1.0
        columns = np.vstack([np.full(size, self._lift), rows.T])
        if size == 1:
            length = np.linalg.norm(columns)
            self._hold(columns / length, np.array([[length]]))
            return True
        q, r = qr(columns, mode="economic", check_finite=False)
        self._hold(q, r)
        least = LEAST_INDEPENDENCE * np.linalg.norm(columns, axis=0)
        return bool((np.abs(r.diagonal()) > least).all())

    def _hold(self, q: Array, r: Array) -> None:
        """Copy a factorisation into arrays with room to grow."""
        size = len(r)
        room = min(2 * size + SPARE_ROOM, len(q))
        self._q, self._r = np.empty((len(q), room), order="F"), np.zeros((room, room), order="F")
        self._q[:, :size], self._r[:size, :size] = q, r

    def _settle(self, gradients: Array, costs: Array | None) -> Array:
        """Move to the least point of the support's hull, dropping rows, and return its gradient."""
        while True:
            size = self._support.size
            q = self._q[:, :size]
            image = self._affine_step(None if costs is None else costs[self._support], self._lift)
            target = dtrtrs(self._r[:, :size], image)[0]
            if target.min() > 0 or size == 1:
                break
            (falling,) = (target <= 0).nonzero()
            held = self._weights[falling]
            shares = held / (held - target[falling] + LEAST_DIVISOR)
            first = shares.argmin()
            self._weights = np.maximum(self._weights + shares[first] * (target - self._weights), 0)
            self._leave(falling[first])
        if size == 1:
            self._weights = np.ones(1)
            return gradients[self._support[0]]
        self._weights = target
        gradient = (q @ image)[1:]
        if gradient @ gradient < CANCELLED * self._lift**2:
            # So much has cancelled that the support's slopes differ by rounding: refine once.
            slopes = gradients @ gradient if costs is None else gradients @ gradient + costs
            gradient += (q @ self._affine_step(slopes[self._support], 0.0))[1:]
        return gradient

    def _affine_step(self, costs: Array | None, total: float) -> Array:
        """Return R @ weights at the least point of the plane `lift * sum(weights) == total`."""
        size = self._support.size
        top = self._q[0, :size]
        if costs is None:
            return top * (total / (top @ top))
        pull = dtrtrs(self._r[:, :size], costs - costs @ self._weights, trans=1)[0]
        return top * ((total + top @ pull) / (top @ top)) - pull

    def _enter(self, index: int, row: Array) -> None:
        """Add a row to the support, in exchange for another if it depends on them."""
        column = np.empty(row.size + 1)
        column[0], column[1:] = self._lift, row
        least = LEAST_INDEPENDENCE * math.sqrt(column @ column)
        weight = 0.0
        while True:
            size = self._support.size
            q = self._q[:, :size]
            inside = column @ q
            rest = column - q @ inside
            if rest @ rest < REORTHOGONALISE * (inside @ inside):
                again = rest @ q
                rest -= q @ again
                inside += again
            length = math.sqrt(rest @ rest)
            if size < column.size and (length > least or not size):
                break
            shares = dtrtrs(self._r[:, :size], inside)[0]
            giving = np.flatnonzero(shares > LEAST_PIVOT * np.abs(shares).max())
            if not giving.size:
                return
            first = giving[(self._weights[giving] / shares[giving]).argmin()]
            moved = self._weights[first] / shares[first]
            self._weights = np.maximum(self._weights - moved * shares, 0)
            weight += moved
            self._leave(first)
        if size == len(self._r):
            self._hold(self._q, self._r)
        self._q[:, size] = rest / length
        self._r[:size, size] = inside
        self._r[size, :size] = 0.0
        self._r[size, size] = length
        self._support = np.concatenate([self._support, [index]])
        self._weights = np.concatenate([self._weights, [weight]])

    def _leave(self, position: int) -> None:
        size = self._support.size
        if position < size - 1:
            q, r = self._q[:, :size], self._r[:size, :size]
            _delete_column(q, r, position, which="col", overwrite_qr=True, check_finite=False)
            self._support[position:-1] = self._support[position + 1 :]
            self._weights[position:-1] = self._weights[position + 1 :]
        self._support, self._weights = self._support[:-1], self._weights[:-1]
