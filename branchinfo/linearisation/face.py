"""The free variables of a `HingeModel` in scaled units, and the curvature along its ties.

With the size t_k of the terms in a slope, and its change b_k over a unit move, the variable's
*length* is sqrt(u_k / (t_k + b_k)). In those lengths no curvature is much above 1. The *face* of
some ties and bounds is the subspace on which they all stay tight. Only there does curvature matter,
and it takes one sweep for each of the face's dimensions.
"""

from __future__ import annotations

import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.hinge_model import Balance, HingeModel

#: Unit normals are dependent if their Gram matrix has an eigenvalue below this share of the
#: greatest.
DEPENDENT = 1e-12
#: A curvature below this in size is lost in the error of its differences.
UNCURVED = 1e-6
#: Curvature is measured again once a multiplier has changed by this share of the greatest.
STALE = 1e-2


class Scaled:
    """The `free` variables of a model within some bounds, each measured in its `lengths`."""

    def __init__(
        self, model: HingeModel, balance: Balance, free: Indices, bounds: tuple[Array, Array]
    ) -> None:
        self.model, self.balance, self.free = model, balance, free
        normals, units = model.normals(free), model.units[free]
        rooms = np.array([model.x - bounds[0], bounds[1] - model.x])[:, free]
        #: A unit move of the free variables in general position, and inwards from a bound.
        self.probe = np.zeros(model.x.size)
        signs = generic(1, free.size)[0]
        self.probe[free] = units * np.where(rooms.all(axis=0), signs, np.sign(rooms[1] - rooms[0]))
        #: The change in the Lagrangian's gradient along it.
        self.bends = model.bending(balance, self.probe) if free.size else self.probe
        #: By free variable: t + b, with the hinges' slopes as the terms.
        self.scales = np.abs(normals) @ np.abs(balance.capacities) / 2
        self.scales += (np.abs(balance.gradient) + np.abs(self.bends))[free]
        fallback = (self.scales * units).max(initial=0.0) or 1.0
        self.lengths = np.sqrt(units / np.where(self.scales > 0, self.scales, fallback / units))
        #: The distances to the bounds below and above, in those lengths.
        self.rooms = rooms / self.lengths
        #: With a row for each free variable; and by arm, their lengths.
        self.normals = normals * self.lengths[:, None]
        self.steepness = np.sqrt(np.einsum("ij,ij->j", self.normals, self.normals))
        self._face: Face | None = None

    def move(self, scaled: Array) -> Array:
        """Return a move in x, from one in the free variables' lengths."""
        move = np.zeros(self.model.x.size)
        move[self.free] = scaled * self.lengths
        return move

    def slopes(self, gradient: Array) -> Array:
        """Return a gradient in the free variables' lengths."""
        return gradient[self.free] * self.lengths

    def face(self, balance: Balance, ties: Indices, fixed: Mask) -> Face:
        """Return the face of these arms, and of the free variables that are `fixed` at a bound."""
        ties = ties[self.steepness[ties] > 0]
        if self._face is None or not self._face.serves(balance, ties, fixed):
            self._face = Face(self, balance, ties, fixed)
        return self._face


class Face:
    """`along` it and `across` it are orthonormal columns. The first have these `curvatures`."""

    def __init__(self, scaled: Scaled, balance: Balance, ties: Indices, fixed: Mask) -> None:
        self.ties, self.fixed, self._multipliers = ties, fixed, balance.multipliers[ties]
        self._steepness = scaled.steepness[ties]
        self._normals = (scaled.normals[:, ties] / self._steepness) * ~fixed[:, None]
        axes = np.eye(fixed.size)
        sizes, basis = np.zeros(np.count_nonzero(~fixed)), axes[:, ~fixed]
        if ties.size:
            sizes, turned = np.linalg.eigh(self._normals[~fixed] @ self._normals[~fixed].T)
            basis = basis @ turned
        is_along = sizes <= DEPENDENT * sizes.max(initial=1.0)
        along, self._spanned, self._sizes = (
            basis[:, is_along],
            basis[:, ~is_along],
            sizes[~is_along],
        )
        self.across = np.hstack([self._spanned, axes[:, fixed]])
        images = [scaled.slopes(scaled.model.bending(balance, scaled.move(v))) for v in along.T]
        hessian = np.reshape(images, along.T.shape) @ along
        self.is_finite = bool(np.isfinite(hessian).all())
        self.curvatures, turned = np.linalg.eigh(np.nan_to_num(hessian + hessian.T) / 2)
        self.along = along @ turned

    def serves(self, balance: Balance, ties: Indices, fixed: Mask) -> bool:
        """Tell whether this is also the face of other multipliers, ties and bounds."""
        if not (np.array_equal(ties, self.ties) and np.array_equal(fixed, self.fixed)):
            return False
        changes = np.abs(balance.multipliers[ties] - self._multipliers)
        return not self.along.size or bool(
            (changes <= STALE * self._multipliers.max(initial=0.0)).all()
        )

    def onto(self, gaps: Array) -> Array:
        """Return the shortest move that closes the ties' gaps, or comes nearest to that."""
        return self._inverse_gram(self._normals @ (gaps / self._steepness))

    def cancelling(self, slopes: Array) -> Array:
        """Return the least change in the ties' multipliers that leaves no slope across the face."""
        return -(self._inverse_gram(slopes) @ self._normals) / self._steepness

    def _inverse_gram(self, vector: Array) -> Array:
        return self._spanned @ (vector @ self._spanned / self._sizes)
