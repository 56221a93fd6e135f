"""Pyomo's own `Piecewise` and `Complementarity`, as constraints with kinks and with no integers."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import ConcreteModel, Constraint, Piecewise, SOSConstraint, Var, value
from pyomo.core.base.piecewise import Bound, PiecewiseData
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numvalue import is_constant, is_potentially_variable

from branchinfo.base.errors import ModelError
from branchinfo.frontends.pyomo_scales import Statement, match, statement_of

#: Those of y - f(x), by the kind of a `Piecewise`.
_LIMITS = {Bound.Equal: (0, 0), Bound.Lower: (0, None), Bound.Upper: (None, 0)}
_MARKS = ("_complementarity", "_complementarity_type")
#: The components that `mpec.nl` and `mpec.standard_form` add to a complementarity's block.
_OF_COMPLEMENTARITY = ("c", "v", "ve", "e", "bv", "bc")
#: The members of an indexed `Piecewise` mostly share a few curves, which are then built once.
_KEPT_CURVES = 256


class Row(NamedTuple):
    """lower <= body <= upper, where None is no limit."""

    lower: float | None
    body: Any
    upper: float | None
    #: It only chooses which of two other rows is active.
    is_disjunction: bool = False


class Kink(NamedTuple):
    """What a block stands for."""

    block: Any
    rows: list[Row]
    #: The block's variables and constraints that the rows replace. Any others count as they are.
    replaced: list[Any]


def kink_of(block: Any) -> Kink | None:
    """Return the kink of a complementarity, or of a `Piecewise` with integers or an SOS.

    Any other block has none, and nor has a `Piecewise` whose constraints now say something else.
    """
    if isinstance(block, PiecewiseData):
        return _kink_of_piecewise(block)
    if not hasattr(block, "_args"):
        return None
    # `mpec.nl` and `mpec.standard_form` leave the condition itself only as a mark.
    constraints = block.component_data_objects(Constraint, active=True, descend_into=False)
    marked = [each for each in constraints if any(hasattr(each, mark) for mark in _MARKS)]
    if not marked and block.ctype.__name__ != "Complementarity":
        return None
    if marked and marked[0] is not block.component("c"):
        raise ModelError(f"{block.name} was scaled or renamed after its transformation by mpec.")
    own = map(block.component, _OF_COMPLEMENTARITY) if marked else ()
    return Kink(block, list(_complementarity(block)), [each for each in own if each is not None])


def through(x: Any, knots: list[Any], heights: list[Any]) -> Any:
    """The function through these points, whose first and last pieces go on beyond them."""
    points = list(zip(knots, heights, strict=True))
    slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(points)]
    lines = [y + slope * (x - knot) for (knot, y), slope in zip(points, slopes, strict=False)]
    bends = [after - before for before, after in pairwise(slopes)]
    if all(map(is_constant, bends)):
        if all(value(bend) >= 0 for bend in bends):
            return extremum(lines, greatest=True)
        if all(value(bend) <= 0 for bend in bends):
            return extremum(lines, greatest=False)
    hinges = zip(bends, knots[1:], strict=False)
    return lines[0] + sum(bend * extremum([0, x - knot], greatest=True) for bend, knot in hinges)


def extremum(terms: Sequence[Any], greatest: bool) -> Any:
    """One of Pyomo's nodes for a maximum or a minimum, or a number."""
    name = "MaxExpression" if greatest else "MinExpression"
    if len(terms) == 1:
        return terms[0]
    if all(map(is_constant, terms)):
        return value(getattr(numeric_expr, name)(tuple(terms)))
    prefix = "" if any(map(is_potentially_variable, terms)) else "NPV_"
    return getattr(numeric_expr, prefix + name)(tuple(terms))


def _kink_of_piecewise(block: Any) -> Kink | None:
    has_sos = any(True for _ in block.component_data_objects(SOSConstraint, active=True))
    if not has_sos and all(each.is_continuous() for each in block.component_data_objects(Var)):
        return None
    x, y = block.referenced_variables()
    knots, heights = (tuple(map(value, part)) for part in (block._domain_pts, block._range_pts))
    original = _as_built(knots, heights, block._bound_type, block.parent_component()._pw_rep)
    if (found := match(block, (x, y), original)) is None:
        return None
    x_scale, y_scale = found.scales
    lower, upper = _LIMITS[block._bound_type][:: 1 if y_scale > 0 else -1]
    order = slice(None, None, 1 if x_scale > 0 else -1)
    points = [x_scale * knot for knot in knots[order]], [y_scale * h for h in heights[order]]
    return Kink(block, list(_piecewise(x, y, *points, lower, upper)), found.components)


@lru_cache(_KEPT_CURVES)
def _as_built(knots: tuple[Any, ...], heights: tuple[Any, ...], bound: Any, form: Any) -> Statement:
    """Return what Pyomo writes into the block of such a `Piecewise`."""
    model = ConcreteModel()
    model.x, model.y = Var(), Var()
    quiet = {"warning_tol": -1.0, "warn_domain_coverage": False, "unbounded_domain_var": True}
    shape = {"pw_pts": list(knots), "f_rule": list(heights), "pw_constr_type": bound}
    curve = Piecewise(model.y, model.x, force_pw=True, **shape, **quiet)
    curve._pw_rep = form  # As a keyword, a deprecated form would be reported to the user again.
    model.curve = curve
    return statement_of(curve, (model.x, model.y))


def _piecewise(
    x: Any, y: Any, knots: list[float], heights: list[float], lower: int | None, upper: int | None
) -> Iterator[Row]:
    """A breakpoint that is given twice is a vertical piece, on which y may lie anywhere."""
    if len(set(knots)) == len(knots):
        yield Row(lower, y - through(x, knots, heights), upper)
        if not (x.has_lb() and x.has_ub() and knots[0] <= x.lb and x.ub <= knots[-1]):
            yield Row(knots[0], x, knots[-1])
        return
    # A new variable runs along the curve, and passes one point at each whole number.
    places = list(range(len(knots)))
    place = Var(bounds=(0, places[-1]), initialize=float(np.interp(x.value or 0, knots, places)))
    place.construct()
    yield Row(0, x - through(place, places, knots), 0)
    yield Row(lower, y - through(place, places, heights), upper)


def _complementarity(block: Any) -> Iterator[Row]:
    """Pyomo's two sides have two finite limits between them."""
    sides = [block._canonical_expression(side) for side in block._args]
    for side in sides:
        if len(side) == 2:  # An equality leaves the other side free.
            yield Row(0, side[1] - side[0], 0)
            return
    slacks = [
        [sign * (body - limit) for sign, limit in ((1, lower), (-1, upper)) if limit is not None]
        for lower, body, upper in sides
    ]
    if sum(map(len, slacks)) != 2:
        raise ModelError(f"{block.name} must have exactly two finite bounds.")
    if slacks[0] and slacks[1]:
        yield from (Row(0, slack, None) for (slack,) in slacks)
        yield Row(None, extremum([*slacks[0], *slacks[1]], greatest=False), 0, True)
        return
    # lower <= v <= upper, and f is positive only at the lower and negative only at the upper.
    (above, below), f = (slacks[0], sides[1][1]) if slacks[0] else (slacks[1], sides[0][1])
    yield from (Row(0, slack, None) for slack in (above, below))
    yield from (
        Row(None, extremum(pair, greatest=False), 0, True) for pair in ((above, f), (below, -f))
    )
