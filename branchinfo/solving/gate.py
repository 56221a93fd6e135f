"""The gate, which gives the verdict on each answer of a host. No success is given elsewhere.

A host's own status is only a proposal. `Gate` holds each answer to the certificate, and lets the
host go on from any descent that this finds. The verdict is `CONVERGED` if the certificate passes
the point, `DISCONTINUOUS` if it is held beside a jump, `INFEASIBLE` if its violation is stationary,
and otherwise `STALLED`. A host that has a test of its own is believed, except at exact ties.

That is a verdict on the program that was solved. `carry_back` and `audit` then hold it to the
program that this was reduced from, and to the user's own functions. Where a stage is repeated,
`running` and `restoration` decide whether its failure is `INFEASIBLE` or `STALLED`.
"""

import math
from collections import deque
from dataclasses import dataclass, replace

import numpy as np

from branchinfo.answers.optimum import Optimum
from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.base.errors import PluginError
from branchinfo.base.hint import Hint
from branchinfo.base.ledger import Stop
from branchinfo.certificate.nearby import MOST_GRADIENTS
from branchinfo.certificate.unbounded import RanAway
from branchinfo.certificate.verdict import UNRESOLVED, Certificate, examine
from branchinfo.certificate.violation import examine_violation
from branchinfo.cuts import bundle_size
from branchinfo.encoding.graph_encoder import shows_all_kinks
from branchinfo.frontends.program import Program
from branchinfo.hookspecs import hookimpl
from branchinfo.host import Host, Outcome
from branchinfo.linearisation.feasibility import is_feasible
from branchinfo.linearisation.simple_kinks import snapped
from branchinfo.plugins.exact_ties import is_at_doubtful_ties
from branchinfo.program_run import ProgramRun
from branchinfo.reductions import Answer, Reduction
from branchinfo.result import MESSAGES, Result, Status
from branchinfo.solving.options import configure
from branchinfo.solving.stage import Stage

#: The host is resumed until it has stalled `PATIENCE` times, or until that many answers in a row
#: are not lower than the best by the share `PROGRESS`.
PATIENCE, PROGRESS = 3, 1e-9
#: A host that stops by a test of its own is resumed with its tolerance this much tighter, as long
#: as that is above rounding.
TIGHTER, TIGHTEST = 0.01, 1e-13
#: A local minimum is not kept if the solve has met a point that is lower by this share.
SURPASSED = 1e-6
#: A reduced program and its original agree at an answer if their values do to this share.
AGREED = 1e-6
#: If a success is feasible only to rounding, the original may be violated this many times as much.
ROUNDED = 2.0

OWN_TEST = "the method's own test does not cover every branch that meets at x"
_SURPASSED = "The answer is a local minimum, but a lower point was met on the way."
_ROUNDED = "The solver ended where rounding hides the slopes. x is a lower point that it met."
_REJECTED = "The solver's answer failed the stationarity test. x is the best point that it met."
_INFEASIBLE = "The method ended at an infeasible point."
#: The statuses whose point is judged. Any other, such as a limit, ends the stage as it is.
_ANSWERS = (Status.CONVERGED, Status.STALLED, Status.INFEASIBLE)


@dataclass(frozen=True)
class Verdict:
    """How a stage ended, and what the next one needs to know."""

    outcome: Outcome
    #: The certificate of the outcome's point, if that passed the test.
    certificate: Certificate | None = None
    #: A better point to go on from than the outcome's.
    restart: Array | None = None
    #: The host ended at an infeasible point, of which nothing is claimed yet.
    strayed: bool = False
    #: Its iterates went far out at infeasible points, as they do if a penalty is too low.
    ran_away: bool = False
    #: The constraints' own units, if the answer violates one in them.
    row_units: Array | None = None


