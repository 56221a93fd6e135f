"""Choose the front end for a model."""

import os
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import casadi as ca
import numpy as np

from branchinfo import registry
from branchinfo.base.arrays import Array, as_vector
from branchinfo.base.errors import ModelError
from branchinfo.encoding.compiled import CompiledGraph
from branchinfo.encoding.graph_encoder import GraphEncoder
from branchinfo.frontends import casadi_models
from branchinfo.frontends.calls.user_function import UserFunction
from branchinfo.frontends.description import Description
from branchinfo.frontends.functions.reading import USUAL, Demand, Reading
from branchinfo.frontends.hand_written import CheckedEncoder, is_encoder
from branchinfo.frontends.opti import describe_opti
from branchinfo.frontends.program import Program
from branchinfo.frontends.reuse import reused
from branchinfo.frontends.scipy_forms import (
    in_order_of,
    in_rows,
    read_bounds,
    refuse_masked,
    with_bounds,
    with_constraints,
)
from branchinfo.frontends.unread import Start, reporting, start_of


def describe(
    model: Any,
    x0: Any = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    p: Any = None,
    n: int | None = None,
    args: tuple[Any, ...] = (),
    jac: Any = None,
    demand: Demand = USUAL,
) -> Description:
    """Describe any supported model, with bounds and constraints in SciPy's forms.

    `x0` and `p` take the place of the model's own. `n` is for a model that does not know its size.
    `args` and `p` both follow x in the call of a Python function, and are parameters otherwise.
    Python functions are read as the `demand` says.
    """
    encoder = registry.encoder_for(model)
    model = model if encoder is None else encoder
    refuse_masked(x0, "x0")
    bounds = in_order_of(x0, bounds)
    p = p if is_numpy_function(model) else _parameters(p, args)
    shape: tuple[int, ...] = (-1,)
    if is_numpy_function(model):
        x0 = x0.full() if isinstance(x0, ca.DM) else x0
        if sum(length > 1 for length in np.shape(x0)) > 1:
            shape, x0, bounds = np.shape(x0), np.ravel(x0), in_rows(bounds, np.shape(x0))
        n = _size(x0, n)
        start, arguments = (
            None if x0 is None else as_vector(x0, "x0"),
            args if p is None else (*args, p),
        )
        function = UserFunction(
            model, arguments, "the objective", read_bounds(bounds, n), jac, shape
        )
        with reporting(lambda: _start_of_function(function, start)):
            description = _describe_function(
                Reading(function, ca.MX.sym("x", n), start, demand, is_objective=True)
            )
        p = None
    elif isinstance(model, GraphEncoder):
        description = Description(model.compiled.objective(), p=model.p)
    elif is_encoder(model):
        if p is not None and np.size(p):
            raise ModelError("A hand-written encoder takes no args or p. Keep its data in it.")
        encoder = CheckedEncoder(model)
        x = ca.MX.sym("x", encoder.n or _size(x0, n))
        description = Description(
            casadi_models.graph_of({"x": x}), encoder=encoder, encoding="encoder"
        )
    else:
        description = _describe_symbolic(model)
    given = {name: value for name, value in (("x0", x0), ("p", p)) if value is not None}
    description = with_bounds(replace(description, x_shape=shape, **given), bounds)
    with reporting(lambda: start_of(description, is_complete=False)):
        return with_constraints(description, constraints, demand)


def program_for(model: Any, description: Description) -> Program:
    """The description, compiled and checked."""
    with reporting(lambda: start_of(description)):
        return Program.of(description, _compiled_for(model, description))


def _compiled_for(model: Any, description: Description) -> CompiledGraph:
    """The description's compiled graph: the last solve's, if only numbers have changed since."""
    graph = description.graph
    if isinstance(model, ca.Function | ca.Opti) or _is_pyomo(model):
        return reused(model, "compiled", graph, lambda: CompiledGraph(graph))
    return CompiledGraph(graph)


def is_numpy_function(model: Any) -> bool:
    """Whether the model is a Python function, which is to be traced."""
    is_other = isinstance(model, ca.Function) or is_encoder(model) or _is_pyomo(model)
    return callable(model) and not is_other


def _start_of_function(function: UserFunction, start: Array | None) -> Start:
    if start is None:
        return Start(np.zeros(0))
    x = np.clip(start, *function.bounds)
    return Start(x, float(function(x)[0]))


def _describe_function(reading: Reading) -> Description:
    form = reading.form
    if form.expression.numel() != 1:
        raise ModelError(
            f"The objective must be a scalar, but it has {form.expression.numel()} entries. Reduce "
            "it, as with np.sum or np.max. If it returns its gradient too, pass jac=True."
        )
    graph = form.scalars or casadi_models.graph_of({"x": form.x, "f": form.expression})
    return Description(graph, encoder=form.oracle, deliver=reading.deliver_value).with_readings(
        reading
    )


def _parameters(p: Any, args: tuple[Any, ...]) -> Any:
    """The parameters of a model that is no Python function."""
    refuse_masked((p, *args), "A parameter")
    if args and p is not None:
        raise ModelError("Both args and p give this model's parameters. Pass only one of them.")
    return np.concatenate([as_vector(part, "args", finite=False) for part in args]) if args else p


def _describe_symbolic(model: Any) -> Description:
    if _is_pyomo(model):
        from branchinfo.frontends.pyomo_model import PyomoModel

        return PyomoModel(model).description
    if isinstance(model, ca.Opti):
        return describe_opti(model)
    if isinstance(model, Mapping):
        return casadi_models.describe_dict(model)
    if isinstance(model, str | os.PathLike) and os.fspath(model).endswith(".casadi"):
        model = casadi_models.load_function(model)
    if isinstance(model, ca.Function):
        return casadi_models.describe_function(model)
    if hasattr(model, "model") and hasattr(model, "x0"):
        raise ModelError("Pass a problem's two parts: problem.model, problem.x0.")
    if isinstance(model, ca.SX | ca.MX):
        raise ModelError('An expression needs its variables: pass {"x": x, "f": expression}.')
    raise ModelError(
        f"Cannot use a {type(model).__name__} as a model. Pass a CasADi function, dict, Opti or "
        ".casadi file, a Pyomo model, a Python function of an array, or a branchinfo.Encoder."
    )


def _is_pyomo(model: Any) -> bool:
    return any(base.__module__.startswith("pyomo.") for base in type(model).__mro__)


def _size(x0: Any, n: int | None) -> int:
    if x0 is None and n is None:
        raise ModelError("This model does not tell its size. Give a start x0, or n to encode.")
    size = as_vector(x0, "x0").size if x0 is not None else n
    if not isinstance(size, int | np.integer) or size < 1:
        raise ModelError(f"A model needs at least one variable, not {size!r}.")
    return int(size)
