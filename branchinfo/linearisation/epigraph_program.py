"""The smooth program of one solve: a form with its parameters, limits and data matrices.

The barrier, the active-set host and CasADi's Ipopt take it as it is. `plugins.smooth_form` hands it
to cyipopt.
"""

from __future__ import annotations

from functools import cached_property
from typing import cast

import numpy as np

from branchinfo.base.arrays import Array, in_size, with_entries
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger
from branchinfo.base.patterns import added_up, times
from branchinfo.encoding.graph_encoder import GraphEncoder, GraphPoint
from branchinfo.encoding.smooth_graph import FirstOrder
from branchinfo.frontends.program import Program
from branchinfo.host import Hint
from branchinfo.linearisation.epigraph import NONE, EpigraphForm
from branchinfo.linearisation.feasibility import AIM, is_within, rounding_errors
from branchinfo.linearisation.optimality import Optimality
from branchinfo.subproblems.conic import ConicProgram, Values
from branchinfo.subproblems.newton import NewtonSystem

#: The sizes of the outputs are carried through this many levels of nesting.
LEVELS = 3


class EpigraphProgram(ConicProgram):
    """The smooth program of one solve.

    If it is quadratic and `by_products` is set, the graph is read once, and later values come from
    matrix products.

    `ConicProgram` documents the methods. The `links` are the data matrices that stay out of the
    Jacobian: z has entries u = A x, which `completed` fills in and `residual` differentiates.
    """

    def __init__(
        self,
        form: EpigraphForm,
        program: Program,
        ledger: Ledger,
        start: Point,
        by_products: bool = True,
    ) -> None:
        self.form = form
        self.program = program
        self.encoder = cast("GraphEncoder", program.encoder)
        self._ledger = ledger
        self.n, self.cones, self.triangle = form.n, form.cones, form.triangle
        self.has_constraints = bool(program.lbg.size)
        #: By variable: the distance between its bounds.
        self.spans = program.ubx - program.lbx
        limits = np.concatenate([*program.limits, [0.0]])
        self._offsets = -form.direction * limits[form.limit]
        self.outputs, self.sides, self.bounded = form.outputs, -form.coefficient, form.bounded
        self.has_kinks = not form.is_variable.all()
        self.is_piecewise_linear = self.has_kinks and not self.encoder.is_curved
        self.is_quadratic = by_products and not self.has_kinks and form.graph.is_quadratic
        self.is_convex = False
        z = np.zeros(form.size) if self.is_quadratic else self.z_at(start)
        first = self._first_order(z)
        self.first = self._values(z, first)
        self._data = form.links.matrices(with_entries(form.graph.pattern, first.jacobian))
        self.links = [link for link in self._data if link]
        if self.is_quadratic:
            self._curvature = self._hessian(z, np.zeros(form.source.size), 1.0)
            self.is_convex = (
                not self._curvature.size or self.triangle.margins(self._curvature).min() >= 0
            )

    @cached_property
    def system(self) -> NewtonSystem:
        return NewtonSystem(self.form.newton, *self._data)

    def z_at(self, point: Point) -> Array:
        return np.concatenate([point.x, cast("GraphPoint", point).y[self.form.is_variable]])

    def is_flat_at(self, point: Point) -> bool:
        return not (self.evaluate(self.z_at(point)).gradient.any() or self.program.maxcv(point))

    def is_feasible(self, point: Point, values: Values, feastol: float) -> bool:
        program, form = self.program, self.form
        if program.maxcv(point) <= feastol:
            return True
        errors = np.zeros(program.lbg.size)
        rows = np.flatnonzero(form.source >= form.operators.row_count)
        of_rows = rounding_errors(program, values.jacobian, values.z)
        errors[form.source[rows] - form.operators.row_count] = AIM * of_rows[rows]
        return is_within(program, point, feastol, errors)

    def completed(self, dz: Array) -> Array:
        for link in self.links:
            link.push(dz)
        return dz

    def duals_of(self, multipliers: Array) -> Array:
        form = self.form
        duals = np.concatenate([multipliers, multipliers, [0.0]])[form.limit] * form.direction
        np.maximum(duals[: self.cones.size], 0.0, out=duals[: self.cones.size])
        return duals

    def hint(self, duals: Array) -> Hint:
        return Hint(conic=(self, duals))

    def evaluate(self, z: Array) -> Values:
        first = self.first
        if not self.is_quadratic:
            if not np.count_nonzero(z != first.z):
                return first
            return self._values(z, self._first_order(z))
        gradient = first.gradient
        rows = times(first.jacobian, z) + first.rows
        if self._curvature.size:
            gradient = gradient + self.triangle.times(self._curvature, z)
        objective = first.objective + float((first.gradient + gradient) @ z) / 2
        return Values(z, objective, gradient, rows, first.jacobian, first.transpose)

    def hessian(self, z: Array, duals: Array, of_objective: float = 1.0) -> Array:
        if self.is_quadratic:
            return self._curvature if of_objective == 1 else of_objective * self._curvature
        return self._hessian(z, duals, of_objective)

    def residual(self, values: Values, duals: Array) -> Array:
        residual = values.gradient + times(values.transpose, duals)
        for link in self.links:
            link.pull(residual)
        return residual

    def units(self, z: Array) -> Array:
        return np.maximum(np.abs(z), self._floors)

    def optimality(self, values: Values, duals: Array, hessian: Array) -> Optimality:
        return Optimality(self, values, duals, hessian)

    def model_weights(self, duals: Array) -> Array:
        """Return the multipliers of the model's rows: the operators', and then the constraints."""
        form = self.form
        sourced = form.source != NONE
        count = form.operators.row_count + self.program.lbg.size
        return np.bincount(form.source[sourced], (form.sign * duals)[sourced], count).astype(float)

    def multipliers(self, duals: Array) -> dict[str, Array]:
        """Return the multipliers of the bounds and of the constraints, with CasADi's signs."""
        form = self.form
        m = self.program.lbg.size
        both = added_up(form.limit % (m + self.n), form.direction * duals, m + self.n)
        return {"lam_x": both[m:], "lam_g": both[:m]}

    @cached_property
    def _floors(self) -> Array:
        """The least units: 1 for x, and for an output its rows' change when x changes by 1."""
        form = self.form
        floors = np.zeros(form.size)
        floors[: self.n] = 1.0
        if form.size == self.n:
            return floors
        slopes = in_size(self.first.jacobian)
        rows, target, counts = form.under_outputs
        for _ in range(LEVELS):
            for link in self.links:
                floors[link.outputs] = link.magnitudes.matrix @ floors[link.inputs]
                floors[link.outputs] /= np.sqrt(link.inputs.size)  # The terms partly cancel.
            reach = times(slopes, floors)[rows] - floors[form.entry[rows]] * np.abs(
                form.coefficient[rows]
            )
            floors[target] = (np.bincount(target, reach, form.size) / counts)[target]
            if floors.all():
                return floors
        return np.where(floors > 0, floors, floors[self.n :].max() or 1.0)

    def _first_order(self, z: Array) -> FirstOrder:
        return self._ledger.differentiate(self.encoder.first_order, self.form.graph, z)

    def _values(self, z: Array, first: FirstOrder, *more_slopes: Array) -> Values:
        form = self.form
        jacobian = form.jacobian(first.jacobian, *more_slopes)
        rows = times(form.selection, first.rows) + self._offsets
        rows[form.own] += form.own_slopes * z[form.own_entries]
        transpose = with_entries(form.transposed_pattern, jacobian.data)
        gradient = first.gradient.copy()  # As a view, it would keep the graph's whole record.
        return Values(z, first.objective, gradient, rows, jacobian, transpose)

    def _hessian(self, z: Array, duals: Array, of_objective: float) -> Array:
        if not self.triangle.rows.size:
            return np.zeros(0)
        weights = np.concatenate([[of_objective], times(self.form.transposed_selection, duals)])
        return self._ledger.differentiate(self.encoder.second_order, self.form.graph, z, weights)
