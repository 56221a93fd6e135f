"""Bounds and constraints for a host that takes none: an exact penalty."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.encoding.graph_encoder import GraphEncoder
from branchinfo.encoding.penalised import PenalisedEncoder, violation_encoder
from branchinfo.frontends.program import Program
from branchinfo.reductions.reduction import Answer, Reduction

#: A slope beyond this at the start is that of a singularity, and says nothing of the multipliers.
STEEP = 1e8


class Penalty(Reduction):
    """Replaces the limits by a penalty, which is exact once its `weight` exceeds the multipliers.

    The caller raises the weight.
    """

    weight = 1.0

    def weigh_by(self, gradient: Array) -> None:
        """Set the weight to twice the objective's steepest slope, as a first guess."""
        slope = float(np.abs(gradient).max())
        self.weight = 2 * slope if 0 < slope < STEEP else 1.0

    def accepts(self) -> bool:
        return self.original.is_constrained

    def apply(self) -> Program:
        original = self.original
        bounds, limits = (original.lbx, original.ubx), (original.lbg, original.ubg)
        encoder = PenalisedEncoder(original.encoder, self._violation, *bounds, self.weight, limits)
        free, none = np.full(original.x0.size, np.inf), np.zeros(0)
        return replace(original, encoder=encoder, lbx=-free, ubx=free, lbg=none, ubg=none)

    def invert(self, answer: Answer) -> Answer:
        return Answer(answer.x.clip(self.original.lbx, self.original.ubx))

    @cached_property
    def _violation(self) -> GraphEncoder:
        return violation_encoder(self.original.graph, self.original.lbg, self.original.ubg)
