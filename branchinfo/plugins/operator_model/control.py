"""The proximal weight of `branch-sqp`, and the length of step that its QP is scaled for.

The weight u adds u |dx / units|^2 / 2 to the model. It follows the ratio of the actual to the
predicted reduction, as the damping of Levenberg and Marquardt does.
"""

import numpy as np

from branchinfo.plugins.operator_model.centre import Centre
from branchinfo.plugins.operator_model.search import GOOD, POOR
from branchinfo.plugins.operator_model.subproblem import SQPStep

#: The weight is divided by the factor of the first of these ratios that a step exceeds.
CUTS = ((0.98, 100), (GOOD, 10), (0.5, 2))
#: A ratio this near to 1 shows an exact model, whose weight is divided by the greatest factor.
EXACT, GREATEST_CUT = 1e-4, 1e4
#: After a failed step the weight is multiplied by at least this. The next cut is at most halving,
#: and that limit is squared with each success, so that the weight does not swing.
LEAST_RISE = 4
#: A weight that hides the model, or that the QP solver fails with, is changed by this factor.
JUMP = 100
#: As multiples of the objective's slope: the range of the weight, and its least after such a
#: failure.
LEAST_WEIGHT, GREATEST_WEIGHT, SAFE_WEIGHT = 1e-16, 1e20, 1e-6
#: A step whose squared relative length exceeds this keeps its proximal term at one part in as many
#: of its predicted reduction. Without that, the next could be too long to solve for.
LONG = 100
#: The range of the expected relative length, and the most that one step shortens it by.
SHORTEST, LONGEST, SHORTENING = 1e-11, 100.0, 1e-5
#: After the certificate has found a descent, at least this length is expected.
RESUMED_LENGTH = 1e-3


class StepControl:
    """The `weight`, and the `length` that the next step is expected to have, relative to x."""

    def __init__(self) -> None:
        self.weight = 0.0
        self.length = 1.0
        self._greatest_cut = GREATEST_CUT

    def begin(self, centre: Centre) -> None:
        """Nothing is known of the model's range yet, so the first step is about as long as x."""
        self.weight = centre.slope / 2

    def resume(self, centre: Centre) -> None:
        """Allow long steps again, after the certificate has moved the iterate."""
        self.length = max(self.length, RESUMED_LENGTH)
        self.weight = min(self.weight, centre.usual_weight) or centre.slope / 2

    def adapt(
        self, centre: Centre, step: SQPStep, ratio: float, fraction: float, shortfall: float
    ) -> None:
        """Learn from a search that took a `fraction` of the step.

        `shortfall` is by how much the full step missed its predicted reduction.
        """
        squared = float(step.relative @ step.relative)
        if not step.accurate and ratio < POOR:
            self.weight = max(JUMP * self.weight, SAFE_WEIGHT * centre.slope)
        elif step.decrease <= step.noise or (step.decrease <= centre.negligible and ratio > 0):
            self.weight /= JUMP
        elif fraction < 1 or ratio < POOR:
            # The weight that would have foreseen the shortfall, or have given the shorter step.
            foreseen = min(2 * shortfall, step.decrease / fraction)
            self.weight = max(LEAST_RISE * self.weight, foreseen / squared if squared else 0.0)
            self._greatest_cut = 2.0
        elif cuts := [cut for least, cut in CUTS if ratio > least]:
            cut = GREATEST_CUT if abs(ratio - 1) < EXACT else cuts[0]
            self.weight /= min(cut, self._greatest_cut) * fraction
            self._greatest_cut = min(self._greatest_cut**2, GREATEST_CUT)
        least = step.decrease / squared / LONG if squared > LONG else LEAST_WEIGHT * centre.slope
        self.weight = min(max(self.weight, least), GREATEST_WEIGHT * centre.slope)
        moved = np.abs(step.relative).max() * fraction
        self.length = min(max(moved, SHORTENING * self.length, SHORTEST), LONGEST)
