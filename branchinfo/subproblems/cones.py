"""The algebra of an interior-point method in an orthant and in second-order cones.

A vector holds the orthant's entries, then each cone's head, then all of the tails. It is inside if
the first are positive and each head exceeds its tail's length. The scaling is that of Nesterov and
Todd, in the notation of Vandenberghe, "The CVXOPT linear and quadratic cone program solvers".
"""

import copy
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.patterns import added_up


@dataclass(frozen=True)
class Cones:
    """An `orthant` of this many entries, and `count` cones. Tail entry i is of cone `owner[i]`."""

    orthant: int
    count: int
    owner: Indices

    @cached_property
    def size(self) -> int:
        """Return the length of a vector."""
        return self.orthant + self.count + self.owner.size

    @cached_property
    def degree(self) -> int:
        """Return the ratio of the duality gap to the barrier parameter on the central path."""
        return self.orthant + self.count

    def split(self, v: Array) -> tuple[Array, Array]:
        """Return views of the heads and of the tails."""
        return v[self.orthant : self.degree], v[self.degree : self.size]

    def sums(self, of_tails: Array) -> Array:
        """Return each cone's sum over its tail."""
        if self._width:
            return np.add.reduce(of_tails.reshape(self._width, self.count))
        return added_up(self.owner, of_tails, self.count)

    @cached_property
    def _width(self) -> int:
        """Return the tails' length if they are alike, short and stored entry by entry; else 0."""
        width = self.owner.size // max(self.count, 1)
        is_regular = np.array_equal(self.owner, np.tile(np.arange(self.count), width))
        return width * (is_regular and width <= self.count)

    def determinants(self, v: Array) -> Array:
        """Return for each cone the head's square minus the tail's."""
        head, tail = self.split(v)
        length = np.sqrt(self.sums(tail * tail))
        return (head - length) * (head + length)

    def barrier(self, v: Array) -> float:
        """Return the logarithmic barrier, which is not finite outside."""
        total = np.log(v[: self.orthant]).sum()
        return -float(total + np.log(self.determinants(v)).sum() / 2 if self.count else total)

    def barrier_slope(self, v: Array, dv: Array) -> float:
        """Return the barrier's derivative along `dv`."""
        total = (dv[: self.orthant] / v[: self.orthant]).sum()
        if self.count:
            total += (self._bilinear(v, dv) / self.determinants(v)).sum()
        return -float(total)

    def longest_step(self, v: Array, dv: Array, own: Array) -> float:
        """Return the step along `dv` that reaches the boundary. `own` are v's determinants."""
        rate = -(dv[: self.orthant] / v[: self.orthant]).min(initial=0.0)
        if self.count:  # The reciprocal of the step is a root of the determinant.
            linear, square = self._bilinear(v, dv) / own, self._bilinear(dv, dv) / own
            rate = max(rate, (np.sqrt(np.maximum(linear**2 - square, 0.0)) - linear).max())
        return 1 / float(rate) if rate > 0 else np.inf

    def _bilinear(self, u: Array, v: Array) -> Array:
        (u_head, u_tail), (v_head, v_tail) = self.split(u), self.split(v)
        return u_head * v_head - self.sums(u_tail * v_tail)


