"""Bounds and constraints in SciPy's forms, added to a description of any origin."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from difflib import get_close_matches
from typing import Any, NamedTuple

import casadi as ca
import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, NonlinearConstraint, OptimizeWarning

from branchinfo.base.arrays import Array, as_vector, flat, spread
from branchinfo.base.errors import ModelError
from branchinfo.encoding.scalar_graph import ScalarGraph
from branchinfo.frontends.calls.user_function import UserFunction
from branchinfo.frontends.casadi_models import called, graph_of
from branchinfo.frontends.description import Description
from branchinfo.frontends.functions.reading import USUAL, Demand, Reading
from branchinfo.frontends.names import WithFunctions
from branchinfo.frontends.tracing.namespace import is_table

_KEYS = ("type", "fun", "args", "jac", "hess")
#: A dict with a key like one of these means another constraint than SciPy would read from it.
_MISLEADING_KEYS = ("args", "arguments", "kwargs", "lb", "ub", "lower", "upper", "bounds")
#: How alike two keys must be, by difflib's ratio: one wrong letter in four.
_ALIKE = 0.75


class _Constraint(NamedTuple):
    function: Callable[..., Any]
    arguments: tuple[Any, ...]
    lower: Any
    upper: Any
    jac: Any = None


def read_bounds(bounds: Any, n: int) -> tuple[Array, Array]:
    """The lower and upper bounds in a `Bounds`, or in a pair for each variable."""
    if bounds is None:
        return np.full(n, -np.inf), np.full(n, np.inf)
    bounds = bounds.to_numpy() if is_table(bounds) else bounds
    if isinstance(bounds, Bounds):
        lower, upper = bounds.lb, bounds.ub
    elif type(bounds) is np.ndarray and bounds.dtype != object and bounds.shape[1:] == (2,):
        lower, upper = bounds.T
    else:
        try:
            lower = [-np.inf if low is None else low for low, _ in bounds]
            upper = [np.inf if high is None else high for _, high in bounds]
        except (TypeError, ValueError) as error:
            raise ModelError(
                "bounds must be a SciPy Bounds, or a (lower, upper) pair for each variable."
            ) from error
    refuse_masked(lower, "A lower bound")
    refuse_masked(upper, "An upper bound")
    return spread(_unwrapped(lower), "bounds", n), spread(_unwrapped(upper), "bounds", n)


def _unwrapped(side: Any) -> Any:
    """Return one side of the bounds, with a number for each array of one entry, as SciPy does."""
    if not isinstance(side, list):
        return side
    parts = (each if np.isscalar(each) else flat(each, "bounds") for each in side)
    return [
        each.item() if isinstance(each, np.ndarray) and each.size == 1 else each for each in parts
    ]


def in_order_of(x0: Any, bounds: Any) -> Any:
    """A table of bounds whose rows have the labels of the start, in the start's order."""
    if is_table(x0) and is_table(bounds) and x0.index.is_unique:
        return bounds.loc[x0.index] if set(x0.index) == set(bounds.index) else bounds
    return bounds


def in_rows(bounds: Any, shape: tuple[int, ...]) -> Any:
    """Return the bounds on a matrix of this shape as those on its entries, row by row."""
    if isinstance(bounds, Bounds):
        sides = np.asarray(bounds.lb), np.asarray(bounds.ub)
        is_flat = sides[0].shape == (math.prod(shape),)
        return bounds if is_flat else Bounds(*(np.broadcast_to(v, shape).ravel() for v in sides))
    pairs = np.array(bounds, object)
    return pairs.reshape(-1, 2) if pairs.shape == (*shape, 2) else bounds


def refuse_masked(values: Any, name: str) -> None:
    """A conversion to an array would silently use whatever lies under a mask."""
    parts = values if isinstance(values, list | tuple) else [values]
    if any(isinstance(part, np.ma.MaskedArray) and np.ma.is_masked(part) for part in parts):
        raise ModelError(f"{name} is masked. Say what that means, as with .filled(np.inf).")


def with_bounds(description: Description, bounds: Any) -> Description:
    """The description within these bounds as well as its own."""
    lower, upper = read_bounds(bounds, description.n)
    return replace(
        description,
        lbx=lower if description.lbx is None else np.maximum(lower, description.lbx),
        ubx=upper if description.ubx is None else np.minimum(upper, description.ubx),
    )


