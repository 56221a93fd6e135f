"""Solve in variables of size 1, where a black box shows that some are far smaller.

A graph's derivatives tell each variable's scale at every point. The hosts and the test that serve a
black box have only their radii, which a rate of 1e-8 would fall through.
"""

from __future__ import annotations

from dataclasses import replace

import casadi as ca

from branchinfo.base.arrays import Array
from branchinfo.encoding.compiled import CompiledGraph
from branchinfo.encoding.graph_encoder import GraphEncoder
from branchinfo.encoding.interface import Code, Encoder, Point
from branchinfo.frontends.program import Program
from branchinfo.result import Result


class ScaledPoint(Point):
    """Its code is worked out only if that of the `inner` point is."""

    def __init__(self, z: Array, inner: Point) -> None:
        self.x, self.value, self.inner = z, inner.value, inner

    code = property(lambda self: self.inner.code)


class ScaledEncoder(Encoder):
    """An encoder of x, as one of z = x / scales."""

    def __init__(self, inner: Encoder, scales: Array) -> None:
        self._inner, self._scales = inner, scales
        self.n, self.hides_kinks, self.doubt = (
            inner.n,
            inner.hides_kinks,
            getattr(inner, "doubt", ""),
        )

    def evaluate(self, x: Array) -> Point:
        return ScaledPoint(x, self._inner.evaluate(self._scales * x))

    def branch_value(self, code: Code, x: Array) -> float:
        return self._inner.branch_value(code, self._scales * x)

    def branch_gradient(self, code: Code, x: Array) -> Array:
        return self._scales * self._inner.branch_gradient(code, self._scales * x)

    def gradient(self, point: ScaledPoint) -> Array:  # type: ignore[override]
        return self._scales * self._inner.gradient(point.inner)


def scaled(program: Program, scales: Array) -> Program:
    """The program in x / scales."""
    lifted, z = program.graph.compiled.lifted, ca.MX.sym("z", scales.size)
    results = ca.substitute(lifted.closed([lifted.f, lifted.g]), [lifted.x], [ca.DM(scales) * z])
    graph = GraphEncoder(
        CompiledGraph(ca.Function("model", [z, lifted.p], results)), program.graph.p
    )
    encoder = graph if program.encoder is program.graph else ScaledEncoder(program.encoder, scales)
    x0, lbx, ubx = (vector / scales for vector in (program.x0, program.lbx, program.ubx))
    return replace(program, encoder=encoder, graph=graph, x0=x0, lbx=lbx, ubx=ubx, multipliers=None)


def unscale(result: Result, scales: Array) -> None:
    """Make a result of the scaled program one of the original."""
    for each in (result, *result.stages):
        each.x = each.x * scales
        each.update({"lam_x": each.lam_x / scales} if "lam_x" in each else {})
