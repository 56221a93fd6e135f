"""`SolverFactory("branchinfo")`, with Pyomo's usual keywords and results."""

import re
import sys
from collections.abc import Callable, Mapping
from dataclasses import replace
from importlib.metadata import version
from operator import attrgetter
from time import perf_counter
from typing import Any, Self, TextIO

from pyomo.common.collections import Bunch
from pyomo.core.base.label import NumericLabeler
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.opt import (
    Solution,
    SolutionStatus,
    SolverFactory,
    SolverResults,
    SolverStatus,
    TerminationCondition,
)
from pyomo.scripting.solve_config import default_config_block

from branchinfo.base.errors import ModelError
from branchinfo.base.interrupts import interruptible
from branchinfo.frontends.dispatch import program_for
from branchinfo.frontends.program import Program
from branchinfo.frontends.pyomo_internals import key_by_labels
from branchinfo.frontends.pyomo_model import PyomoModel
from branchinfo.pyomo.options import parsed, request_of
from branchinfo.result import Result, Status

_IDLE_KEYWORDS = {
    "keepfiles",
    "symbolic_solver_labels",
    "logfile",
    "solnfile",
    "report_timing",
    "suffixes",
    "file_determinism",
    "io_options",
    "skip_trivial_constraints",
    "solver_io",
    "executable",
    "validate",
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
        more_options = {k: v for k, v in more_options.items() if k not in _IDLE_KEYWORDS}
        self.options = Bunch(**{**(options or {}), **more_options})
        self._multipliers: tuple[Any, ...] = ()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *exception: object) -> None:
        pass

    def set_options(self, options: Mapping[str, Any] | str) -> None:
        """Add options, which may be a string such as "method=bundle tol=1e-8"."""
        self.options.update(parsed(options) if isinstance(options, str) else dict(options.items()))

    def config_block(self, init: bool = False) -> Any:
        """The options of `pyomo solve`."""
        return default_config_block(self, init)[0]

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
        options_string: str = "",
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
        given = {**self.options, **(options or {}), **parsed(options_string or "")}
        source, result = self.run(model, given, timelimit, warmstart, sys.stdout if tee else None)
        results = _results(source, result, perf_counter() - began)
        if load_solutions:
            source.load(result)
            _record_solution(source, result)
        else:  # By names, so that it can be pickled and loaded into any copy of the model.
            results.solution.insert(_solution(source, result, attrgetter("name")))
        return results

    def run(
        self,
        model: Any,
        options: dict[str, Any],
        timelimit: float | None,
        warmstart: bool = False,
        log: TextIO | None = None,
    ) -> tuple[PyomoModel, Result]:
        """Return the model as it was read, and its result. The progress goes to `log`."""
        if not log:  # Without `tee`, Pyomo shows nothing of what Ipopt prints.
            options = {name: value for name, value in options.items() if "print_level" not in name}
        solver, settings, reformulation, is_scaled = request_of(options, timelimit)
        source = PyomoModel(model, reformulation)
        if is_scaled and min(source.objective_factors(), default=1) <= 0:
            raise ModelError(
                "The objective's scaling_factor must be positive. Set its sense instead."
            )

        def read() -> Program:
            description = replace(source.description, deliver=source.trim)
            if warmstart and self._multipliers:
                description = description.warmed(*self._multipliers)
            return program_for(model, description)

        if log:
            settings.setdefault("disp", 1)
        solver, checked = solver.with_options(settings)
        result = solver.run(read, checked, None, None, log)
        is_warm = result.success and "lam_x" in result
        self._multipliers = (result.lam_x, result.lam_g) if is_warm else ()
        return source, result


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


def _record_solution(source: PyomoModel, result: Result) -> None:
    """Keep it in `model.solutions`, from where `store_to` and `pyomo solve` report it."""
    if (solutions := getattr(source.model, "solutions", None)) is not None:
        symbols = SymbolMap(NumericLabeler("x"))
        solution = _solution(source, result, symbols.getSymbol)
        solutions.clear(clear_symbol_maps=False)
        solutions.add_symbol_map(symbols)
        solutions.add_solution(solution, id(symbols))


def _solution(source: PyomoModel, result: Result, label: Callable[[Any], str]) -> Solution:
    solution = Solution()
    solution.status = SolutionStatus.optimal if result.success else SolutionStatus.other
    key_by_labels(solution)
    for objective in source.objectives:
        solution.objective[label(objective)] = {"Value": result.fun}
    prices = source.prices(result)
    reduced = {id(variable): {"Rc": price} for variable, price in prices.get("rc", [])}
    for variable, number in zip(source.variables, result.x.tolist(), strict=True):
        if variable.parent_block() is not None:  # That of a step is not the model's.
            solution.variable[label(variable)] = {"Value": number, **reduced.get(id(variable), {})}
    for constraint, price in prices.get("dual", []):
        solution.constraint[label(constraint)] = {"Dual": price}
    return solution
