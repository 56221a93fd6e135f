"""What to do when a step of the piecewise-linear model is refused."""

from __future__ import annotations

import math

import numpy as np

from branchinfo.base.encoder import Point
from branchinfo.base.factor import Factor
from branchinfo.linear_model.contract import LinearModel, Planes, Step

#: A step that achieves less than this share of its predicted decrease is worth a correction.
POOR_RATIO = 0.1
#: A correction is tried if it moves the step by a share in this range. Less would change nothing,
#: and more means that the tangents are wrong over the whole step.
LEAST_SHIFT, MOST_SHIFT = 1e-3, 0.5
#: A model that may lack kinks is given up after this many refused steps that have not halved the
#: aggregate gradient.
REFUSALS = 8


def correction(
    model: LinearModel, factor: Factor, step: Step, trial: Point, planes: Planes | None = None
) -> Step | None:
    """Fletcher's second-order correction of a step, if the trial was poor and it promises more."""
    if not -math.inf < model.centre.value - trial.value < POOR_RATIO * step.decrease:
        return None
    other = model.minimise(factor, planes, trial)
    if other is None or other.decrease < POOR_RATIO * step.decrease:
        return None
    shift = np.linalg.norm(other.direction - step.direction) / step.length
    return other if LEAST_SHIFT < shift < MOST_SHIFT else None


class KinkWatch:
    """Tells when steps are refused at a kink that the model lacks, where they would only creep."""

    def __init__(self) -> None:
        self._refusals, self._slope = 0, math.inf

    def is_stuck(self, model: LinearModel, slope: float, refused: bool) -> bool:
        """Note an iteration, whose joint branch had a gradient of length `slope`."""
        if slope < self._slope / 2:
            self._refusals, self._slope = 0, slope
        self._refusals += refused
        return self._refusals >= REFUSALS and not model.has_all_kinks