class ConeScaling:
    """The linearised complementarity condition: dz = -D (ds - shift), for slacks s and duals z.

    D is diagonal in the orthant, where it is z / s. In a cone it is the diagonal of `weights` plus
    the outer product of `axis`, times the cone's `axis_weights`.

    As in Vandenberghe's notes, z is the dual here, which is y in `newton`. For a cone, let
    J = diag(1, -I) and det v = v'Jv. With s and z divided by the roots of their determinants,

        gamma = sqrt((1 + s'z) / 2),    w = (s + J z) / (2 gamma).

    Then D = W^-2 = ratio (2 (J w)(J w)' - J), where ratio = sqrt(det z / det s) before that
    division, and `axis` is J w. W is the symmetric matrix with W z = W^-1 s, the *scaled point*.
    """

    def __init__(self, cones: Cones, slacks: Array, duals: Array) -> None:
        self._cones = cones
        self._slacks, self._duals = slacks, duals
        self._has_cones = cones.count > 0
        self._determinants = slacks[:0], duals[:0]
        self.weights = duals[: cones.orthant] / slacks[: cones.orthant]
        if not cones.count:
            return
        owner = cones.owner
        (s0, s1), (z0, z1) = cones.split(slacks), cones.split(duals)
        self._determinants = cones.determinants(slacks), cones.determinants(duals)
        of_s, of_z = map(np.sqrt, self._determinants)
        twice_gamma = np.sqrt(2 + 2 * (s0 * z0 + cones.sums(s1 * z1)) / (of_s * of_z))
        to_s, to_z = 1 / (of_s * twice_gamma), 1 / (of_z * twice_gamma)
        self._w0, self._w1 = s0 * to_s + z0 * to_z, s1 * to_s[owner] - z1 * to_z[owner]
        ratio = of_z / of_s
        self._determinant = of_s * of_z
        self.weights = np.concatenate([self.weights, -ratio, ratio[owner]])
        self.axis = np.concatenate([self._w0, -self._w1])
        self.axis_weights = 2 * ratio
        self._scaled = self._rotated(z0, z1, 1.0)

    @classmethod
    def diagonal(cls, weights: Array) -> "ConeScaling":
        """Return the scaling of an orthant with these weights, which serves only for `times`."""
        scaling = cls.__new__(cls)
        scaling.weights = weights
        scaling._has_cones = False
        return scaling

    def longest_steps(self, of_slacks: Array, of_duals: Array) -> tuple[float, float]:
        """Return the steps along these changes that take slacks and duals to the boundary."""
        longest = self._cones.longest_step
        own = self._determinants
        return longest(self._slacks, of_slacks, own[0]), longest(self._duals, of_duals, own[1])

    def without_heads(self, which: Mask) -> tuple["ConeScaling", Array, Array]:
        """Return the Schur complement of these cones' heads in D, in closed form, for `times`.

        With it come each head's column of D over its pivot, and one over that pivot. Both are zero
        for the other cones.
        """
        other = copy.copy(self)
        cones = self._cones
        shrink = which / (2 * self._w0**2 - 1)
        other.axis_weights = self.axis_weights * (~which - shrink)
        other._w0 = self._w0 * ~which
        other.axis = np.concatenate([other._w0, -self._w1])
        return (
            other,
            (-2 * shrink * self._w0)[cones.owner] * self._w1,
            2 * shrink / self.axis_weights,
        )

    def times(self, v: Array, skipped: int) -> Array:
        """Return D v, for a vector that lacks the orthant's first entries."""
        product = self.weights[skipped:] * v
        if self._has_cones:
            cones = self._cones
            head, tail = (
                v[cones.orthant - skipped : cones.degree - skipped],
                v[cones.degree - skipped :],
            )
            along = self.axis_weights * (self._w0 * head - cones.sums(self._w1 * tail))
            product[cones.orthant - skipped :] += self.axis * np.concatenate(
                [along, along[cones.owner]]
            )
        return product

    def shift(self, target: float, affine: tuple[Array, Array] | None = None) -> Array:
        """Return the shift of a step to the barrier parameter `target`.

        The `affine` step (ds, dz) adds Mehrotra's correction. In the orthant the shift is
        (target - ds dz) / z - s. In a cone, the product and the quotient are those of its Jordan
        algebra, u o v = (u'v, u0 v1 + v0 u1), taken at the scaled point.
        """
        cones = self._cones
        k = cones.orthant
        wanted = target if affine is None else target - affine[0][:k] * affine[1][:k]
        shift = wanted / self._duals[:k]
        if cones.count:
            owner = cones.owner
            v0, v1 = self._scaled
            head, tail = np.full(cones.count, target), np.zeros(owner.size)
            if affine is not None:
                a0, a1 = self._rotated(*cones.split(affine[0]), -1.0)
                b0, b1 = self._rotated(*cones.split(affine[1]), 1.0)
                head, tail = head - a0 * b0 - cones.sums(a1 * b1), -a0[owner] * b1 - b0[owner] * a1
            # Divide by the scaled point, in the cones' Jordan algebra.
            head = (v0 * head - cones.sums(v1 * tail)) / self._determinant
            tail = (tail - head[owner] * v1) / v0[owner]
            shift = np.concatenate([shift, *self._rotated(head, tail, 1.0)])
        return shift - self._slacks

    def _rotated(self, head: Array, tail: Array, sign: float) -> tuple[Array, Array]:
        """Return the product with the scaling matrix W, or for a negative sign with its inverse."""
        owner = self._cones.owner
        w0, w1 = self._w0, self._w1
        size = (self.axis_weights / 2) ** (-sign / 2)
        along = self._cones.sums(w1 * tail)
        turned = tail + (sign * head + along / (1 + w0))[owner] * w1
        return size * (w0 * head + sign * along), size[owner] * turned
