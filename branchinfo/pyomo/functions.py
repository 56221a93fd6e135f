"""Nonsmooth functions for Pyomo models, built from Pyomo's own expression nodes."""

from collections.abc import Iterable
from itertools import pairwise
from typing import Any

from pyomo.core.expr import numeric_expr
from pyomo.core.expr.numvalue import is_constant, is_potentially_variable, value

from branchinfo.errors import ModelError


def maximum(*terms: Any) -> Any:
    """The greatest of several expressions, or of an iterable of them, as one operator.

    >>> import pyomo.environ as pyo
    >>> model = pyo.ConcreteModel()
    >>> model.x = pyo.Var([1, 2])
    >>> print(maximum(0, model.x[1] - 3), maximum(model.x))
    max(0, x[1] - 3) max(x[1], x[2])
    """
    return _extremum(terms, numeric_expr.MaxExpression, numeric_expr.NPV_MaxExpression)


def minimum(*terms: Any) -> Any:
    """The least of several expressions, or of an iterable of them, as one operator."""
    return _extremum(terms, numeric_expr.MinExpression, numeric_expr.NPV_MinExpression)


def piecewise_linear(x: Any, breakpoints: Iterable[Any], values: Iterable[Any]) -> Any:
    """The function of `x` through the points (breakpoints, values), with no integer variables.

    The first and last pieces go on beyond the breakpoints. Both lists may hold mutable parameters.

    >>> piecewise_linear(15, [0, 10, 20], [0, 10, 40])
    25.0
    """
    knots, heights = list(breakpoints), list(values)
    if len(knots) != len(heights) or len(knots) < 2:
        raise ModelError(
            "piecewise_linear needs at least two breakpoints and a value for each, "
            f"not {len(knots)} and {len(heights)}."
        )
    for left, right in pairwise(value(knot, exception=False) for knot in knots):
        if None not in (left, right) and not left < right:
            raise ModelError(f"The breakpoints must increase, but {right} follows {left}.")
    points = list(zip(knots, heights, strict=True))
    slopes = [(y1 - y0) / (x1 - x0) for (x0, y0), (x1, y1) in pairwise(points)]
    lines = [y + slope * (x - knot) for (knot, y), slope in zip(points, slopes, strict=False)]
    bends = [after - before for before, after in pairwise(slopes)]
    if all(map(is_constant, bends)):
        if all(value(bend) >= 0 for bend in bends):
            return maximum(lines)
        if all(value(bend) <= 0 for bend in bends):
            return minimum(lines)
    hinges = zip(bends, knots[1:], strict=False)
    return lines[0] + sum(bend * maximum(0, x - knot) for bend, knot in hinges)


def _extremum(terms: tuple[Any, ...], node: type, node_without_variables: type) -> Any:
    if len(terms) == 1 and (hasattr(terms[0], "values") or isinstance(terms[0], Iterable)):
        values = getattr(terms[0], "values", terms[0])  # of a dict or an indexed component
        terms = tuple(values() if callable(values) else values)
    if not terms:
        raise ModelError("A maximum or minimum needs at least one term.")
    if len(terms) == 1:
        return terms[0]
    if all(map(is_constant, terms)):
        return value(node(terms))
    return (node if any(map(is_potentially_variable, terms)) else node_without_variables)(terms)