class Gate:
    """Judges one run of a stage on `program`, of which the run may solve a penalty function."""

    def __init__(self, stage: Stage, run: ProgramRun, program: Program) -> None:
        self._stage, self._run, self._program = stage, run, program
        self._feastol = run.ledger.settings.feastol
        self._least_value = math.inf
        self._stalls = self._answers_without_gain = 0

    def solve(self, start: Point) -> Verdict:
        """Run the host, and again after each rejection while that pays. A limit ends it."""
        run, host = self._run, self._stage.host
        try:
            run.begin(start)
            run.ledger.check_limits()
            while True:
                answer = self._answer_of(host)
                verdict = self._judge(answer)
                if (resumed := self._resumed(host, answer, verdict)) is None:
                    return verdict
                host = resumed
                if verdict.restart is None:
                    run.end_iteration(answer.point or run.best)
                else:
                    run.end_iteration(run.evaluate(verdict.restart))
        except RanAway as stop:
            outcome, strayed = Outcome(stop.status, message=stop.message), stop.row_units is None
            return Verdict(outcome, strayed=strayed, ran_away=True, row_units=stop.row_units)
        except Stop as stop:
            return Verdict(Outcome(stop.status, message=stop.message))
        except KeyboardInterrupt:
            return Verdict(Outcome(Status.INTERRUPTED))

    def _answer_of(self, host: Host) -> Outcome:
        """Solve from the run's iterate, and hold the host to its contract."""
        name = self._stage.name
        try:
            outcome = host.solve(self._run, self._run.centre)
        except RanAway:
            raise
        except Stop as stop:  # A plugin may stop a host whose best point deserves a verdict.
            return Outcome(stop.status, message=stop.message)
        if not isinstance(outcome, Outcome):
            raise PluginError(f"The host {name} must return a branchinfo.Outcome, not {outcome!r}.")
        has_evidence = outcome.point is not None and math.isfinite(outcome.stationarity)
        if outcome.status == Status.CONVERGED and not has_evidence:
            raise PluginError(
                f"The host {name} claims convergence without the point and the stationarity it "
                "tested."
            )
        return outcome

    def _judge(self, answer: Outcome) -> Verdict:
        """Return the verdict on one answer."""
        stage, run = self._stage, self._run
        if not stage.is_certified:
            return self._judge_own_claim(answer)
        if answer.status == Status.DISCONTINUOUS and shows_all_kinks(self._program.encoder):
            answer = Outcome(Status.STALLED, answer.point)  # The certificate sees every jump.
        if answer.status not in _ANSWERS:
            return Verdict(answer)
        point = answer.point or run.best
        tested = self._in_the_model(point)
        if is_feasible(self._program, tested, run.ledger):
            verdict = self._judge_feasible(answer, point, tested)
        else:
            verdict = Verdict(self._judge_infeasible(answer, tested), strayed=True)
        if not stage.is_tentative or verdict.row_units is not None:
            return verdict
        if verdict.strayed and answer.point:  # It may have solved a relaxation.
            return replace(verdict, restart=point.x)
        if self._is_surpassed(point):
            message = _SURPASSED if verdict.outcome.status == Status.CONVERGED else ""
            return Verdict(
                Outcome(Status.STALLED, run.best, message=message), strayed=verdict.strayed
            )
        return verdict

    def _judge_feasible(self, answer: Outcome, point: Point, tested: Point) -> Verdict:
        """Certify the host's `point`. `tested` is the same point in the model with no penalty."""
        run = self._run
        hint = replace(answer.hint or Hint(), points=[met.x for met in _met(run)])
        program, tol = self._program, self._stage.tol
        found = None
        # A working set ends exactly on its simple kinks, and its hint is for that very point.
        if tested is point and not hint.hinges and (exact := snapped(program, point, run.ledger)):
            found = examine(program, exact, tol, run.ledger, hint)
            if found.is_stationary:
                point = tested = exact
            else:  # The move itself may be at fault.
                found = None
        found = found or examine(program, tested, tol, run.ledger, hint)
        if found.row_units is not None:
            outcome = Outcome(Status.STALLED, point, message=_INFEASIBLE)
            return Verdict(outcome, row_units=found.row_units)
        if found.doubt == UNRESOLVED and self._is_surpassed(point):
            return Verdict(Outcome(Status.STALLED, run.best, message=_ROUNDED))
        if found.is_stationary:
            return Verdict(Outcome(Status.CONVERGED, point, found.stationarity), found)
        if found.jumps:
            return Verdict(Outcome(Status.DISCONTINUOUS, point, found.stationarity))
        measure = found.stationarity if np.array_equal(run.best.x, point.x) else math.nan
        message = answer.message if answer.status == Status.STALLED else ""
        message = message or ("" if self._has_sequel else _REJECTED)
        outcome = Outcome(Status.STALLED, run.best, measure, message)
        return Verdict(outcome, restart=found.lower_point(tested.x))

    def _judge_infeasible(self, answer: Outcome, tested: Point) -> Outcome:
        """Return `INFEASIBLE` if the violation is stationary, and otherwise `STALLED`.

        It is not tested if a feasible point was met, or if a later stage is to deal with it.
        """
        run = self._run
        is_penalised = self._program is not run.program
        if not is_penalised and run.program.is_feasible(run.best, self._feastol):
            return Outcome(Status.STALLED, run.best)
        if not self._has_sequel and math.isfinite(self._program.maxcv(tested)):
            found = examine_violation(self._program, tested, self._stage.tol, run.ledger)
            if found.is_stationary:
                return Outcome(Status.INFEASIBLE, answer.point, found.stationarity)
        return Outcome(Status.STALLED, answer.point if is_penalised else None, message=_INFEASIBLE)

    def _judge_own_claim(self, answer: Outcome) -> Verdict:
        """Uphold a host's own test, unless its point is infeasible or a tie hides a way down."""
        run, point = self._run, answer.point
        if answer.status != Status.CONVERGED or point is None:
            return Verdict(answer)
        if run.program.maxcv(point) > self._feastol:
            return Verdict(replace(answer, status=Status.STALLED, message=_INFEASIBLE))
        if is_at_doubtful_ties(run, point):
            tested = self._in_the_model(point)
            if self._program.is_feasible(tested, self._feastol):  # If not, the penalty will rise.
                found = examine(self._program, tested, self._stage.tol, run.ledger)
                if (lower := found.lower_point(tested.x)) is not None:
                    return Verdict(Outcome(Status.STALLED), restart=lower)
        return Verdict(answer)

    def _resumed(self, host: Host, answer: Outcome, verdict: Verdict) -> Host | None:
        """Return the host that is to go on after this verdict, or None if it is final."""
        if not self._stage.is_certified:
            self._stalls += 1
            return host if verdict.restart is not None and self._stalls < PATIENCE else None
        is_open = verdict.outcome.status == Status.STALLED and verdict.row_units is None
        if not (self._stage.goes_on and is_open) or verdict.strayed:
            return None
        value = (answer.point or self._run.best).value
        has_gained = value < self._least_value - PROGRESS * abs(value)
        self._answers_without_gain = 0 if has_gained else self._answers_without_gain + 1
        self._least_value = min(self._least_value, value)
        # A host that gives a hint has stalled if its own multipliers fail the test.
        self._stalls += answer.hint is not None and not answer.stationarity <= self._stage.tol
        can_go_on = verdict.restart is not None or answer.status == Status.CONVERGED
        if PATIENCE in (self._answers_without_gain, self._stalls) or not can_go_on:
            return None
        if answer.hint is not None:
            return host
        tighter = TIGHTER * getattr(host, "tol", 0.0)  # It stopped by a test of its own.
        return configure([host], {"tol": tighter})[0] if tighter >= TIGHTEST else None

    @property
    def _has_sequel(self) -> bool:
        """Whether the host itself, or a later stage, goes on from a rejected answer."""
        return self._stage.goes_on or self._stage.is_tentative

    def _is_surpassed(self, point: Point) -> bool:
        """Tell whether a feasible point on the way was lower, as a barrier may leave a basin."""
        best = self._run.best
        margin = SURPASSED * max(abs(point.value), 1.0)
        return best.value < point.value - margin and not self._program.maxcv(best)

    def _in_the_model(self, point: Point) -> Point:
        """Return the model's own point, for one that may be of its penalty function."""
        program = self._program
        if program is self._run.program:
            return point
        return self._run.measure(program.encoder.evaluate, point.x.clip(program.lbx, program.ubx))


