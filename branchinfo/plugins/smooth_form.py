"""The smooth form of a nonsmooth model, for a host like Ipopt.

Each operator's output becomes a variable. In a convex position it lies above all of its arms, which
is the epigraph form. In any other it equals its current arm; where the position is mixed, the other
arms also stay on their side. After each solve the point is tested, and if a lower one is found
nearby, the next program starts there, with the arms that it has.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, cast

import numpy as np

from branchinfo.base.arrays import Array, Mask
from branchinfo.base.smooth import Functions, Programs, SmoothProgram
from branchinfo.certificate.verdict import examine
from branchinfo.certificate.violation import examine_violation
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.encoding.operators import Kind
from branchinfo.hookspecs import hookimpl
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.plugins.operator_model.upper_model import Shape, UpperModel

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.run import Run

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
    def smooth_programs(self, run: Run, start: Point, tol: float) -> Programs:
        """The programs of this solve."""
        graph = run.program.require_graph("The smooth form")
        guarded = graph.smooth_functions(free_outputs=True)

        def values(z: Array) -> Array:
            """Guards keep dead arms finite, but must not hide that x has left the domain."""
            return guarded.values(z) * (
                1.0 if _is_finite(run, graph.evaluate(z[: run.n])) else np.nan
            )

        functions = replace(guarded, values=values)
        confined, point, failures = np.zeros(graph.operators.count, dtype=bool), start, 0
        for _ in range(MOST_PROGRAMS):
            z = yield _program(
                run, functions, Piecewise(run.ledger, graph, point, simplify=False), confined
            )
            reached = _evaluate(run, z[: run.n])
            # An output that left its operator was not in a convex or concave position after all.
            strayed = ~np.isclose(z[run.n :], reached.y, rtol=STRAYED, atol=STRAYED)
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


def _evaluate(run: Run, x: Array) -> GraphPoint:
    return cast(GraphPoint, run.evaluate(np.clip(x, run.program.lbx, run.program.ubx)))


def _is_finite(run: Run, point: Point) -> bool:
    return math.isfinite(point.value + run.program.maxcv(point))


def _is_better(run: Run, new: Point, old: Point) -> bool:
    """Clearly nearer to feasibility, or feasible and clearly lower."""
    after, before = run.program.maxcv(new), run.program.maxcv(old)
    if max(after, before) > run.ledger.settings.feastol:
        return after < LESS_VIOLATION * before and math.isfinite(new.value)
    return new.value < old.value - LOWER_VALUE * abs(old.value)


def _program(run: Run, functions: Functions, form: Piecewise, confined: Mask) -> SmoothProgram:
    operators, program, point = form.operators, run.program, form.point
    kind, owner = operators.kind, operators.owner
    convex, concave = _positions(run, form, operators.orientation)
    free = convex & ~concave & ~confined
    sided = convex | confined

    # Each constraint is a row minus its output. All but the current arm start without limits.
    lower, upper = np.full((2, owner.size), [[-np.inf], [np.inf]])
    upper[(sided & operators.of_kind(Kind.MAX))[owner] & form.usable[: owner.size]] = 0.0
    lower[(sided & operators.of_kind(Kind.MIN))[owner] & form.usable[: owner.size]] = 0.0
    upper[form.active[kind == Kind.NORM]] = 0.0
    follows = form.active[~free & (kind != Kind.SWITCH)]
    lower[follows] = upper[follows] = 0.0
    switches = kind == Kind.SWITCH
    upper[form.active[switches & (point.arms == 0)]] = 0.0
    lower[form.active[switches & (point.arms == 1)]] = 0.0

    y = np.nan_to_num(point.y)
    unsigned = (operators.named("abs") & sided) | (kind == Kind.NORM)
    least: Array = np.where(switches, y, np.where(unsigned, 0.0, -np.inf))
    return SmoothProgram(
        functions,
        np.r_[point.x, y],
        (np.r_[program.lbx, least], np.r_[program.ubx, np.where(switches, y, np.inf)]),
        (np.r_[lower, program.lbg], np.r_[upper, program.ubg]),
    )


def _positions(run: Run, form: Piecewise, orientation: Array) -> tuple[Mask, Mask]:
    """Which operators the objective and the constraints reach on their convex and concave sides."""
    upper_model = UpperModel(form, Shape(orientation, form.active), run.program)
    above, below = upper_model.column[: 2 * form.m].reshape(2, -1) >= 0
    rising = form.operators.of_kind(Kind.MAX, Kind.NORM)
    has_sides = rising | (form.operators.kind == Kind.MIN)
    return np.where(rising, above, below) & has_sides, np.where(rising, below, above)
