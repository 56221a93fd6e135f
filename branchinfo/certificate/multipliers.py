"""Check multipliers, wherever they come from, by two measures of their Lagrangian."""

from functools import cached_property

from branchinfo.certificate.backward_error import backward_error
from branchinfo.certificate.duality_gap import DualityGap
from branchinfo.certificate.lagrangian import Lagrangian


class Multipliers(Lagrangian):
    """Multipliers with their backward error and their duality gap, each computed at first use."""

    @cached_property
    def error(self) -> float:
        """How far they are from making the point stationary on the active branch."""
        return backward_error(self)

    @cached_property
    def duality(self) -> DualityGap:
        """How far they allow the value to be from the least."""
        return DualityGap(self)
