"""An exact penalty function, which is encodable like any other.

    f(P x) + weight * (|x - P x|_1 + the sum of the constraints' violations at P x),

where P clips to the bounds, so that the model is never evaluated outside them.
"""

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Code, Encoder, Point
from branchinfo.encoding.compiled import CompiledGraph
from branchinfo.encoding.graph_encoder import GraphEncoder


class PenalisedPoint(Point):
    """Its code is the objective's code, the violation's code and the bounds that clip."""

    def __init__(self, x: Array, value: float, inner: Point, violation: Point) -> None:
        super().__init__(x, value, (inner.code, violation.code, _sides(x - inner.x).tobytes()))
        self.inner, self.violation = inner, violation


class PenalisedEncoder(Encoder):
    """The penalty function of an objective, its bounds and a `violation_encoder`."""

    def __init__(
        self,
        objective: Encoder,
        violation: Encoder,
        lower: Array,
        upper: Array,
        weight: float,
        limits: tuple[Array, Array] | None = None,
    ) -> None:
        #: Those of the constraints, for a plugin that models the violations one by one.
        self.limits = limits
        self.objective, self.violation = objective, violation
        self.lower, self.upper, self.weight = lower, upper, weight
        self.n, self.hides_kinks = lower.size, objective.hides_kinks or violation.hides_kinks

    def evaluate(self, x: Array) -> PenalisedPoint:
        inside = np.clip(x, self.lower, self.upper)
        inner, violation = self.objective.evaluate(inside), self.violation.evaluate(inside)
        value = inner.value + self.weight * (violation.value + np.abs(x - inside).sum())
        return PenalisedPoint(x, float(value), inner, violation)

    def branch_value(self, code: Code, x: Array) -> float:
        own, of_violation, sides, inside = self._unpacked(code, x)
        violation = self.violation.branch_value(of_violation, inside) + sides @ (x - inside)
        return float(self.objective.branch_value(own, inside) + self.weight * violation)

    def branch_gradient(self, code: Code, x: Array) -> Array:
        own, of_violation, sides, inside = self._unpacked(code, x)
        gradient = self.objective.branch_gradient(own, inside)
        gradient = gradient + self.weight * self.violation.branch_gradient(of_violation, inside)
        return np.where(sides, self.weight * sides, gradient)

    def _unpacked(self, code: Code, x: Array) -> tuple[Code, Code, Array, Array]:
        assert isinstance(code, tuple)
        sides = np.frombuffer(code[2], np.int8).astype(float)
        inside = np.select([sides > 0, sides < 0], [self.upper, self.lower], x)
        return code[0], code[1], sides, inside


def violation_encoder(
    graph: GraphEncoder, lower: Array, upper: Array, weights: Array | None = None
) -> GraphEncoder:
    """The sum of the violations of lower <= g <= upper, perhaps weighted; NaN where g is."""
    if not lower.size:  # That spares lifting a long recurrence.
        inputs = [ca.MX.sym("input", size) for size in (graph.n, graph.p.size)]
        return graph.of(inputs[0], inputs[1], ca.MX(0), ca.MX(0, 1))
    lifted = graph.compiled.lifted
    (g,) = lifted.closed([lifted.g])
    total = ca.MX(0)
    for sign, side in ((1, upper), (-1, lower)):
        if (at := np.flatnonzero(np.isfinite(side))).size:
            excess = sign * (g[at.tolist()] - ca.DM(side[at]))
            excess = excess if weights is None else excess * ca.DM(weights[at])
            total += ca.sum1(excess + ca.fabs(excess)) / 2  # Unlike fmax, this keeps a NaN.
    function = ca.Function("violation", [lifted.x, lifted.p], [total, ca.MX(0, 1)])
    return GraphEncoder(CompiledGraph(function), graph.p)


def _sides(outside: Array) -> Array:
    return np.sign(np.nan_to_num(outside)).astype(np.int8)
