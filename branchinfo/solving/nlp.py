"""The numbers behind `nlpsol`: its options, its statistics and its multipliers' signs."""

from collections.abc import Mapping
from contextlib import nullcontext, suppress
from functools import cached_property, partial
from time import perf_counter, process_time
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array, spread
from branchinfo.base.errors import ModelError
from branchinfo.encoding.buffers import Buffered
from branchinfo.encoding.compiled import CompiledGraph
from branchinfo.encoding.smooth_graph import reopened
from branchinfo.frontends.casadi_models import negated
from branchinfo.frontends.description import Description
from branchinfo.frontends.ipopt_options import (
    Reformulation,
    check_names,
    ipopt_part,
    is_casadis_option,
    translated,
    with_option_file,
)
from branchinfo.frontends.program import Program
from branchinfo.result import Result, Status
from branchinfo.solving.methods import resolve
from branchinfo.solving.trail import Trail

#: CasADi's own derivative is taken to be the right one if it makes x stationary to this share.
SMOOTH = 1e-5
_RETURN_STATUS = {
    Status.CONVERGED: ("Solve_Succeeded", "SUCCESS"),
    Status.ITERATION_LIMIT: ("Maximum_Iterations_Exceeded", "LIMITED"),
    Status.TIME_LIMIT: ("Maximum_WallTime_Exceeded", "LIMITED"),
    Status.UNBOUNDED: ("Diverging_Iterates", "UNKNOWN"),
    Status.INFEASIBLE: ("Infeasible_Problem_Detected", "INFEASIBLE"),
    Status.INTERRUPTED: ("User_Requested_Stop", "UNKNOWN"),
}
#: The lists in `stats()["iterations"]`, by CasADi's names for Ipopt's.
_TRAIL = {
    "obj": "fun",
    "inf_pr": "maxcv",
    "inf_du": "stationarity",
    "d_norm": "step",
    "stage": "stage",
}


