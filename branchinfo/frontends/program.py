"""A model that is ready to solve: its encoder and its checked numbers."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from branchinfo.base.arrays import Array, as_vector, spread
from branchinfo.base.encoder import Encoder, Point
from branchinfo.base.errors import ModelError
from branchinfo.base.smooth import SmoothProgram
from branchinfo.encoding.compiled import CompiledGraph
from branchinfo.encoding.graph_encoder import (
    GraphEncoder,
    GraphPoint,
    functions_as_written,
    shows_operators,
)
from branchinfo.frontends.calls.black_box import BlackBox
from branchinfo.frontends.description import Description, MovingLimits
from branchinfo.frontends.functions.reading import Reading
from branchinfo.frontends.names import Names
from branchinfo.result import Result


@dataclass(frozen=True)
class Program:
    """Minimise `encoder` subject to lbx <= x <= ubx and lbg <= g(x) <= ubg."""

    encoder: Encoder
    #: The description's graph: the objective too, unless that is hand-written, and always g.
    graph: GraphEncoder
    x0: Array
    lbx: Array
    ubx: Array
    lbg: Array
    ubg: Array
    maximise: bool = False
    deliver: Callable[[Result], None] | None = None
    #: For a warm start: the multipliers of the constraints and then of the bounds.
    multipliers: Array | None = None
    #: How the model was read, as `result.encoding` says.
    encoding: str = "graph"
    #: The Python functions that its graph only calls: paths and black boxes.
    oracles: tuple[BlackBox, ...] = ()
    #: The graph's f is a call of the encoder's function.
    calls_encoder: bool = False
    #: An answer -> the model at a lower level, if the answer shows that it was misread.
    reread: "Callable[[Array], Program | None] | None" = None
    #: Its Python functions, against which the gate checks a result.
    readings: tuple[Reading, ...] = ()
    #: Why no success on it is proven, if none is.
    doubt: str = ""
    #: The unit of each constraint, in which `maxcv` measures its violation. None stands for 1.
    row_units: Array | None = None
    #: The shape in which the user has x.
    x_shape: tuple[int, ...] = (-1,)
    names: Names = field(default_factory=Names)
    moving_limits: Callable[[], MovingLimits] | None = None
    #: Describes it anew in another process, if it has Python code that its graph cannot carry.
    redescribe: Callable[[], Description] | None = None

    @classmethod
    def of(cls, description: Description, compiled: CompiledGraph | None = None) -> Self:
        """Check a description's numbers. Pass `compiled` to reuse an earlier compilation."""
        compiled = compiled or CompiledGraph(description.graph)
        if compiled.n == 0:
            raise ModelError("The model has no variables.")
        graph, names = GraphEncoder(compiled, description.p), description.names
        x0 = np.zeros(compiled.n) if description.x0 is None else description.x0
        return cls(
            description.encoder or graph,
            graph,
            as_vector(x0, "x0", compiled.n),
            *limits_of(description.lbx, description.ubx, "x", compiled.n, names.variable),
            *limits_of(
                description.lbg, description.ubg, "g", compiled.n_constraints, names.constraint
            ),
            description.maximise,
            description.deliver,
            _multipliers(description, compiled),
            description.encoding,
            tuple(each.form.oracle for each in description.readings if each.form.oracle),
            isinstance(description.encoder, BlackBox),
            readings=description.readings,
            x_shape=description.x_shape,
            names=names,
            moving_limits=description.moving_limits,
            doubt=next((each.form.doubt for each in description.readings if each.form.doubt), ""),
        )

    @cached_property
    def limits(self) -> tuple[Array, Array]:
        """The lower and the upper ones, of the constraints and then of the variables."""
        return np.concatenate([self.lbg, self.lbx]), np.concatenate([self.ubg, self.ubx])

    @cached_property
    def is_constrained(self) -> bool:
        """Whether any bound or constraint is finite."""
        return bool(np.isfinite(np.concatenate([self.lbx, self.ubx, self.lbg, self.ubg])).any())

    @property
    def resolution(self) -> float:
        """The relative slope that its derivatives cannot tell from zero beside a kink."""
        return max((oracle.resolution for oracle in self.oracles), default=0.0)

    def evaluate_start(self) -> Point:
        """Evaluate the start, which must give finite values."""
        point = self.encoder.evaluate(self.x0)
        if not (math.isfinite(point.value) and math.isfinite(self.maxcv(point))):
            what = "A constraint" if math.isfinite(point.value) else "The objective"
            rows = np.flatnonzero(~np.isfinite(self.graph.evaluate(self.x0).constraints))
            where = f"See {self.names.constraint(int(rows[0]))}. " if rows.size else ""
            raise ModelError(
                f"{what} is not finite at the start{self.graph.blame(self.x0)}. {where}"
                "Start inside the model's domain."
            )
        return point

    @property
    def is_graph(self) -> bool:
        """Whether the encoder is the graph's, or stands in for that."""
        return getattr(self.encoder, "compiled", None) is self.graph.compiled

    def as_swept(self) -> Self:
        """Return this with the encoder whose sweeps are cheapest."""
        swept = cast(GraphEncoder, self.encoder).swept if self.is_graph else self.encoder
        return replace(self, encoder=swept)

    def as_graph(self) -> Self:
        """Return this with a graph as its encoder. Paths or a black box are one call in it."""
        return replace(self, encoder=self.graph) if self.calls_encoder else self

    def require_graph(self, who: str) -> GraphEncoder:
        """The encoder, which must be that of a graph."""
        if not shows_operators(self.encoder):
            raise ModelError(
                f"{who} needs a model's operators, which a hand-written encoder does not "
                "show. Use method='auto' or a +branch method of another host."
            )
        return cast(GraphEncoder, self.encoder)

    def as_written(self) -> SmoothProgram:
        """The program for a smooth solver that is to ignore the kinks."""
        functions = functions_as_written(self.require_graph("A smooth host"))
        return SmoothProgram(functions, self.x0, (self.lbx, self.ubx), (self.lbg, self.ubg))

    def violations(self, point: Point) -> Array:
        """By how much each constraint is violated at a point; infinite where it is undefined."""
        if not self.lbg.size:
            return self.lbg
        g = point.constraints
        if g is None:
            g = self.graph.evaluate(point.x).constraints
        if not np.isfinite(g).all():
            return np.full(g.size, np.inf)
        return np.maximum(np.maximum(self.lbg - g, g - self.ubg), 0.0)

    def is_feasible(self, point: Point, feastol: float) -> bool:
        """Whether a point has a finite value, and no violation above `feastol`."""
        return bool(np.isfinite(point.value)) and self.maxcv(point) <= feastol

    def maxcv(self, point: Point) -> float:
        """Return the largest violation of a bound or a constraint, which a graph's point keeps."""
        if type(point) is not GraphPoint:
            return self._maxcv(point)
        if point.maxcv[0] is not self.limits:
            point.maxcv = self.limits, self._maxcv(point)
        return point.maxcv[1]

    def _maxcv(self, point: Point) -> float:
        g = point.constraints
        if g is None:
            g = self.graph.evaluate(point.x).constraints if self.lbg.size else self.lbg
        lower, upper = self.limits
        values = np.concatenate([g[: self.lbg.size], point.x])
        if np.count_nonzero(np.isfinite(values[: self.lbg.size])) < self.lbg.size:
            return math.inf
        excesses = np.maximum(lower - values, values - upper)
        if self.row_units is not None:
            excesses[: self.lbg.size] /= self.row_units[: self.lbg.size]
        return max(float(excesses.max()), 0.0)


def _multipliers(description: Description, compiled: CompiledGraph) -> Array | None:
    given = (
        ("lam_g", description.lam_g, compiled.n_constraints),
        ("lam_x", description.lam_x, compiled.n),
    )
    if all(values is None for _, values, _ in given):
        return None
    parts = [spread(0.0 if values is None else values, name, size) for name, values, size in given]
    return np.concatenate(parts)


def limits_of(
    lower: Any, upper: Any, name: str, size: int, entry: Callable[[int], str] | None = None
) -> tuple[Array, Array]:
    """The checked lower and upper limits on x or g, each as a vector of this size."""
    low = spread(-np.inf if lower is None else lower, f"lb{name}", size)
    high = spread(np.inf if upper is None else upper, f"ub{name}", size)
    empty = np.flatnonzero((low > high) | (low == np.inf) | (high == -np.inf))
    if empty.size:
        i = int(empty[0])
        limited = entry(i) if entry else f"{name}[{i}]"
        raise ModelError(
            f"The bounds on {limited} admit no value: lower {low[i]:g}, upper {high[i]:g}."
        )
    return low, high
