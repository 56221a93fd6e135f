"""The solver of `pyomo.contrib.solver`, whose own results and errors it gives."""

from contextlib import nullcontext
from datetime import UTC, datetime
from time import perf_counter
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.common.tee import TeeStream
from pyomo.contrib.solver.common import solution_loader, util
from pyomo.contrib.solver.common.base import Availability, SolverBase
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition

from branchinfo.base.interrupts import interruptible
from branchinfo.base.ledger import Settings
from branchinfo.frontends.pyomo_internals import attach_model
from branchinfo.frontends.pyomo_model import PyomoModel
from branchinfo.pyomo.options import request_of
from branchinfo.pyomo.solver import PyomoSolver
from branchinfo.result import Result, Status

_ENDINGS = {
    Status.CONVERGED: TerminationCondition.convergenceCriteriaSatisfied,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.STALLED: TerminationCondition.minStepLength,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.INFEASIBLE: TerminationCondition.locallyInfeasible,
    Status.DISCONTINUOUS: TerminationCondition.unknown,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.FAILED: TerminationCondition.error,
}
#: Before Pyomo 6.10 it had the second name.
_Loader: Any = (
    getattr(solution_loader, "SolutionLoader", None) or solution_loader.SolutionLoaderBase
)


class Solution(_Loader):
    """The best point of a solve."""

    def __init__(self, source: PyomoModel, result: Result) -> None:
        self._source, self._result = source, result
        attach_model(self, source.model)

    def get_number_of_solutions(self) -> int:
        return 1

    def get_vars(self, vars_to_load: Any = None) -> ComponentMap:
        values = zip(self._source.variables, self._result.x.tolist(), strict=True)
        found = ComponentMap(values)
        if vars_to_load is None:
            return found
        return ComponentMap((each, found.get(each, each.value)) for each in vars_to_load)

    get_primals = get_vars

    def get_duals(self, cons_to_load: Any = None) -> dict[Any, float]:
        return dict(self._prices("dual", cons_to_load, util.NoDualsError))

    def get_reduced_costs(self, vars_to_load: Any = None) -> ComponentMap:
        return self._prices("rc", vars_to_load, util.NoReducedCostsError)

    def _prices(self, name: str, chosen: Any, error: type[Exception]) -> ComponentMap:
        prices = self._source.prices(self._result)
        if name not in prices:
            raise error
        found = ComponentMap(prices[name])
        return found if chosen is None else ComponentMap((c, found.get(c, 0.0)) for c in chosen)


class ContribSolver(SolverBase):
    """Its `solver_options` are `method` and that method's options."""

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return PyomoSolver().version()

    @interruptible()
    def solve(self, model: Any, **keywords: Any) -> Results:
        results, began = Results(), perf_counter()
        results.timing_info.start_timestamp = datetime.now(UTC)
        config = results.solver_config = self.config(value=keywords, preserve_implicit=True)
        options = config.solver_options.value()
        limit = config.time_limit
        with TeeStream(*config.tee) if config.tee else nullcontext() as tee:
            source, result = PyomoSolver().run(model, options, limit, log=tee and tee.STDOUT)
        feastol = request_of(options, limit).settings.get("feastol", Settings.feastol)
        is_feasible = result.success or result.maxcv <= feastol
        status = SolutionStatus.feasible if is_feasible else SolutionStatus.infeasible
        results.solution_status = SolutionStatus.optimal if result.success else status
        results.termination_condition = _ENDINGS[result.status]
        results.solver_name, results.solver_version = self.name, self.version()
        results.incumbent_objective = result.fun if is_feasible and source.objectives else None
        results.solution_loader, results.solver_log = Solution(source, result), result.message
        results.extra_info.iteration_count, results.extra_info.proven = result.nit, result.proven
        results.timing_info.wall_time = perf_counter() - began
        if config.raise_exception_on_nonoptimal_result and not result.success:
            raise util.NoOptimalSolutionError(result.message)
        if config.load_solutions:
            source.load(result)
        return results


SolverFactory.register("branchinfo", "branchinfo_v2", "Minimise piecewise-smooth models")(
    ContribSolver
)
