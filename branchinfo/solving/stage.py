"""Run one host with its plugins, and turn whatever happens into a result."""

import math
import operator
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from pluggy import HookRelay

from branchinfo.base.arrays import Array
from branchinfo.base.errors import ModelError
from branchinfo.base.ledger import Ledger, Stop
from branchinfo.certificate.unbounded import RanAway
from branchinfo.certificate.verdict import Certificate
from branchinfo.encoding.graph_encoder import shows_all_kinks
from branchinfo.encoding.interface import Point
from branchinfo.frontends.program import Program
from branchinfo.host import Host, Outcome
from branchinfo.registry import hooks_of
from branchinfo.result import MESSAGES, Result, Status
from branchinfo.run import Run
from branchinfo.solving.conditions import Situation, always
from branchinfo.solving.exact_ties import run_self_testing
from branchinfo.solving.gate import Gate, MetPoints

OWN_TEST = "the method's own test does not cover every branch that meets at x"
#: The tolerance of the verdict on a host that has no option `tol`.
USUAL_TOL = 1e-6


@dataclass(frozen=True)
class Stage:
    """A host with its plugins, and who judges its answer."""

    name: str
    host: Host
    plugins: tuple[object, ...] = ()
    #: Whether it runs, given what the stages before it came to.
    when: Callable[[Situation], bool] = always
    #: Only its success counts. If it has none, a later stage gives the verdict.
    is_tentative: bool = False
    #: The certificate judges even a host that has a test, and the host goes on if it is rejected.
    always_certified: bool = False

    @property
    def goes_on(self) -> bool:
        """Whether the host goes on from a descent that the certificate finds."""
        return self.always_certified or self.declares("goes_on_from_descent")

    @property
    def is_certified(self) -> bool:
        """Whether the verdict is the certificate's."""
        return self.goes_on or not self.host.tests_its_answer

    @property
    def tol(self) -> float:
        """The tolerance of the verdict."""
        return getattr(self.host, "tol", USUAL_TOL)

    @property
    def second_derivatives(self) -> bool:
        """False if an option says that none are to be evaluated."""
        return all(getattr(part, "hessian", "exact") == "exact" for part in self.plugins)

    @cached_property
    def hook(self) -> HookRelay:
        """The plugins' hooks, which hold nothing of a solve."""
        return hooks_of(self.plugins)

    def with_parts(self, host: Any, *plugins: object) -> "Stage":
        """With another host and plugins. If they are the same, so is the stage, with its hooks."""
        if host is self.host and all(map(operator.is_, plugins, self.plugins)):
            return self
        return replace(self, host=host, plugins=plugins)

    def declares(self, attribute: str) -> bool:
        """Whether the host or a plugin has this attribute set."""
        return any(getattr(part, attribute, False) for part in (self.host, *self.plugins))


class Ending(NamedTuple):
    """A stage's result, and what the next stage needs to know."""

    result: Result
    #: Where to go on from: the lower point that the certificate found, or else the result's.
    restart: Array
    certificate: Certificate | None = None
    #: The host ended at an infeasible point, of which nothing is claimed yet.
    strayed: bool = False
    #: Whether a later stage should begin at `restart`. After a tentative stage, that is so only if
    #: it stalled or met a jump. If it gave up, the next begins where it did.
    has_answer: bool = True
    #: The constraints' own units, if the answer violates one in them.
    row_units: Array | None = None
    #: The iterates went far out at infeasible points, as they do if a penalty is too low.
    ran_away: bool = False


def run_stage(
    stage: Stage, program: Program, ledger: Ledger, original: Program | None = None
) -> Ending:
    """Solve from `program.x0`. A limit or Ctrl-C keeps the best point.

    If `program` is a penalty function, the certificate judges the `original`.
    """
    before = ledger.counts()
    judged = original or program
    is_watched = stage.is_certified and not shows_all_kinks(judged.encoder)
    run = Run(
        program, [*stage.plugins, MetPoints()] if is_watched else stage.hook, ledger, original
    )
    gate, start = Gate(run, judged, stage.tol), evaluate_start(program)
    try:
        run.begin(start)
        ledger.check_limits()
        with np.errstate(all="ignore"):  # Far trial points overflow, and every host expects that.
            if stage.is_certified:
                outcome = gate.solve(stage.host, stage.name, stage.goes_on, stage.is_tentative)
            else:
                outcome = run_self_testing(stage.host, stage.name, run, judged, stage.tol)
    except Stop as stop:
        outcome = Outcome(stop.status, message=stop.message)
        if isinstance(stop, RanAway):
            gate.note_runaway(stop)
    except KeyboardInterrupt:
        outcome = Outcome(Status.INTERRUPTED)

    point = outcome.point or run.best
    status, message, maxcv = outcome.status, outcome.message, program.maxcv(point)
    if status == Status.CONVERGED and maxcv > ledger.settings.feastol:
        status, message = Status.STALLED, "The method ended at an infeasible point."
    stationarity = outcome.stationarity
    if math.isnan(stationarity) and point is run.centre:
        stationarity = run.stationarity
    result = Result(
        x=point.x.copy(),
        fun=ledger.objective(point),
        stationarity=float(stationarity),
        maxcv=maxcv,
        method=stage.name,
        **ledger.since(before),
    )
    certificate = gate.certificate if status == Status.CONVERGED else None
    set_status(result, status, message, certificate)
    result.update(certificate.multipliers if certificate else {})
    run.hook.finish(run=run, result=result)
    has_answer = status in (Status.STALLED, Status.DISCONTINUOUS) and not gate.ran_away
    has_answer |= not stage.is_tentative
    restart = result.x if gate.lower is None else gate.lower
    return Ending(
        result, restart, certificate, gate.strayed, has_answer, gate.row_units, gate.ran_away
    )


def set_status(
    result: Result, status: Status, message: str = "", certificate: Certificate | None = None
) -> None:
    """Set the fields that give the verdict."""
    success, message = status == Status.CONVERGED, message or MESSAGES[status]
    proven = success and certificate is not None and certificate.proven
    if success and not proven:
        message += f" This is not proven: {certificate.doubt if certificate else OWN_TEST}."
    if status == Status.INFEASIBLE:
        message += f" The largest violation is {result.maxcv:.3g}."
    result.update(status=status, success=success, proven=proven, message=message)


def evaluate_start(program: Program) -> Point:
    """Evaluate the start, which must give finite values."""
    point = program.encoder.evaluate(program.x0)
    if not (math.isfinite(point.value) and math.isfinite(program.maxcv(point))):
        what = "A constraint" if math.isfinite(point.value) else "The objective"
        raise ModelError(
            f"{what} is not finite at the start{program.graph.blame(program.x0)}. "
            "Start inside the model's domain."
        )
    return point