class Nlp:
    """A model that is compiled once, with its method and options."""

    def __init__(self, name: str, method: Any, graph: ca.Function, opts: Mapping[str, Any]) -> None:
        options = {key: value for key, value in opts.items() if key.split(".")[0] != "ipopt"}
        if (integer := np.flatnonzero(options.pop("discrete", []))).size:
            raise ModelError(f"Integer variables are not supported: x[{integer[0]}] is discrete.")
        self._error_on_fail = options.pop("error_on_fail", False)
        self._calc_lam_p = options.pop("calc_lam_p", True)
        self._watcher = options.pop("iteration_callback", None)
        self._watch_step = options.pop("iteration_callback_step", 1)
        self._ignores_watcher_errors = options.pop("iteration_callback_ignore_errors", False)
        check_names(ipopt := ipopt_part(opts))
        ipopt = with_option_file(ipopt)
        self._reformulation = Reformulation.of(ipopt)
        self._name = name
        solver = resolve(method)
        # The rest of CasADi's options say how it is to do work which is not done here.
        for key in [key for key in options if key not in solver.option_names]:
            if is_casadis_option(key.split(".")[0]):
                del options[key]
        self._solver, self._settings = solver.with_options(translated(ipopt) | options)
        self._graph = negated(graph) if self._reformulation.maximise else graph
        self._compiled = CompiledGraph(self._graph)
        #: How the last solve went.
        self.stats: dict[str, Any] = {}
        #: The last success. A start at its x gets its multipliers, unless others are given.
        self._last: Mapping[str, Any] = {}

    def solve(self, given: Mapping[str, Array]) -> dict[str, Array]:
        """The outputs by name, from those inputs that are given. One number holds for all."""
        began, used = perf_counter(), process_time()
        n, n_p = self._compiled.n, self._compiled.n_parameters
        x0, p = spread(given.get("x0", 0.0), "x0", n), spread(given.get("p", 0.0), "p", n_p)
        maximise = self._reformulation.maximise
        limits: list[Array] = []
        for name, size in (("x", n), ("g", self._compiled.n_constraints)):
            lower = spread(given.get(f"lb{name}", -np.inf), f"lb{name}", size)
            upper = spread(given.get(f"ub{name}", np.inf), f"ub{name}", size)
            limits += self._reformulation.limits(lower, upper)
        lbx, ubx, lbg, ubg = limits
        warm: dict[str, Any] = {
            name: (-1 if maximise else 1) * given[f"{name}0"]
            for name in ("lam_x", "lam_g")
            if f"{name}0" in given and np.isfinite(given[f"{name}0"]).all()
        }
        if not warm and np.array_equal(x0, self._last.get("x", ())):
            warm = {name: self._last[name] for name in ("lam_x", "lam_g")}
        description = Description(self._graph, x0, p, lbx, ubx, lbg, ubg, maximise, **warm)
        program = Program.of(description, self._compiled)
        watch = None if self._watcher is None else partial(self._watch, program)
        result = self._solver.run(program, self._settings, watch, trail := Trail())
        self.stats = _statistics(result, trail, perf_counter() - began)
        self._last = result if result.success and "lam_x" in result else {}
        self.stats["t_proc_total"] = process_time() - used
        if self._error_on_fail and not result.success:
            raise RuntimeError(f"{self._name} failed: {result.message}")
        g = program.graph.evaluate(result.x).constraints if lbg.size else lbg
        lam_x, lam_g = result.get("lam_x", np.nan * x0), result.get("lam_g", np.nan * g)
        lam_p = self._lam_p(result, p, lam_x, lam_g) if n_p and self._calc_lam_p else 0 * p
        if maximise:  # CasADi's multipliers are those of f + lam' g, whatever the sense.
            lam_x, lam_g, lam_p = -lam_x, -lam_g, -lam_p
        f = np.array([result.fun])
        return {"f": f, "g": g, "lam_g": lam_g, "lam_p": lam_p, "lam_x": lam_x, "x": result.x}

    def derivatives(self, result: Result, seeds: Mapping[str, Array]) -> dict[str, Array]:
        """Return the changes in the outputs of a solve, for columns of changes in its inputs."""
        n, m = self._compiled.n, self._compiled.n_constraints
        lower, upper = (np.vstack([seeds[f"{side}g"], seeds[f"{side}x"]]) for side in ("lb", "ub"))
        found = result.optimum.respond(seeds["p"], lower, upper)
        sign = -1.0 if self._reformulation.maximise else 1.0
        lam_g, lam_x, lam_p = np.split(sign * found.multipliers, [m, m + n])
        changes = {"x": found.x[:n], "f": sign * found.fun[None], "g": found.g}
        return changes | {"lam_x": lam_x, "lam_g": lam_g, "lam_p": lam_p * self._calc_lam_p}

    def _watch(self, program: Program, state: Result) -> None:
        """Call `iteration_callback`, with zeros for multipliers. It stops the solve by not 0."""
        if state.nit % self._watch_step:
            return
        known = {"x": state.x, "f": state.fun, "g": program.graph.evaluate(state.x).constraints}
        inputs = [
            known.get(name, 0.0) if self._watcher.nnz_in(i) else ca.DM()
            for i, name in enumerate(ca.nlpsol_out())
        ]
        with suppress(RuntimeError) if self._ignores_watcher_errors else nullcontext():
            if float(self._watcher.call(inputs)[0]):
                raise StopIteration

    def _lam_p(self, result: Result, p: Array, lam_x: Array, lam_g: Array) -> Array:
        """Return minus the Lagrangian's derivative in p, which at a kink takes its multipliers."""
        x = result.x
        if self._lagrangian_gradient is not None:
            slopes = self._lagrangian_gradient(x, p, lam_g)
            scale = max(1.0, np.abs(lam_x).max(), np.abs(lam_g).max(initial=0.0))
            is_smooth = np.abs(slopes[: x.size] + lam_x).max() <= SMOOTH * scale
            is_exact = is_smooth or not self._compiled.has_parameters_in_kinks
            if is_exact and np.isfinite(slopes[x.size :]).all():
                return -slopes[x.size :]
        return result.optimum.lam_p if result.success else np.full(p.size, np.nan)

    @cached_property
    def _lagrangian_gradient(self) -> Buffered | None:
        """(x, p, lam_g) -> that in x, and then that in p."""
        inputs, (f, g) = reopened(self._graph)
        lam_g = type(f).sym("lam_g", g.numel())
        try:
            slopes = ca.gradient(f + ca.dot(lam_g, g), ca.vertcat(*inputs))
            return Buffered(ca.Function("gradient", [*inputs, lam_g], [ca.densify(slopes)]))
        except RuntimeError:
            return None


def _statistics(result: Result, trail: Trail, seconds: float) -> dict[str, Any]:
    other = result.status.name.capitalize(), "UNKNOWN"
    status, unified = _RETURN_STATUS.get(result.status, other)
    return {
        "success": result.success,
        "proven": result.get("proven", False),
        "return_status": status,
        "unified_return_status": f"SOLVER_RET_{unified}",
        "iter_count": result.nit,
        "iterations": {
            name: [getattr(row, field) for row in trail.rows] for name, field in _TRAIL.items()
        },
        "t_wall_total": seconds,
        "message": result.message,
        "result": result,
    }
