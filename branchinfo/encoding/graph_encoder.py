"""The encoder of a CasADi graph."""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property, partial
from typing import Any

import casadi as ca
import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, as_vector, with_entries
from branchinfo.base.encoder import Code, Encoder, Point
from branchinfo.base.errors import ModelError
from branchinfo.base.smooth import Functions, SparseFunction, remembering_last
from branchinfo.encoding.buffers import EvaluationError
from branchinfo.encoding.codes import NO_SAY
from branchinfo.encoding.compiled import CompiledGraph
from branchinfo.encoding.lifted import Lifted
from branchinfo.encoding.operators import Kind, Linearisation, Operators
from branchinfo.encoding.recurrence import RecurrenceEncoder
from branchinfo.encoding.smooth_graph import Derivatives, FirstOrder
from branchinfo.encoding.sweeps import Slopes


def shows_operators(encoder: Encoder) -> bool:
    """Whether an encoder can give its operators one by one, as that of a graph can."""
    return hasattr(encoder, "linearise") and (
        hasattr(type(encoder), "operators") or hasattr(encoder, "operators")
    )


def shows_all_kinks(encoder: Encoder) -> bool:
    """Whether an encoder is that of a graph in which every kink and jump is an operator."""
    return getattr(encoder, "shows_all_kinks", False)


class GraphPoint(Point):
    """An evaluation with every operator's arm, output and rows."""

    constraints: Array
    #: The limits of the last program that asked for its largest violation, and that violation.
    maxcv: tuple[object, float] = (None, math.nan)

    def __init__(self, compiled: CompiledGraph, x: Array, record: Array) -> None:
        self._compiled, self._record = compiled, record
        self.x, self.value = x, record.item(0)
        self.arms = record[1 : 1 + compiled.operators.count]
        self.constraints = record[record.size - compiled.n_constraints :]

    @cached_property
    def code(self) -> Code:  # type: ignore[override]
        """Worked out at its first use, so that a plain host does not pay for it."""
        return self._compiled.codes.code(self.arms)

    @property
    def y(self) -> Array:
        """The operators' outputs."""
        return self._record[1 + self.arms.size : 1 + 2 * self.arms.size]

    @property
    def rows(self) -> Array:
        """The operators' rows, followed by the constraints."""
        return self._record[1 + 2 * self.arms.size :]


