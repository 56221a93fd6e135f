"""The per-operator model: one sparse QP that covers every branch at once.

A sum of m two-armed operators has 2^m codes, but only 2m arms. At each iterate this plugin
linearises every arm (`linearisation`), bounds each operator's output from the side that matters
(`linearisation.step_model`), adds the Lagrangian's `curvature` and a `penalty`, solves that
`subproblem`, and hands the step to the proximal bundle host. With it, that host is the method
`branch-sqp`. Read `model` first: it has the iteration.
"""

from __future__ import annotations

from dataclasses import dataclass

from branchinfo.hookspecs import hookimpl
from branchinfo.host import Capabilities
from branchinfo.plugins.operator_model.model import SQPModel
from branchinfo.program_run import ProgramRun
from branchinfo.result import Result


@dataclass(frozen=True)
class OperatorModel:
    """Replaces the bundle host's cutting planes by the per-operator model."""

    #: "exact" uses second derivatives where the model has them; "bfgs" never asks for them.
    hessian: str = "exact"
    #: The first price of a violation, as a multiple of the objective's slope.
    penalty: float = 10.0

    def __post_init__(self) -> None:
        if self.hessian not in ("exact", "bfgs"):
            raise ValueError(f"The option hessian is 'exact' or 'bfgs', not {self.hessian!r}.")
        if not self.penalty > 0:
            raise ValueError(f"The option penalty must be positive, not {self.penalty!r}.")

    @hookimpl
    def declare_capabilities(self) -> Capabilities:
        """The model has the constraints in it, and can be resumed at any point."""
        return Capabilities(
            handles_constraints=True,
            goes_on_from_descent=True,
            second_derivatives=self.hessian == "exact",
        )

    @hookimpl
    def build_model(self, run: ProgramRun, tol: float) -> SQPModel:
        """The model of this solve."""
        run.program.require_graph("branch-sqp")
        models: list[SQPModel] = run.state(SQPModel, list)
        if models:
            models[0].resume(run.centre)
        else:
            models.append(SQPModel(run, run.centre, tol, self.hessian == "exact", self.penalty))
        return models[0]

    @hookimpl
    def finish(self, run: ProgramRun, result: Result) -> None:
        """Report the multipliers of the last subproblem, unless the certificate gave its own."""
        for model in run.state(SQPModel, list[SQPModel]):
            result.update(model.multipliers() | result)