def with_constraints(
    description: Description, constraints: Any, demand: Demand = USUAL
) -> Description:
    """The description with these constraints' rows after its own."""
    if isinstance(constraints, Mapping) or not np.iterable(constraints):
        constraints = [] if constraints is None else [constraints]
    n = description.n
    x = ca.MX.sym("x", description.n)
    start = None if description.x0 is None else as_vector(description.x0, "x0", n)
    lbg, ubg = ([] if side is None else [side] for side in (description.lbg, description.ubg))
    readings = []
    bounds = (description.lbx, description.ubx)
    for k, constraint in enumerate(constraints):
        name = f"constraint {k}"
        function, arguments, lower, upper, jac = _read_constraint(constraint, name, n)
        given = UserFunction(function, arguments, name, bounds, jac, description.x_shape)
        # A matrix runs none of the user's code, so `encoding` is not about it.
        reading = Reading(
            given, x, start, USUAL if isinstance(constraint, LinearConstraint) else demand
        )
        if given.is_boolean:
            raise ModelError(
                f"{name.capitalize()} returns True or False, which does not show how far it is "
                "from holding. Return a difference: for x >= 2, write x - 2."
            )
        readings.append(reading)
        lbg.append(_limits(lower, f"The lower bound of {name}", reading.shape))
        ubg.append(_limits(upper, f"The upper bound of {name}", reading.shape))
    if not readings:
        return description
    added = ca.Function("constraints", [x], [ca.vertcat(*(r.form.expression for r in readings))])
    first = 0 if description.lbg is None else len(description.lbg)
    return replace(
        description.with_readings(*readings),
        names=WithFunctions(description.names, first, [each.shape for each in readings]),
        graph=_extended(description.graph, added),
        lbg=np.concatenate(lbg),
        ubg=np.concatenate(ubg),
    )


def _limits(limits: Any, name: str, shape: tuple[int, ...]) -> Array:
    """Return one limit for each entry of a function's value, in row-major order."""
    refuse_masked(limits, name)
    limits, rows = np.asarray(limits), math.prod(shape)
    is_list = sum(length > 1 for length in limits.shape) <= 1
    if is_list and (limits.size == rows or len(shape) <= 1):
        return spread(limits, name, rows)
    if limits.size == rows and np.array_equal(limits.ravel("C"), limits.ravel("F")):
        return spread(limits, name, rows)  # The order makes no difference.
    try:
        entries = np.broadcast_to(limits.squeeze() if limits.size == 1 else limits, shape)
    except ValueError:
        raise ModelError(
            f"{name} has shape {limits.shape}, but its function gives {shape}."
        ) from None
    return spread(entries.ravel(), name, rows)


def _read_constraint(constraint: Any, name: str, n: int) -> _Constraint:
    if np.any(getattr(constraint, "keep_feasible", False)):
        message = f"keep_feasible has no effect: {name} holds at the answer, not at every iterate."
        warnings.warn(message, OptimizeWarning, stacklevel=2)
    if isinstance(constraint, LinearConstraint):
        matrix = constraint.A if sparse.issparse(constraint.A) else np.asarray(constraint.A)
        if matrix.shape[1] != n:
            raise ModelError(f"The matrix of {name} has {matrix.shape[1]} columns, not {n}.")
        return _Constraint(lambda x: matrix @ x.ravel(), (), constraint.lb, constraint.ub)
    if isinstance(constraint, NonlinearConstraint):
        return _Constraint(constraint.fun, (), constraint.lb, constraint.ub, constraint.jac)
    if not isinstance(constraint, Mapping):
        raise ModelError(
            f"{name.capitalize()} must be a dict, a LinearConstraint or a NonlinearConstraint, "
            f"not a {type(constraint).__name__}."
        )
    kind = str(constraint.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
        raise ModelError(f'{name.capitalize()} needs a "type", "eq" or "ineq", and a "fun" of x.')
    for key in (key for key in constraint if key not in _KEYS):
        complaint = f"{name.capitalize()} has the key {key!r}; SciPy reads only {_KEYS[:4]}."
        if get_close_matches(str(key).lower(), _MISLEADING_KEYS, 1, _ALIKE):
            raise ModelError(complaint)
        warnings.warn(complaint, OptimizeWarning, stacklevel=2)
    given = constraint.get("args", ())
    arguments = tuple(given) if np.iterable(given) else (given,)  # SciPy unpacks any sequence.
    upper = 0.0 if kind == "eq" else np.inf
    return _Constraint(constraint["fun"], arguments, 0.0, upper, constraint.get("jac"))


def _extended(graph: ca.Function | ScalarGraph, rows: ca.Function) -> ca.Function | ScalarGraph:
    """The graph with `rows(x)` at the end of g. A scalar graph is extended in place."""
    if not isinstance(graph, ScalarGraph):
        nlp = called(graph)
        (added,) = rows.call([nlp["x"]], True, False)
        return graph_of(nlp | {"g": ca.vertcat(nlp["g"], added)})
    call = graph.apply(ca.OP_CALL, *(graph.input(0, i) for i in range(rows.nnz_in(0))))
    graph.payload[call] = rows
    for position in range(rows.nnz_out(0)):
        graph.outputs[1].append(graph.apply(ca.OP_OUTPUT, call))
        graph.payload[graph.outputs[1][-1]] = position
    return graph
