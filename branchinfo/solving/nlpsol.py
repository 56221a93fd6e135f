"""`nlpsol`: a solver that goes wherever the result of `casadi.nlpsol` does."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any, NoReturn

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array, flat
from branchinfo.base.errors import ModelError
from branchinfo.base.interrupts import interruptible
from branchinfo.frontends.casadi_models import called, graph_of, parameter_pattern
from branchinfo.registry import unknown
from branchinfo.solving.nlp import Nlp
from branchinfo.solving.nlp_node import INPUTS, OUTPUTS, Solve

#: What `get_function` makes of the model, as (inputs, outputs).
_DERIVED = {
    "nlp_f": ("x p", "f"),
    "nlp_g": ("x p", "g"),
    "nlp_grad_f": ("x p", "f grad:f:x"),
    "nlp_jac_g": ("x p", "g jac:g:x"),
    "nlp_hess_l": ("x p lam:f lam:g", "triu:hess:gamma:x:x"),
}
#: A graph does not keep a callback alive. So each is kept here while its function is in any graph.
_EMBEDDED: list[tuple[ca.WeakRef, ca.Callback]] = []


@interruptible()
def nlpsol(
    name: str,
    method: Any,
    nlp: Mapping[str, Any] | ca.Function,
    opts: Mapping[str, Any] | None = None,
) -> "NlpSolver":
    """A solver for min f(x, p) subject to lbx <= x <= ubx and lbg <= g(x, p) <= ubg.

    The model is compiled once, however often the solver is called.

    Parameters
    ----------
    name : str
        The name of the function that is returned.
    method
        As for `minimize`. "auto" stands where "ipopt" would.
    nlp : dict or casadi.Function
        The expressions "x", "f", and perhaps "p" and "g", as for `casadi.nlpsol`.
    opts : dict, optional
        The method's options. Ipopt's limits and tolerances are understood too.

    Returns
    -------
    casadi.Function
        With the inputs, the outputs and the `stats()` of CasADi's solvers.

    Examples
    --------
    >>> x = ca.MX.sym("x", 2)
    >>> solver = nlpsol("solver", "auto", {"x": x, "f": ca.norm_1(x), "g": x[0] + 2 * x[1]})
    >>> round(float(solver(lbg=4)["f"]), 6), solver.stats()["success"]
    (2.0, True)
    """
    graph = graph_of(called(nlp) if isinstance(nlp, ca.Function) else nlp)
    return NlpSolver(name, method, graph, parameter_pattern(nlp), dict(opts or {}))


class NlpSolver(ca.Function):
    """What `nlpsol` returns. Numbers go straight to the solver, and symbols through a callback."""

    def __init__(
        self, name: str, method: Any, graph: ca.Function, of_p: ca.Sparsity, opts: dict[str, Any]
    ) -> None:
        self._recipe = name, method, graph, of_p, opts
        self._name, self._graph, self._of_p = name, graph, of_p
        self._nlp = Nlp(name, method, graph, opts)

    @cached_property
    def this(self) -> Any:
        """Where CasADi looks for its own object. It is made when it is first needed."""
        _EMBEDDED[:] = [pair for pair in _EMBEDDED if pair[0].alive()]
        x, g, f = (ca.Sparsity.dense(n) for n in (self._graph.nnz_in(0), self._graph.nnz_out(1), 1))
        call = Solve(self._nlp, [x, self._of_p, x, x, g, g, x, g], [x, f, g, x, g, self._of_p])
        symbols, options = call.mx_in(), {"default_in": list(INPUTS.values()), "never_inline": True}
        name = ca.Function.fix_name(self._name)
        function = ca.Function(name, symbols, call.call(symbols), list(INPUTS), OUTPUTS, options)
        _EMBEDDED.append((ca.WeakRef(function), call))
        return function.this

    def __reduce__(self) -> tuple[Any, ...]:
        return NlpSolver, self._recipe

    def __copy__(self, memo: Any = None) -> "NlpSolver":
        return self  # As for any CasADi function, whose copies share it.

    __deepcopy__ = __copy__

    def call(self, inputs: Mapping[str, Any] | Sequence[Any], *inlining: bool) -> Any:
        """Solve, with the inputs in a dict or in a list. The outputs come in the same way.

        To start warm, pass the last solution as `x0`, `lam_x0` and `lam_g0`.
        """
        if not isinstance(inputs, Mapping):
            if len(inputs) != len(INPUTS):
                raise ModelError(f"Give all of {', '.join(INPUTS)} in order, or some by name.")
            outputs = self.call(dict(zip(INPUTS, inputs, strict=True)))
            return [outputs[name] for name in OUTPUTS]
        for name in inputs.keys() - INPUTS.keys():
            raise ModelError(unknown("input", name, INPUTS))
        given = {name: getattr(v, "cat", v) for name, v in inputs.items() if v is not None}
        if any(self._is_for_casadi(*pair) for pair in given.items()):
            return super().call(given)
        with interruptible():
            vectors = {name: self._entries(name, value) for name, value in given.items()}
            found = self._nlp.solve({name: v for name, v in vectors.items() if _counts(name, v)})
            # Making a DM costs far more than splitting one.
            ends = np.cumsum([0, *map(len, found.values())]).tolist()
            whole = ca.DM(np.concatenate([*found.values()]).tolist())
            outputs = dict(zip(found, ca.vertsplit(whole, ends), strict=True))
        if not (self._of_p.is_dense() and self._of_p.is_column()):
            outputs["lam_p"] = ca.DM(self._of_p, outputs["lam_p"])
        return outputs

    def name(self) -> str:
        """The name that was given to `nlpsol`."""
        return self._name

    def stats(self, memory: int = 0) -> dict[str, Any]:
        """How the last call went. "result" holds its full `Result`."""
        return dict(self._nlp.stats)

    def save(self, *arguments: Any) -> NoReturn:
        """Refuse, as CasADi could not load the file."""
        raise ModelError(
            f"{self._name} calls Python, so CasADi could not load it from a file. Pickle it, or "
            "save its model with solver.oracle().save(path) and give that to nlpsol."
        )

    serialize = save

    def oracle(self) -> ca.Function:
        """The model, (x, p) -> (f, g)."""
        x, p = ca.MX.sym("x", self._graph.nnz_in(0)), ca.MX.sym("p", self._of_p)
        return ca.Function("nlp", [x, p], self._graph(x, ca.vec(p.nz[:])), ["x", "p"], ["f", "g"])

    def get_function(self, name: str | None = None) -> Any:
        """The model's values or derivatives, by Ipopt's names for them; or those names."""
        if name is None:
            return list(_DERIVED)
        if name not in _DERIVED:
            raise ModelError(unknown("function", name, _DERIVED))
        inputs, outputs = map(str.split, _DERIVED[name])
        return self.oracle().factory(name, inputs, outputs, {"gamma": ["f", "g"]})

    def _is_for_casadi(self, name: str, value: Any) -> bool:
        """Whether an input is symbolic, or has a column for each of several solves."""
        if isinstance(value, ca.SX | ca.MX):
            return True
        if isinstance(value, list | tuple):
            return any(isinstance(entry, ca.SX | ca.MX) for entry in value)
        shape: Any = getattr(value, "shape", ())
        if len(shape) < 2 or shape[1] < 2:
            return False
        rows, columns = self.size_in(name)
        return shape[0] == rows > 0 and shape[1] > columns > 0 and shape[1] % columns == 0

    def _entries(self, name: str, value: Any) -> Array:
        """Return an input's entries. As in CasADi, an empty input stands for zeros, even a bound.

        Of a whole matrix for sparse parameters, they are only those that the pattern has.
        """
        entries = flat(value, name)
        pattern = self._of_p
        if name == "p" and pattern.nnz() < pattern.numel() == entries.size:
            return entries[pattern.find()]
        return entries if entries.size else np.zeros(1)


def _counts(name: str, entries: Array) -> bool:
    """Tell whether an input says anything. One zero for all multipliers is no warm start."""
    return entries.size > 1 or not name.startswith("lam") or bool(entries.any())
