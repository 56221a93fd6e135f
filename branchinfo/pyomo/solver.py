"""`SolverFactory("branchinfo")`, with Pyomo's usual keywords and results."""

import re
import sys
from collections.abc import Mapping
from contextlib import nullcontext, redirect_stderr
from dataclasses import replace
from importlib.metadata import version
from time import perf_counter
from typing import Any, Self

from pyomo.common.collections import Bunch
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import (
    Solution,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)

from branchinfo.base.errors import ModelError
from branchinfo.base.interrupts import interruptible
from branchinfo.frontends.dispatch import compiled_for
from branchinfo.frontends.ipopt_options import IPOPT_NAMES, IPOPT_ONLY, translated
from branchinfo.frontends.program import Program
from branchinfo.frontends.pyomo_model import PyomoModel
from branchinfo.result import Result, Status
from branchinfo.solving.methods import resolve

_IDLE_KEYWORDS = {
    "keepfiles",
    "symbolic_solver_labels",
    "logfile",
    "solnfile",
    "report_timing",
    "suffixes",
}
_ENDINGS = {
    Status.CONVERGED: (TerminationCondition.optimal, SolverStatus.ok),
    Status.ITERATION_LIMIT: (TerminationCondition.maxIterations, SolverStatus.warning),
    Status.TIME_LIMIT: (TerminationCondition.maxTimeLimit, SolverStatus.warning),
    Status.STALLED: (TerminationCondition.minStepLength, SolverStatus.warning),
    Status.UNBOUNDED: (TerminationCondition.unbounded, SolverStatus.warning),
    Status.INFEASIBLE: (TerminationCondition.infeasible, SolverStatus.warning),
    Status.DISCONTINUOUS: (TerminationCondition.other, SolverStatus.warning),
    Status.INTERRUPTED: (TerminationCondition.userInterrupt, SolverStatus.aborted),
    Status.FAILED: (TerminationCondition.solverFailure, SolverStatus.aborted),
}


@SolverFactory.register("branchinfo", doc="Minimise piecewise-smooth models with branchinfo")
class PyomoSolver:
    """Its `options` are `method` and that method's options."""

    name = "branchinfo"

    def __init__(self, options: Mapping[str, Any] | None = None, **more_options: Any) -> None:
        self.options = Bunch(**{**(options or {}), **more_options})
        self._multipliers: tuple[Any, ...] = ()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def available(self, exception_flag: bool = True) -> bool:
        """Always true."""
        return True

    def license_is_valid(self) -> bool:
        """Always true."""
        return True

    def warm_start_capable(self) -> bool:
        """Every solve starts from the variables' values."""
        return True

    def version(self) -> tuple[int, ...]:
        """The version of branchinfo."""
        return tuple(map(int, re.findall(r"\d+", version("branchinfo"))[:3]))

    @interruptible()
    def solve(
        self,
        model: Any,
        *,
        tee: bool = False,
        load_solutions: bool = True,
        options: Mapping[str, Any] | None = None,
        timelimit: float | None = None,
        warmstart: bool = False,
        **keywords: Any,
    ) -> SolverResults:
        """Solve a model. Pyomo's keywords for files and labels are accepted, and change nothing.

        With `warmstart`, it starts from the multipliers of this solver's last success too.
        """
        for name in keywords.keys() - _IDLE_KEYWORDS:
            raise TypeError(f"solve() got an unexpected keyword argument {name!r}")
        began = perf_counter()
        given = {**self.options, **(options or {})}
        own = {k: v for k, v in given.items() if k not in IPOPT_ONLY and k not in IPOPT_NAMES}
        settings = {"disp": tee, **translated(given), **own}
        if timelimit is not None:
            limit = settings.get("maxtime")
            settings["maxtime"] = min(timelimit, timelimit if limit is None else limit)
        solver = resolve(settings.pop("method", "auto"))
        source = PyomoModel(model)
        is_scaled = given.get("nlp_scaling_method") == "user-scaling"
        if is_scaled and min(source.objective_factors(), default=1) <= 0:
            raise ModelError(
                "The objective's scaling_factor must be positive. Set its sense instead."
            )
        description = source.description
        if warmstart and self._multipliers:
            description = description.warmed(*self._multipliers)
        program = Program.of(description, compiled_for(model, description))
        with redirect_stderr(sys.stdout) if tee else nullcontext():
            result = solver.solve(replace(program, deliver=None), settings)
        self._multipliers = (
            (result.lam_x, result.lam_g) if result.success and "lam_x" in result else ()
        )
        results = _results(source, result, perf_counter() - began)
        if load_solutions:
            source.load(result)
        else:
            _attach_solution(results, source, result)
        return results


def _results(source: PyomoModel, result: Result, seconds: float) -> SolverResults:
    results = SolverResults()
    problem, solver = results.problem, results.solver
    problem.name = source.model.name
    problem.number_of_objectives = len(source.objectives)
    problem.number_of_constraints = len(source.constraints)
    problem.number_of_variables = problem.number_of_continuous_variables = len(source.variables)
    for objective in source.objectives:
        problem.sense = objective.sense
    if result.success:
        setattr(problem, "lower_bound" if source.maximise else "upper_bound", result.fun)
    solver.name = f"branchinfo ({result.method})"
    solver.termination_condition, solver.status = _ENDINGS[result.status]
    solver.message = solver.termination_message = result.message
    solver.return_code, solver.iterations = int(result.status), result.nit
    solver.wallclock_time = solver.time = seconds
    return results


def _attach_solution(results: SolverResults, source: PyomoModel, result: Result) -> None:
    """Put the solution where `model.solutions.load_from(results)` finds it."""
    solution, symbols = Solution(), SymbolMap(lambda component: component.name)
    solution.status = SolutionStatus.optimal if result.success else SolutionStatus.other
    for objective in source.objectives:
        solution.objective[symbols.getSymbol(objective)] = {"Value": result.fun}
    for variable, number in zip(source.variables, result.x.tolist(), strict=True):
        solution.variable[symbols.getSymbol(variable)] = {"Value": number}
    prices = source.prices(result)
    for variable, price in prices.get("rc", []):
        solution.variable[symbols.getSymbol(variable)]["Rc"] = price
    for constraint, price in prices.get("dual", []):
        solution.constraint[symbols.getSymbol(constraint)] = {"Dual": price}
    results.solution.insert(solution)
    results._smap = symbols
