"""Pyomo's own `Piecewise` and `Complementarity`, as constraints with kinks and with no integers."""

from collections.abc import Iterator, Sequence
from functools import lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import Constraint, SOSConstraint, Var, value
from pyomo.core.base.piecewise import Bound, PiecewiseData
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numvalue import is_constant, is_potentially_variable

from branchinfo.base.errors import ModelError
from branchinfo.frontends import pyomo_internals as internals
from branchinfo.frontends.pyomo_scales import Statement, match, statement_of

#: Those of y - f(x), by the kind of a `Piecewise`.
_LIMITS = {Bound.Equal: (0, 0), Bound.Lower: (0, None), Bound.Upper: (None, 0)}
#: The components that `mpec.nl` and `mpec.standard_form` add to a complementarity's block.
_OF_COMPLEMENTARITY = ("c", "v", "ve", "e", "bv", "bc")
#: The members of an indexed `Piecewise` mostly share a few curves, which are then built once.
_KEPT_CURVES = 256


class Row(NamedTuple):
    """lower <= body <= upper, where None is no limit."""

    lower: float | None
    body: Any
    upper: float | None


class BlockKink(NamedTuple):
    """What a block stands for."""

    block: Any
    rows: list[Row]
    #: The block's variables and constraints that the rows replace. Any others count as they are.
    replaced: list[Any]


def kink_of(block: Any) -> BlockKink | None:
    """Return the kink of a complementarity, or of a `Piecewise` with integers or an SOS.

    Any other block has none, and nor has a `Piecewise` whose constraints now say something else.
    """
    if isinstance(block, PiecewiseData):
        return _kink_of_piecewise(block)
    if not internals.has_sides(block):
        return None
    # `mpec.nl` and `mpec.standard_form` leave the condition itself only as a mark.
    constraints = block.component_data_objects(Constraint, active=True, descend_into=False)
    marked = list(filter(internals.is_marked, constraints))
    if not marked and block.ctype.__name__ != "Complementarity":
        return None
    if marked and marked[0] is not block.component("c"):
        raise ModelError(f"{block.name} was scaled or renamed after its transformation by mpec.")
    own = map(block.component, _OF_COMPLEMENTARITY) if marked else ()
    return BlockKink(
        block, list(_complementarity(block)), [each for each in own if each is not None]
    )


def through(x: Any, knots: list[Any], heights: list[Any]) -> Any:
    """Return the function through these points, whose first and last pieces go on beyond them."""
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
    """Return one of Pyomo's nodes for a maximum or a minimum, or a number."""
    name = "MaxExpression" if greatest else "MinExpression"
    if len(terms) == 1:
        return terms[0]
    if all(map(is_constant, terms)):
        return value(getattr(numeric_expr, name)(tuple(terms)))
    prefix = "" if any(map(is_potentially_variable, terms)) else "NPV_"
    return getattr(numeric_expr, prefix + name)(tuple(terms))


def _kink_of_piecewise(block: Any) -> BlockKink | None:
    has_sos = any(True for _ in block.component_data_objects(SOSConstraint, active=True))
    if not has_sos and all(each.is_continuous() for each in block.component_data_objects(Var)):
        return None
    x, y = block.referenced_variables()
    curve = internals.curve_of(block)
    if (found := match(block, (x, y), _as_built(curve))) is None:
        return None
    x_scale, y_scale = found.scales
    lower, upper = _LIMITS[curve.bound][:: 1 if y_scale > 0 else -1]
    order = slice(None, None, 1 if x_scale > 0 else -1)
    knots = [x_scale * knot for knot in curve.knots[order]]
    heights = [y_scale * height for height in curve.heights[order]]
    return BlockKink(block, list(_piecewise(x, y, knots, heights, lower, upper)), found.components)


@lru_cache(_KEPT_CURVES)
def _as_built(curve: internals.Curve) -> Statement:
    """Return what Pyomo writes into the block of such a `Piecewise`."""
    model = internals.model_with(curve)
    return statement_of(model.curve, (model.x, model.y))


def _piecewise(
    x: Any, y: Any, knots: list[float], heights: list[float], lower: int | None, upper: int | None
) -> Iterator[Row]:
    """Yield the curve's rows. A knot that is given twice is a vertical piece, where y is free."""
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
    """Yield the rows of a complementarity, whose two sides have two finite limits between them."""
    sides = internals.sides_of(block)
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
        yield Row(None, extremum([*slacks[0], *slacks[1]], greatest=False), 0)
        return
    # lower <= v <= upper, and f is positive only at the lower and negative only at the upper.
    (above, below), f = (slacks[0], sides[1][1]) if slacks[0] else (slacks[1], sides[0][1])
    yield from (Row(0, slack, None) for slack in (above, below))
    yield from (Row(None, extremum(pair, greatest=False), 0) for pair in ((above, f), (below, -f)))