class GraphEncoder(Encoder):
    """A compiled graph with values for its parameters."""

    n: int

    def __init__(self, compiled: CompiledGraph, p: Any = None) -> None:
        if p is None and compiled.n_parameters:
            raise ModelError(f"The model has {compiled.n_parameters} parameter(s); pass them as p.")
        self.compiled, self.n = compiled, compiled.n
        self.p = as_vector([] if p is None else p, "p", compiled.n_parameters, finite=False)

    @cached_property
    def operators(self) -> Operators:
        """The table of the operators. Only now is a long recurrence lifted."""
        return self.compiled.operators

    @cached_property
    def _lifted(self) -> Lifted:
        return self.compiled.lifted

    @cached_property
    def _derivatives(self) -> Lifted:
        return self._lifted

    @cached_property
    def swept(self) -> Encoder:
        """The encoder whose sweeps are cheapest: this one, or that of a long recurrence."""
        recurrence = self.compiled.recurrence
        return self if recurrence is None else RecurrenceEncoder(recurrence, self.p)

    @property
    def shows_all_kinks(self) -> bool:
        """Whether every kink is an operator. A 2-norm is one; a tie of sorted entries is not."""
        return not (self._lifted.lifter.hides_kinks or self.has_sorts)

    @property
    def has_roots(self) -> bool:
        """Whether a root that is no 2-norm has stayed in the graph."""
        return self._lifted.lifter.has_roots

    @cached_property
    def hides_kinks(self) -> bool:  # type: ignore[override]
        """Whether a branch may have kinks. No code tells a 2-norm's tangents apart."""
        has_norms = any(shape.kind == Kind.NORM for shape in self.operators.shapes)
        return has_norms or self._lifted.lifter.hides_kinks

    @property
    def is_guarded(self) -> bool:
        """Whether derivatives come from the guarded graph, because one was not finite."""
        return self._derivatives is not self._lifted

    @property
    def is_curved(self) -> bool:
        """Whether the objective or a row is nonlinear in z."""
        return self._lifted.is_curved

    @property
    def has_linear_rows(self) -> bool:
        """Whether the operators' rows and the constraints are all linear in z."""
        return self.derivatives.has_linear_rows

    @property
    def derivatives(self) -> Derivatives:
        """The derivatives of the objective and the rows, with every output as a variable."""
        return self._lifted.derivatives

    @property
    def has_sorts(self) -> bool:
        """Whether the model sorts entries that depend on x."""
        return self.compiled.recurrence is None and bool(self._lifted.lifter.orders)

    def expressions(self) -> tuple[ca.MX, ca.MX, ca.MX, ca.MX]:
        """Return the symbols x and p, and the objective and the constraints in them."""
        lifted = self._lifted
        f, g = lifted.closed([lifted.f, lifted.g])
        return lifted.x, lifted.p, f, g

    def of(self, x: Any, p: Any, f: Any, g: Any) -> "GraphEncoder":
        """Return the encoder of other expressions, with the same values of the parameters."""
        return GraphEncoder(CompiledGraph(ca.Function("model", [x, p], [f, g])), self.p)

    def may_hide_a_kink(self, x: Array, beside: Array) -> bool:
        """Tell whether a kink that is no operator can lie as near to x as a point beside it."""
        return self._lifted.lifter.hides_kinks or self.has_tied_orders(x, beside)

    def evaluate(self, x: Array) -> GraphPoint:
        x = self._vector(x)
        try:
            record = self._lifted.evaluate(x, self.p)
        except EvaluationError:
            record = np.full(self._lifted.evaluate.function.nnz_out(), np.nan)
            record[1 : 1 + self.operators.count] = 0
        return GraphPoint(self.compiled, x, record)

    def branch_value(self, code: Code, x: Array) -> float:
        return self._value(self.compiled.codes.arms(code), self._vector(x))

    def branch_gradient(self, code: Code, x: Array) -> Array:
        return self._gradient(self.compiled.codes.arms(code), self._vector(x))

    def gradient(self, point: GraphPoint) -> Array:  # type: ignore[override]
        return self._gradient(point.arms, point.x)

    def branch_values(self, codes: Sequence[Code], point: GraphPoint) -> Array:  # type: ignore[override]
        """A weighted sum of maxima and minima needs no evaluation: the point has every arm."""
        if not codes or self._summands is None:
            return super().branch_values(codes, point)
        terms, weights = self._summands
        arms = np.array([self.compiled.codes.arms(code) for code in codes])[:, terms]
        rows = self.operators.row(terms, arms.astype(np.intp))
        return point.value + (point.rows[rows] - point.y[terms]) @ weights

    def active_codes(self, x: Array, tol: float = 0.0) -> Iterator[Code]:
        start = self.evaluate(x)
        if not math.isfinite(start.value):
            return
        yield start.code
        seen, searches = {start.code}, [self._neighbours(start, tol)]
        while searches:
            arms = next(searches[-1], None)
            if arms is None:
                searches.pop()
                continue
            point = self.evaluate_branch(arms, start.x)
            # The far side of a switch is not active if the model jumps there.
            meets = tol > 0 or math.isclose(point.value, start.value, rel_tol=1e-9, abs_tol=1e-12)
            if meets and math.isfinite(point.value) and point.code not in seen:
                seen.add(point.code)
                yield point.code
                searches.append(self._neighbours(point, tol))

    def describe(self, code: Code) -> str:
        operators = self.operators
        arms = self.compiled.codes.arms(code)
        lines = [
            f"{operators.name(j)}: {operators.describe_arm(j, arms[j])}"
            for j in np.flatnonzero((arms != NO_SAY) & self.compiled.codes.kinks).tolist()
        ]
        return "\n".join(lines) or "smooth: no operator has a say"

    def evaluate_branch(self, arms: Array, x: Array) -> GraphPoint:
        """Evaluate with the arms of all maxima, minima and switches given."""
        point = GraphPoint(self.compiled, x, self._lifted.branch_record(x, self.p, arms))
        np.copyto(point.arms, arms, where=self.operators.kind <= Kind.SWITCH)
        return point

    def pull_back(self, x: Array, arms: Array, weights: Array) -> Slopes:
        """Return the slopes of f + weights @ rows on a branch, as `sweeps` describes."""
        slopes = self._lifted.sweeps.reverse(x, self.p, arms, 0.0, weights)
        return Slopes(slopes[: self.n], slopes[self.n :])

    def push_forward(self, x: Array, arms: Array, move: Array, lifts: Array | float = 0.0) -> Array:
        """Return the rows' slopes on a branch, along a move in x and one of the outputs."""
        return self._lifted.sweeps.forward(x, self.p, arms, 0.0, move, lifts)

    def smoothed(self, x: Array, widths: Array, shares: Array) -> Array:
        """Return the smoothed objective, followed by the shares that x suggests."""
        return self.compiled.smoothed.value(x, self.p, widths, shares)

    def smoothed_gradient(self, x: Array, widths: Array, shares: Array) -> Array:
        """Return the smoothed objective, followed by its gradient."""
        return self.compiled.smoothed.gradient(x, self.p, widths, shares)

    def linearise(self, point: GraphPoint) -> Linearisation:
        """The first derivatives of the objective, the rows and the constraints."""
        z = self._z(point)
        lifted = self._derivatives
        _, _, gradient, entries = lifted.smooth.first_order(z, self.p)
        jacobian = with_entries(lifted.smooth.pattern, entries)
        if self._needs_guards(gradient, jacobian.data):
            return self.linearise(point)
        return Linearisation(
            gradient, jacobian if lifted.spread is None else lifted.spread @ jacobian
        )

    def hessian(self, point: GraphPoint, weights: Array) -> sparse.csr_matrix | None:
        """The Hessian in z of f + weights @ rows; None if the model has none."""
        derivatives = self._derivatives.smooth
        if derivatives.triangle is None:
            return None
        entries = derivatives.second_order(self._z(point), self.p, self._weights(weights))
        if self._needs_guards(entries):
            return self.hessian(point, weights)
        return derivatives.triangle.matrix(entries)

    def hessian_times(self, point: GraphPoint, weights: Array, v: Array) -> Array:
        """`hessian` @ v, with the condition number of a data matrix and not with its square."""
        return self._derivatives.hessian_times(self._z(point), self.p, self._weights(weights), v)

    def first_order(self, graph: Derivatives, z: Array, widths: Array | None = None) -> FirstOrder:
        """Evaluate a smooth form of the model, with its `widths` if it takes any."""
        return graph.first_order(z, self.p if widths is None else np.append(self.p, widths))

    def second_order(
        self, graph: Derivatives, z: Array, weights: Array, widths: Array | None = None
    ) -> Array:
        """The entries of its Hessian."""
        return graph.second_order(
            z, self.p if widths is None else np.append(self.p, widths), weights
        )

    def rows_at(self, z: Array) -> Array:
        """The rows and constraints where y need not be what the operators make of x."""
        values = self._derivatives.smooth.first_order(z, self.p).rows
        return values if self._derivatives.spread is None else self._derivatives.spread @ values

    def sorted_columns(self, x: Array) -> list[Array]:
        """The entries that each order sorts."""
        ends = np.cumsum([each.order.size for each in self._lifted.lifter.orders])
        return np.split(self._lifted.sorted_columns(x, self.p), ends[:-1])

    def has_tied_orders(self, x: Array, beside: Array) -> bool:
        """Whether a move as far as to a point beside x could cross a kink of sorted entries."""
        if not (orders := self._lifted.lifter.orders):
            return False
        parts = zip(orders, self.sorted_columns(x), self.sorted_columns(beside), strict=True)
        return not all(
            (each.order.gaps(own) > 2 * np.abs(other - own).max()).all()
            for each, own, other in parts
        )

    def blame(self, x: Array) -> str:
        """The operations that are not finite at `x`, as a clause for an error message."""
        lifted = self.compiled.guarded
        found: dict[str, None] = {}
        for name, operands, result in lifted.lifter.hazards:
            try:
                probe = ca.Function(
                    "probe", [lifted.x, lifted.p], lifted.closed([result, *operands])
                )
                value, *arguments = (out.full().ravel("F") for out in probe.call([x, self.p]))
            except RuntimeError as error:
                return f": {name} raised: {str(error).strip().splitlines()[-1]}"
            for i in np.flatnonzero(~np.isfinite(value))[:1]:
                listed = ", ".join(f"{argument[i]:g}" for argument in arguments) or "..."
                found[f"{name.removeprefix('const')}({listed}) is {value[i]:g}"] = None
            if len(found) == 3:
                break
        return ": " + "; ".join(found) if found else ""

    @cached_property
    def _summands(self) -> tuple[Indices, Array] | None:
        """The kinks and their weights, if the objective is a smooth term plus their sum."""
        terms = self.compiled.summands
        if terms is None:
            return None
        z = np.ones(self.n + self.operators.count)
        weights = self._lifted.smooth.first_order(z, self.p).gradient
        return terms, weights[self.n + terms]

    def _neighbours(self, point: GraphPoint, tol: float) -> Iterator[Array]:
        """The point's arms, with one live operator changed to an arm that ties."""
        operators, codes = self.operators, self.compiled.codes
        owner = operators.owner
        tied = (operators.gaps(point.y, point.rows) <= tol) & (
            codes.live(point.arms) & codes.kinks
        )[owner]
        for row in np.flatnonzero(tied):
            for arm in operators.tied_arms(int(row)):
                if arm != point.arms[owner[row]]:
                    arms = point.arms.copy()
                    arms[owner[row]] = arm
                    yield arms

    def _value(self, arms: Array, x: Array) -> float:
        try:
            return self._lifted.branch_value(x, self.p, arms).item()
        except EvaluationError:
            return math.nan

    def _gradient(self, arms: Array, x: Array) -> Array:
        gradient = self._lifted.branch_gradient(x, self.p, arms)
        if np.isfinite(gradient).all() or not math.isfinite(self._value(arms, x)):
            return gradient
        return self.compiled.guarded.branch_gradient(x, self.p, arms)

    def _needs_guards(self, *derivatives: Array) -> bool:
        """Switch to the guarded graph, for good, at the first derivative that is not finite."""
        if self.is_guarded or all(np.isfinite(d).all() for d in derivatives):
            return False
        self._derivatives = self.compiled.guarded
        return True

    def _weights(self, of_rows: Array) -> Array:
        spread = self._derivatives.spread
        return np.append(1.0, of_rows if spread is None else spread.T @ of_rows)

    def _z(self, point: GraphPoint) -> Array:
        return np.concatenate([point.x, np.where(np.isfinite(point.y), point.y, 1.0)])

    def _vector(self, x: Any) -> Array:
        if type(x) is np.ndarray and x.shape == (self.n,) and x.dtype == np.float64:
            return x
        return as_vector(x, "x", self.n)


def functions_as_written(encoder: GraphEncoder) -> Functions:
    """Return f and g of x alone, from the graph in which every operator follows its arm.

    This is no method, so that a study's stand-in for the encoder sees every call.
    """
    graph = encoder.compiled.lifted.derivatives_in(np.zeros(encoder.operators.count, dtype=bool))
    point_at = remembering_last(encoder.evaluate)
    first_order = remembering_last(partial(encoder.first_order, graph))
    hessian = None
    if graph.triangle is not None:
        hessian = SparseFunction(
            partial(encoder.second_order, graph), graph.triangle.pattern.tocoo()
        )

    def values(x: Array) -> Array:
        point = point_at(x)
        return np.concatenate([[point.value], point.constraints])

    return Functions(
        values,
        lambda x: first_order(x).gradient.copy(),
        SparseFunction(lambda x: first_order(x).jacobian.copy(), graph.pattern.tocoo()),
        hessian,
    )
