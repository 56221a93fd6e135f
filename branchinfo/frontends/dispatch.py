"""Choose the front end for a model."""

from dataclasses import replace
from typing import Any

import casadi as ca

from branchinfo import registry
from branchinfo.arrays import as_vector
from branchinfo.encoding.interface import Encoder
from branchinfo.errors import ModelError
from branchinfo.frontends.description import Description


def describe(
    model: Any,
    x0: Any = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    p: Any = None,
    n: int | None = None,
) -> Description:
    """Describe any supported model, with bounds and constraints in SciPy's forms."""
    model = registry.encoder_for(model) or model
    if isinstance(model, Encoder):
        size = model.n or n or as_vector(x0, "x0").size
        graph = ca.Function("model", [ca.MX.sym("x", size), ca.MX(0, 1)], [0, ca.MX(0, 1)])
        description = Description(graph, encoder=model)
    elif isinstance(model, dict):
        x = model["x"]
        empty = type(x)(0, 1)
        description = Description(
            ca.Function("model", [x, model.get("p", empty)], [model["f"], empty])
        )
    elif isinstance(model, ca.Function):
        x, empty = ca.MX.sym("x", model.numel_in(0)), ca.MX(0, 1)
        description = Description(ca.Function("model", [x, empty], [model(x), empty]))
    else:
        raise ModelError(f"Cannot use a {type(model).__name__} as a model.")
    return replace(description, x0=x0, p=p)