def carry_back(result: Result, reduction: Reduction, feastol: float) -> bool:
    """Make a result one of the reduction's original, and tell whether its verdict carries over.

    It does not if a feasible answer violates the original, or if the original's value is worse
    (for a success, different) by more than `AGREED`. A success is then taken back.
    """
    original = reduction.original
    allowed = ROUNDED * result.maxcv if result.success and result.maxcv > feastol else feastol
    was_feasible = result.maxcv <= allowed
    for each in (result, *result.stages):
        answer = reduction.invert(Answer.of(each))
        each.update(answer.multipliers, x=answer.x)
    result.optimum = Optimum(original, result.x.copy(), result.get("lam_g"))
    if reduction.keeps_values:
        return True
    point = original.encoder.evaluate(result.x)
    value = -point.value if original.maximise else point.value
    excess = (-1 if original.maximise else 1) * (value - result.fun) / max(abs(result.fun), AGREED)
    result.update(fun=value, maxcv=original.maxcv(point))
    has_strayed = was_feasible and result.maxcv > allowed
    carries_over = not has_strayed and (abs(excess) if result.success else excess) <= AGREED
    if result.success and not carries_over:
        set_status(result, Status.STALLED, _INFEASIBLE if has_strayed else "")
    return carries_over


def audit(result: Result, program: Program) -> None:
    """Fail a result if the user's functions disagree with their graph. Say how each was read."""
    for reading in program.readings:
        # The time limit claims nothing, and leaves no time for more calls.
        if result.status != Status.TIME_LIMIT and (objection := reading.objection_to(result)):
            set_status(result, *objection)
        result.message += reading.remarks()


def set_status(
    result: Result, status: Status, message: str = "", certificate: Certificate | None = None
) -> None:
    """Set the fields that give the verdict."""
    success, message = status == Status.CONVERGED, message or MESSAGES[status]
    proven = success and certificate is not None and certificate.proven
    if success and not proven:
        message += f" This is not proven: {certificate.doubt if certificate else OWN_TEST}."
    result.update(status=status, success=success, proven=proven, message=message)


class MetPoints:
    """Remembers the latest evaluations, whose gradients may help the test by nearby points."""

    @hookimpl
    def point_evaluated(self, run: ProgramRun, point: Point) -> None:
        """Keep the point."""
        _met(run).append(point)


def _met(run: ProgramRun) -> deque[Point]:
    return run.state(MetPoints, lambda: deque(maxlen=min(bundle_size(run.n), MOST_GRADIENTS)))
