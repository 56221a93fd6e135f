"""Give a host like Ipopt the smooth program, with limits that hold it on one branch at a time.

Each operator's output is a variable. In a convex position it has its epigraph. In any other it
equals its current arm; where the position is mixed, the other arms also stay on their side. After
each solve the point is tested, and if a lower one is found nearby, the next program starts there,
with the arms that it has.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import Array, Indices, Mask
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger, Settings
from branchinfo.base.smooth import (
    Functions,
    Programs,
    SmoothProgram,
    SparseFunction,
    remembering_last,
)
from branchinfo.certificate.relations import positions
from branchinfo.certificate.verdict import examine
from branchinfo.certificate.violation import examine_violation
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.encoding.operators import Kind
from branchinfo.hookspecs import hookimpl
from branchinfo.linearisation.epigraph import EpigraphForm, Limited
from branchinfo.linearisation.epigraph_program import EpigraphProgram
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.linearisation.treatments import Treatments
from branchinfo.program_run import ProgramRun

#: After this many programs in a row that bring no lower point, the arms are left as they are.
PATIENCE = 2
#: A program crosses few kinks, so a model that needs more than this is better left to the finish.
MOST_PROGRAMS = 20
#: An output that is farther than this from its operator's value has left its arms.
STRAYED = 1e-6
#: A round has made progress if it leaves this share of the violation, or gains this share of the
#: value.
LESS_VIOLATION, LOWER_VALUE = 0.99, 1e-8


@dataclass(frozen=True)
class SmoothForm:
    """Gives a smooth host one smooth program after another, switching arms until certified."""

    @hookimpl
    def smooth_programs(self, run: ProgramRun, start: Point, tol: float) -> Programs:
        """Yield the programs of this solve, and return the best point that they reach."""
        graph = run.program.require_graph("The smooth form")
        branches = _Branches(run, start)
        confined = np.zeros(graph.operators.count, dtype=bool)
        point = start
        failures = 0
        for _ in range(MOST_PROGRAMS):
            z = yield branches.at(Piecewise(run.ledger, graph, point, simplify=False), confined)
            reached = _evaluate(run, z[: run.n])
            # An output that left its operator was not in a convex or concave position after all.
            outputs = z[run.n : run.n + reached.y.size]
            strayed = ~np.isclose(outputs, reached.y, rtol=STRAYED, atol=STRAYED)
            if run.program.is_feasible(reached, run.ledger.settings.feastol):
                found = examine(run.program, reached, tol, run.ledger)
                if found.is_stationary:
                    return reached
                lower = found.lower_point(reached.x)
            elif _is_finite(run, reached):
                lower = examine_violation(run.program, reached, tol, run.ledger).lower_point(
                    reached.x
                )
            else:
                lower = None
            reached = reached if lower is None else _evaluate(run, lower)
            if _is_better(run, reached, point):
                point, failures = reached, 0
            else:
                failures += not (strayed & ~confined).any()
                confined |= strayed
            if failures == PATIENCE:
                break
        return point


def _evaluate(run: ProgramRun, x: Array) -> GraphPoint:
    return cast(GraphPoint, run.evaluate(np.clip(x, run.program.lbx, run.program.ubx)))


def _is_finite(run: ProgramRun, point: Point) -> bool:
    return math.isfinite(point.value + run.program.maxcv(point))


def _is_better(run: ProgramRun, new: Point, old: Point) -> bool:
    """Return whether a point is clearly nearer to feasibility, or feasible and clearly lower."""
    after, before = run.program.maxcv(new), run.program.maxcv(old)
    if max(after, before) > run.ledger.settings.feastol:
        return after < LESS_VIOLATION * before and math.isfinite(new.value)
    return new.value < old.value - LOWER_VALUE * abs(old.value)


class _Branches:
    """The model's `EpigraphProgram` as `Functions`, with the limits that choose a branch.

    The host takes no cones, so z ends with a slack s for each row of a cone. The last constraints
    are then |s_tail|^2 - s_head^2, one for each cone.
    """

    def __init__(self, run: ProgramRun, start: Point) -> None:
        self._run = run
        self._conic = conic = _with_every_output(run, start)
        self._evaluate = remembering_last(conic.evaluate)
        self._size = conic.form.size
        cones = conic.cones
        #: By slack: its row, its cone, and the sign of its square.
        self._rows = np.arange(cones.orthant, cones.size)
        self._cone = np.append(np.arange(cones.count), cones.owner)
        self._signs = np.where(self._rows < cones.degree, -1.0, 1.0)
        self._functions = self._as_functions()

    def at(self, form: Piecewise, confined: Mask) -> SmoothProgram:
        """Return the program that starts at this linearisation's point, with its arms.

        The `confined` operators get no epigraph, whatever their position.
        """
        model, table, operators = self._run.program, self._conic.form, form.operators
        convex, concave = self._sides(form)
        has_epigraph = convex & ~concave & ~confined
        is_sided = (convex | confined) & (table.sides != 0)
        is_norm, is_switch = operators.kind == Kind.NORM, operators.kind == Kind.SWITCH

        lower, upper = np.zeros((2, table.source.size))
        lower[table.constraints], upper[table.constraints] = model.lbg, model.ubg
        rows = table.source[table.arms]
        owner = operators.owner[rows]
        is_held = (rows == form.active[owner]) & ~(has_epigraph | is_switch)[owner]
        side_taken = np.where(is_switch, form.point.arms, np.nan)[owner]
        stays_below = (is_sided[owner] & form.usable[rows]) | (side_taken == 0)
        lower[table.arms] = np.where(is_held | (side_taken == 1), 0.0, -np.inf)
        upper[table.arms] = np.where(is_held | stays_below, 0.0, np.inf)
        of_cones = np.where(has_epigraph[is_norm], -np.inf, 0.0)

        y = np.nan_to_num(form.point.y)
        z = np.append(form.x, y)
        is_unsigned = (operators.named("abs") & is_sided) | is_norm
        least: Array = np.where(is_switch, y, np.where(is_unsigned, 0.0, -np.inf))
        unbounded = np.full(self._rows.size, np.inf)
        return SmoothProgram(
            self._functions,
            np.append(z, -self._evaluate(z).rows[self._rows]),
            (
                np.r_[model.lbx, least, -unbounded],
                np.r_[model.ubx, np.where(is_switch, y, np.inf), unbounded],
            ),
            (np.append(lower, of_cones), np.append(upper, np.zeros(of_cones.size))),
        )

    def _sides(self, form: Piecewise) -> tuple[Mask, Mask]:
        """Return which operators the model uses on their convex side, and which on the concave."""
        model, operators, sides = self._run.program, form.operators, self._conic.form.sides
        bounding = operators.orientation[operators.owner] * form.usable[: operators.row_count]
        above = np.append(bounding > 0, np.isfinite(model.ubg))
        below = np.append(bounding < 0, np.isfinite(model.lbg))
        convex, concave = positions(form, above, below, np.zeros(form.m, dtype=bool)).sides(sides)
        return convex & (sides != 0), concave

    def _as_functions(self) -> Functions:
        conic, size, signs, cone = self._conic, self._size, self._signs, self._cone
        count = conic.form.source.size
        slacks = size + np.arange(cone.size)
        point_at = remembering_last(conic.encoder.evaluate)

        def values(z: Array) -> Array:
            # Guards keep dead arms finite, but must not hide that x has left the domain.
            if not _is_finite(self._run, point_at(z[: conic.n])):
                return np.full(1 + count + conic.cones.count, np.nan)
            found = self._evaluate(z[:size])
            rows = found.rows + np.bincount(self._rows, z[size:], count)
            return np.concatenate(
                [[found.objective], rows, np.bincount(cone, signs * z[size:] ** 2)]
            )

        def gradient(z: Array) -> Array:
            return np.append(self._evaluate(z[:size]).gradient, np.zeros(cone.size))

        def jacobian(z: Array) -> Array:
            entries = self._evaluate(z[:size]).jacobian.data
            return np.concatenate([entries, np.ones(cone.size), 2 * signs * z[size:]])

        def hessian(z: Array, weights: Array) -> Array:
            entries = conic.hessian(z[:size], weights[1 : 1 + count], weights[0])
            return np.append(entries, 2 * signs * weights[1 + count + cone])

        first = conic.first.jacobian.tocoo()
        triangle = conic.triangle
        width = size + cone.size
        slopes = _pattern(
            np.r_[first.row, self._rows, count + cone],
            np.r_[first.col, slacks, slacks],
            (count + conic.cones.count, width),
        )
        curvatures = _pattern(
            np.append(triangle.rows, slacks), np.append(triangle.columns, slacks), (width, width)
        )
        return Functions(
            values,
            gradient,
            SparseFunction(jacobian, slopes),
            None if conic.form.graph.triangle is None else SparseFunction(hessian, curvatures),
        )


def _with_every_output(run: ProgramRun, start: Point) -> EpigraphProgram:
    """Return the program with an epigraph for each operator that has one, and the others held.

    Its rows have each constraint once and no bounds, as the host takes those limits itself.
    """
    model, compiled = run.program, run.program.graph.compiled
    operators = compiled.operators
    sides = operators.orientation + (operators.kind == Kind.NORM)
    treatments = Treatments.of_sides(sides, held=operators.of_kind(Kind.SELECT, Kind.SWITCH))
    free, zeros = np.full(run.n, np.inf), np.zeros(model.lbg.size)
    model = replace(model, lbx=-free, ubx=free, lbg=zeros - np.inf, ubg=zeros)
    graph = compiled.guarded.derivatives
    form = EpigraphForm(compiled, graph, treatments, Limited.of(*model.limits), structured=False)
    # The host counts its calls in the run's ledger, so they must not be counted there again.
    uncounted = Ledger(Settings())
    # The products' rounding gives a flat direction a slope, along which Ipopt would drift away.
    return EpigraphProgram(form, model, uncounted, start, by_products=False)


def _pattern(rows: Indices, columns: Indices, shape: tuple[int, int]) -> sparse.coo_matrix:
    return sparse.coo_matrix((np.ones(rows.size), (rows, columns)), shape)
