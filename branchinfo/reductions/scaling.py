"""Solve in variables of size 1, where a black box shows that some are far smaller.

A graph's derivatives tell each variable's scale at every point. A black box is solved and tested
within radii, and those are too coarse for a variable of size 1e-8.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Code, Encoder, Point
from branchinfo.frontends.program import Program
from branchinfo.reductions.reduction import Answer, Reduction


class ScaledPoint(Point):
    """Its code is worked out only if that of the `inner` point is."""

    def __init__(self, z: Array, inner: Point) -> None:
        self.x, self.value, self.inner = z, inner.value, inner

    code = property(lambda self: self.inner.code)


class ScaledEncoder(Encoder):
    """An encoder of x, as one of z = x / scales."""

    def __init__(self, inner: Encoder, scales: Array) -> None:
        self._inner, self._scales = inner, scales
        self.n, self.hides_kinks = inner.n, inner.hides_kinks
        self.doubt = getattr(inner, "doubt", "")

    def evaluate(self, x: Array) -> Point:
        return ScaledPoint(x, self._inner.evaluate(self._scales * x))

    def branch_value(self, code: Code, x: Array) -> float:
        return self._inner.branch_value(code, self._scales * x)

    def branch_gradient(self, code: Code, x: Array) -> Array:
        return self._scales * self._inner.branch_gradient(code, self._scales * x)

    def gradient(self, point: ScaledPoint) -> Array:  # type: ignore[override]
        return self._scales * self._inner.gradient(point.inner)


class Scaling(Reduction):
    """The program in x / scales."""

    keeps_values = True

    def accepts(self) -> bool:
        return bool(self.original.oracles) and self._scales.min() < 1

    def apply(self) -> Program:
        original, scales = self.original, self._scales
        x, p, f, g = original.graph.expressions()
        z = ca.MX.sym("z", scales.size)
        graph = original.graph.of(z, p, *ca.substitute([f, g], [x], [ca.DM(scales) * z]))
        is_graph = original.encoder is original.graph
        encoder = graph if is_graph else ScaledEncoder(original.encoder, scales)
        x0, lbx, ubx = (vector / scales for vector in (original.x0, original.lbx, original.ubx))
        return replace(
            original, encoder=encoder, graph=graph, x0=x0, lbx=lbx, ubx=ubx, multipliers=None
        )

    def invert(self, answer: Answer) -> Answer:
        multipliers = dict(answer.multipliers)
        if "lam_x" in multipliers:
            multipliers["lam_x"] = multipliers["lam_x"] / self._scales
        return Answer(answer.x * self._scales, multipliers)

    @cached_property
    def _scales(self) -> Array:
        """By variable: 1, unless a black box shows that it is smaller."""
        return np.min([oracle.differences.floors for oracle in self.original.oracles], axis=0)
