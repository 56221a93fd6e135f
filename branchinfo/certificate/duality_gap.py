"""How much lower the value can get nearby, by weak duality, and how much it is allowed to.

A small backward error does not bound that: a slope of 1e-7 beside its terms can be all that is left
of the objective. Wolfe's dual of the local quadratic model does. Let r and H be the gradient and
the Hessian in x of the Lagrangian without the bounds, and C the complementarity error. If H is
positive semidefinite, then for any d no feasible move e lowers the model by more than

    C + d'Hd / 2 - (r + H d)'e.

The `gap` is the greatest value of that over the unit moves within the bounds:

    G = C + d'Hd / 2 + sum_k |r + H d|_k min(u_k, the distance to x_k's bound downhill).

d is 0 or the multipliers' step, whichever gives less. Newton's step makes the sum vanish. The test
is G <= allowance, which is `tol` times the `value_scale`, plus the rounding error in f.
"""

from __future__ import annotations

from functools import cached_property

import numpy as np

from branchinfo.base.arrays import EPSILON, Array, with_entries
from branchinfo.certificate.lagrangian import Lagrangian
from branchinfo.linearisation.relative_errors import value_scale

#: The error in a value, in units of `EPSILON` times its terms: about six standard deviations.
ROUNDINGS = 2.0


class DualityGap:
    """No move of up to one unit in each variable lowers a convex local model by more than `gap`."""

    def __init__(self, lagrangian: Lagrangian) -> None:
        self._lagrangian, self._model = lagrangian, lagrangian.model
        choices = [(lagrangian.gap, lagrangian.slope)]
        step = lagrangian.step
        if step is not None and lagrangian.hessian.nnz and np.isfinite(step).all():
            move = lagrangian.branch.along(step)
            bent = lagrangian.hessian @ move
            slope = lagrangian.slope + lagrangian.branch.pull_back(bent)
            choices.append((lagrangian.gap + abs(move @ bent) / 2, slope))
        #: The part of the gap that holds for moves of any length, and the slope that is left.
        self.fixed, self.slope = min(choices, key=lambda pair: pair[0] + self._in_box(pair[1]))
        self.gap = self.fixed + self._in_box(self.slope)

    @cached_property
    def value_scale(self) -> float:
        """F, to which gains are relative: |f|, unless that counts as zero."""
        model = self._model
        value = model.form.point.value
        return value_scale(value, model.tol, model.x, model.longest_moves, self._swing)

    @cached_property
    def allowance(self) -> float:
        """By how much the value may lie above the least that is within reach."""
        return self._model.tol * self.value_scale + self.rounding(self._model.x)

    def rounding(self, x: Array) -> float:
        """The rounding error in the value at a point nearby."""
        form = self._model.form
        sizes = np.abs(np.concatenate([x, form.z[form.n :]]))
        return ROUNDINGS * EPSILON * (abs(form.point.value) + float(self._sensitivities @ sizes))

    @cached_property
    def _sensitivities(self) -> Array:
        """By entry of z: the error in the value per error in its terms, whose signs are random.

        They are those of the objective alone, so that no choice of multipliers can widen them.
        """
        form = self._model.form
        weights = np.nan_to_num(form.raw_weights(form.branch_weights()))
        squares = with_entries(form.raw.jacobian, form.raw.jacobian.data**2)
        return np.abs(form.raw.gradient) + np.sqrt(weights**2 @ squares)

    def _swing(self, move: Array) -> float:
        """Return the change t'm + m'|H|m in the terms over a move m, or t'm if that exceeds 1."""
        form = self._model.form
        swing = float(self._lagrangian.terms @ move)
        if swing < 1 and (hessian := self._lagrangian.hessian).nnz:
            move = np.pad(move, (0, form.m))
            move[form.n :] = form.propagated(form.magnitudes @ move)[0]
            swing += move @ (with_entries(hessian, np.abs(hessian.data)) @ move)
        return swing

    def _in_box(self, slope: Array) -> float:
        """The most that this slope can gain over a unit move within the bounds."""
        model = self._model
        return float(np.abs(slope) @ np.minimum(model.room_downhill(slope), model.units))
