"""CasADi models: a function, a function saved in a file, or a dict as for `nlpsol`."""

import os
import re
from collections.abc import Mapping
from typing import Any

import casadi as ca

from branchinfo.base.errors import ModelError
from branchinfo.encoding.columns import dense_column
from branchinfo.encoding.inlining import FEW_NODES
from branchinfo.frontends.description import Description
from branchinfo.frontends.reuse import reused


def describe_function(function: ca.Function) -> Description:
    """A function of (x) or (x, p) with one scalar output."""
    if function.is_null():
        raise ModelError("The CasADi function is null.")
    if function.n_in() not in (1, 2) or function.n_out() != 1:
        raise ModelError(
            f"A CasADi function must have the inputs (x) or (x, p) and one output, not {function}."
        )
    return Description(reused(function, "graph", None, lambda: graph_of(called(function))))


def describe_dict(nlp: Mapping[str, Any]) -> Description:
    """A dict with "x", "f" and perhaps "p"."""
    if "g" in nlp:
        raise ModelError(
            'A dict with "g" needs bounds on g. Use branchinfo.nlpsol, which takes lbg and ubg.'
        )
    if "f" not in nlp:
        raise ModelError('The model has no objective "f".')
    return Description(graph_of(nlp))


def load_function(path: str | os.PathLike[str]) -> ca.Function:
    """A function that `Function.save` wrote."""
    if not os.path.isfile(path):
        raise ModelError(f"There is no file {path}.")
    try:
        return ca.Function.load(os.fspath(path))
    except RuntimeError as error:
        raise ModelError(f"{path} holds no saved CasADi function: {reason(error)}") from error


def called(function: ca.Function) -> dict[str, ca.MX]:
    """A function (x[, p]) -> (f[, g]) as a dict of new symbols and its outputs on them."""
    _require_closed(function)
    patterns = [function.sparsity_in(i) for i in range(function.n_in())]
    symbols = [ca.MX.sym("xp"[i], pattern.nnz()) for i, pattern in enumerate(patterns)]
    is_inlined = function.is_a("MXFunction") and function.n_instructions() <= FEW_NODES
    outputs = function.call(list(map(ca.sparsity_cast, symbols, patterns)), is_inlined, False)
    return dict(zip("xp", symbols, strict=False)) | dict(zip("fg", outputs, strict=False))


def graph_of(nlp: Mapping[str, Any]) -> ca.Function:
    """The checked function (x, p) -> (f, g) of a dict of expressions."""
    if "x" not in nlp or not set(nlp) <= set("xpfg"):
        raise ModelError(f'A model has the keys "x", "f", "p" and "g", not {list(nlp)}.')
    parts = {key: _expression(value) for key, value in nlp.items()}
    kind = type(parts["x"])
    if kind not in (ca.SX, ca.MX):
        raise ModelError(f'"x" must be a CasADi symbol, not a {type(nlp["x"]).__name__}.')
    for key in "pfg":
        try:
            part = parts.get(key, 0 if key == "f" else kind(0, 1))
            parts[key] = part if type(part) is kind else kind(part)
        except (NotImplementedError, RuntimeError) as error:
            raise ModelError(
                f'"{key}" must be {kind.__name__}, as "x" is, not {type(nlp[key]).__name__}.'
            ) from error
    x, p, f, g = (parts[key] for key in "xpfg")
    for key in "xp":
        if not parts[key].is_valid_input():
            raise ModelError(f'"{key}" must be made of symbols only, not of expressions in them.')
    if f.numel() != 1:
        raise ModelError(
            f"The objective must be a scalar, but it has shape {f.shape}. "
            "Reduce it, as with sum1, mmax or norm_1."
        )
    outputs = [dense_column(f), dense_column(g)]
    try:
        graph = ca.Function("model", [x, p], outputs, {"allow_free": True})
    except RuntimeError as error:
        raise ModelError(f"CasADi cannot build the model: {reason(error)}") from error
    _require_closed(graph)
    is_flat = all(symbol.is_dense() and symbol.is_column() for symbol in (x, p))
    return graph if is_flat else graph_of(called(graph))


def parameter_pattern(nlp: Mapping[str, Any] | ca.Function) -> ca.Sparsity:
    """Return the sparsity of p, in a model that `graph_of` has checked."""
    if isinstance(nlp, ca.Function):
        return nlp.sparsity_in(1) if nlp.n_in() > 1 else ca.Sparsity(0, 1)
    p = _expression(nlp.get("p", []))
    return ca.Sparsity(p.sparsity()) if p.numel() else ca.Sparsity(0, 1)


def negated(graph: ca.Function) -> ca.Function:
    """The graph with -f for f."""
    x, p = graph.sx_in() if graph.is_a("SXFunction") else graph.mx_in()
    f, g = graph.call([x, p], True, False)  # inlined, so that an SX graph stays one
    return graph_of({"x": x, "p": p, "f": -f, "g": g})


def reason(error: Exception) -> str:
    """A CasADi error's message without its trail of source locations."""
    last = re.split(r"\S+\.[ch]pp:\d+:", str(error))[-1]
    return " ".join(re.sub(r'Assertion ".*" failed:', "", last).split())


def _expression(value: Any) -> Any:
    """A list of expressions, or a structure of `casadi.tools`, as one column."""
    if isinstance(value, list | tuple):
        return ca.vertcat(*value)
    return getattr(value, "cat", value)


def _require_closed(function: ca.Function) -> None:
    if function.has_free():
        free = function.get_free()
        names = ", ".join(free[:8]) + (", ..." if len(free) > 8 else "")
        raise ModelError(f"The model has free symbols: {names}. Make them part of x or of p.")
