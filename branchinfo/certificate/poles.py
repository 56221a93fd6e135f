"""Look for a pole at zero or at a bound, as log x has, by the values alone.

Beside one the derivatives are too large for any subproblem, or are those of a guard. Beside a pole
anywhere else, rounding hides the value first (`resolution`).
"""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np

from branchinfo.base.arrays import Array, Mask
from branchinfo.base.encoder import Point
from branchinfo.certificate.descent import Merit
from branchinfo.certificate.local_model import NEAR, LocalModel
from branchinfo.certificate.multipliers import Multipliers

#: The distances to the pole are multiplied by each of these, for as long as the value falls.
SHRINKS = (0.5, 1e-3, 1e-12, 1e-48, 0.0)


class Approach(NamedTuple):
    """The lowest point that was found towards a pole, or that the value falls until it has none."""

    lower: Point | None = None
    is_pole: bool = False


def towards_poles(multipliers: Multipliers, merit: Merit) -> Approach:
    """Shrink the short distances that matter: all together, and the steepest alone."""
    model, steepness = multipliers.model, multipliers.terms
    threshold = model.tol * multipliers.duality.value_scale
    pole, is_small = _nearest_poles(model)
    offsets = model.x - pole
    if not model.form.encoder.is_guarded:
        is_small &= steepness * np.abs(offsets) > threshold
    if not (is_small.any() and model.form.encoder.is_curved):
        return Approach()
    is_steepest = np.arange(model.n) == np.where(is_small, steepness, -1.0).argmax()
    for chosen in (is_small, is_steepest):
        lower, fallen = None, 0.0
        for shrink in SHRINKS:
            point = model.evaluate(np.where(chosen, pole + shrink * offsets, model.x))
            fall = merit.fall(point)
            if fall == math.inf or (lower is not None and math.isnan(fall)):
                return Approach(is_pole=True)
            if not fall > fallen + threshold:
                break
            lower, fallen = point, fall
        if lower is not None:
            return Approach(lower)
    return Approach()


def is_beside_a_pole(model: LocalModel) -> bool:
    """Tell whether the model has no value once the short distances are zero.

    If rounding also hides its slopes, then that alone has ended the way down.
    """
    pole, is_small = _nearest_poles(model)
    return not math.isfinite(model.evaluate(np.where(is_small, pole, model.x)).value)


def _nearest_poles(model: LocalModel) -> tuple[Array, Mask]:
    """Return by variable the nearest of zero and its bounds, and whether x is just beside that."""
    ends = np.array([model.program.lbx, model.program.ubx, np.zeros(model.n)])
    pole = ends[np.abs(ends - model.x).argmin(axis=0), np.arange(model.n)]
    return pole, (np.abs(model.x - pole) < NEAR * model.units) & (model.x != pole)
