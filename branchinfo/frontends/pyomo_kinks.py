"""Pyomo's own `Piecewise` and `Complementarity`, as constraints with kinks and with no integers."""

from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from pyomo.core import SOSConstraint, Var, value
from pyomo.core.base.piecewise import Bound, PiecewiseData
from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numvalue import is_constant, is_potentially_variable

from branchinfo.base.errors import ModelError


class Row(NamedTuple):
    """lower <= body <= upper, where None is no limit."""

    lower: float | None
    body: Any
    upper: float | None
    #: It only chooses which of two other rows is active.
    is_disjunction: bool = False


def is_kink(block: Any) -> bool:
    """Whether a block is a complementarity, or a `Piecewise` that Pyomo gave integers or an SOS."""
    if not isinstance(block, PiecewiseData):
        # `mpec.nl` and `mpec.standard_form` leave the condition itself only as a mark.
        marks = ("_complementarity", "_complementarity_type")
        is_marked = any(hasattr(block.component("c"), mark) for mark in marks)
        return block.ctype.__name__ == "Complementarity" or (is_marked and hasattr(block, "_args"))
    variables = list(block.component_data_objects(Var))
    has_sos = any(True for _ in block.component_data_objects(SOSConstraint, active=True))
    chooses = has_sos or not all(each.is_continuous() for each in variables)
    return chooses and not any(each.fixed for each in variables)


def rows_of(block: Any) -> Iterator[Row]:
    """What such a block stands for."""
    return _piecewise(block) if isinstance(block, PiecewiseData) else _complementarity(block)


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


def _piecewise(block: Any) -> Iterator[Row]:
    """A breakpoint that is given twice is a vertical piece, on which y may lie anywhere."""
    x, y = block.referenced_variables()
    knots, heights = ([value(v) for v in part] for part in (block._domain_pts, block._range_pts))
    limits = {Bound.Equal: (0, 0), Bound.Lower: (0, None), Bound.Upper: (None, 0)}
    lower, upper = limits[block._bound_type]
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
