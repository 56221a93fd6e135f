"""Nonsmooth functions for Pyomo models, built from Pyomo's own expression nodes."""

import operator
from collections.abc import Iterable, Iterator, Mapping, ValuesView
from itertools import pairwise
from typing import Any

import numpy as np
from pyomo.core.base.indexed_component import IndexedComponent
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.base.set import SetData
from pyomo.core.expr.numvalue import value

from branchinfo.base.errors import ModelError
from branchinfo.frontends.pyomo_kinks import extremum, through


def maximum(*terms: Any) -> Any:
    """The greatest of several expressions, or of an iterable of them, as one operator.

    Parameters
    ----------
    *terms
        Expressions and numbers; or one iterable, slice, array, dict, Series or indexed component.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> model = pyo.ConcreteModel()
    >>> model.x = pyo.Var([1, 2])
    >>> print(maximum(0, model.x[1] - 3), maximum(model.x))
    max(0, x[1] - 3) max(x[1], x[2])
    """
    return extremum(_terms(terms), greatest=True)


def minimum(*terms: Any) -> Any:
    """The least of several expressions, or of an iterable of them, as one operator.

    Parameters
    ----------
    *terms
        As for `maximum`.

    Examples
    --------
    >>> import pyomo.environ as pyo
    >>> model = pyo.ConcreteModel()
    >>> model.x = pyo.Var()
    >>> print(minimum(model.x, 5))
    min(x, 5)
    """
    return extremum(_terms(terms), greatest=False)


def piecewise_linear(x: Any, breakpoints: Iterable[Any], values: Iterable[Any]) -> Any:
    """The function of `x` through the points (breakpoints, values), with no integer variables.

    The first and last pieces go on beyond the breakpoints.

    Parameters
    ----------
    x
        An expression.
    breakpoints, values : iterable
        Numbers or mutable parameters. The breakpoints must increase. Of a dict, a Series or an
        indexed component, the values are read, and two with the same keys are paired by key.

    Examples
    --------
    >>> piecewise_linear(15, [0, 10, 20], [0, 10, 40])
    25.0
    """
    knots, heights = _paired(breakpoints, values)
    if len(knots) != len(heights) or len(knots) < 2:
        raise ModelError(
            "piecewise_linear needs at least two breakpoints and a value for each, "
            f"not {len(knots)} and {len(heights)}."
        )
    for left, right in pairwise(value(knot, exception=False) for knot in knots):
        if None not in (left, right) and not left < right:
            raise ModelError(f"The breakpoints must increase, but {right} follows {left}.")
    return through(x, knots, heights)


def _is_slice(term: Any) -> bool:
    """A slice such as x[:, 1] passes on any question about its attributes to its members."""
    return isinstance(term, IndexedComponent_slice)


def _by_key(collection: Any) -> dict[Any, Any] | None:
    """The entries of a dict, a Series or an indexed component. None for anything else."""
    if isinstance(collection, IndexedComponent):
        is_keyed = collection.is_indexed()
    else:
        is_series = type(collection).__name__ == "Series" and collection.index.is_unique
        is_keyed = is_series or isinstance(collection, Mapping)
    return dict(collection.items()) if is_keyed else None


def _entries(collection: Any) -> list[Any]:
    """The values in a collection, never its keys or its rows."""
    if isinstance(collection, Mapping) or (
        isinstance(collection, IndexedComponent) and not isinstance(collection, SetData)
    ):
        return list(collection.values())
    is_table = hasattr(type(collection), "ndim")
    if is_table and np.ma.is_masked(collection):
        raise ModelError("An array with masked entries cannot be read. Take its .compressed().")
    return np.asarray(collection).ravel().tolist() if is_table else list(collection)


def _paired(breakpoints: Any, values: Any) -> tuple[list[Any], list[Any]]:
    """The breakpoints and their values, as two lists in the same order."""
    breakpoints, values = (list(v) if _is_slice(v) else v for v in (breakpoints, values))
    knots, heights = _entries(breakpoints), _entries(values)
    keyed_knots, keyed_heights = _by_key(breakpoints), _by_key(values)
    if keyed_knots and keyed_heights and keyed_knots.keys() == keyed_heights.keys():
        return knots, [keyed_heights[key] for key in keyed_knots]
    if keyed_knots and not keyed_heights and not hasattr(type(breakpoints), "ndim"):
        is_one_table = len(knots) == len(heights) and all(map(operator.is_, knots, heights))
        if is_one_table and isinstance(values, ValuesView | Iterator):
            return list(keyed_knots), heights  # as in (table, table.values())
        if is_one_table:
            raise ModelError("Say which are the breakpoints: the table's .keys() or its .values().")
    return knots, heights


def _terms(terms: tuple[Any, ...]) -> tuple[Any, ...]:
    terms = tuple(t for term in terms for t in (term if _is_slice(term) else [term]))
    if len(terms) == 1 and isinstance(terms[0], Iterable):
        terms = tuple(_entries(terms[0]))
    if any(_by_key(term) is not None for term in terms):
        raise ModelError("Give a maximum or minimum one collection, or single terms, but not both.")
    if not terms:
        raise ModelError("A maximum or minimum needs at least one term.")
    return terms
