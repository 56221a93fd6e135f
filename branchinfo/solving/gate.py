"""Hold a host's answer to the certificate, and let the host go on from any descent found.

A host's own status is only a proposal. The barrier and active-set hosts never claim success: they
return `STALLED` with their duals as a hint. The verdict is `CONVERGED` if the certificate passes
the point, `DISCONTINUOUS` if it is held beside a jump, `INFEASIBLE` if its violation is stationary,
and otherwise `STALLED`.
"""

from __future__ import annotations

import math
from collections import deque
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.errors import PluginError
from branchinfo.base.ledger import Stop
from branchinfo.certificate.nearby import MOST_GRADIENTS
from branchinfo.certificate.unbounded import RanAway
from branchinfo.certificate.verdict import Certificate, examine
from branchinfo.certificate.violation import examine_violation
from branchinfo.cuts import bundle_size
from branchinfo.encoding.graph_encoder import shows_all_kinks
from branchinfo.hookspecs import hookimpl
from branchinfo.host import Hint, Host, Outcome
from branchinfo.result import Status
from branchinfo.solving.options import configure

if TYPE_CHECKING:
    from branchinfo.encoding.interface import Point
    from branchinfo.frontends.program import Program
    from branchinfo.run import Run

#: The host is resumed until it has stalled `PATIENCE` times, or until that many answers in a row
#: are not lower than the best by the share `PROGRESS`.
PATIENCE, PROGRESS = 3, 1e-9
#: A host that stops by a test of its own is resumed with its tolerance this much tighter, as long
#: as that is above rounding.
TIGHTER, TIGHTEST = 0.01, 1e-13
#: A local minimum is not kept if the solve has met a point that is lower by this share.
SURPASSED = 1e-6

_SURPASSED = "The answer is a local minimum, but a lower point was met on the way."
_REJECTED = "The solver's answer failed the stationarity test. x is the best point that it met."
_INFEASIBLE = "The method ended at an infeasible point."
#: The statuses whose point is judged. Any other, such as a limit, ends the stage as it is.
_ANSWERS = (Status.CONVERGED, Status.STALLED, Status.INFEASIBLE)


class Gate:
    """Judges the points of `run` on `program`, of which the run may solve a penalty function."""

    def __init__(self, run: Run, program: Program, tol: float) -> None:
        self._run, self._program, self._tol = run, program, tol
        #: Of the last answer, and the lower point that it found.
        self.certificate: Certificate | None = None
        self.lower: Array | None = None
        #: The host ended at an infeasible point, and did so by running away.
        self.strayed = self.ran_away = False
        #: The constraints' units, if the last answer showed that `feastol` is too coarse for them.
        self.row_units: Array | None = None

    def solve(self, host: Host, name: str, goes_on: bool, is_tentative: bool) -> Outcome:
        """Run the host. If it `goes_on`, again from each descent until its answer passes."""
        run, best, without_gain, stalls = self._run, math.inf, 0, 0
        while True:
            try:
                answer = run_host(host, name, run)
            except RanAway:
                raise
            except Stop as stop:
                answer = Outcome(stop.status, message=stop.message)
            if answer.status == Status.DISCONTINUOUS and shows_all_kinks(self._program.encoder):
                answer = Outcome(Status.STALLED, answer.point)  # The certificate sees every jump.
            if answer.status not in _ANSWERS:
                return answer
            verdict = self._judge(answer, goes_on or is_tentative)
            if self.row_units is not None:
                return verdict
            if is_tentative and self.strayed and answer.point:  # It may have solved a relaxation.
                self.lower = answer.point.x
            elif is_tentative and self._is_surpassed(answer.point or run.best):
                self.lower, message = None, _SURPASSED * (verdict.status == Status.CONVERGED)
                return Outcome(Status.STALLED, run.best, message=message)
            if not goes_on or verdict.status != Status.STALLED or self.strayed:
                return verdict
            point = answer.point or run.best
            has_gained = point.value < best - PROGRESS * abs(point.value)
            best, without_gain = min(best, point.value), 0 if has_gained else without_gain + 1
            # A host that gives a hint has stalled if its own multipliers fail the test.
            stalls += answer.hint is not None and not answer.stationarity <= self._tol
            if answer.hint is None:  # It stopped by a test of its own.
                if (tighter := TIGHTER * getattr(host, "tol", 0.0)) < TIGHTEST:
                    return verdict
                (host,) = configure([host], {"tol": tighter})
            can_go_on = self.lower is not None or answer.status == Status.CONVERGED
            if PATIENCE in (without_gain, stalls) or not can_go_on:
                return verdict
            restart, self.lower = self.lower, None
            run.end_iteration(point if restart is None else run.evaluate(restart))

    def note_runaway(self, stop: RanAway) -> None:
        """The host has been stopped, far out at infeasible points."""
        self.ran_away, self.row_units = True, stop.row_units
        self.strayed = stop.row_units is None

    def _is_surpassed(self, point: Point) -> bool:
        """Whether a feasible point on the way was lower, as a barrier may lead out of a basin."""
        best, margin = self._run.best, SURPASSED * max(abs(point.value), 1.0)
        return best.value < point.value - margin and not self._program.maxcv(best)

    def _judge(self, answer: Outcome, goes_on: bool) -> Outcome:
        """The certificate's verdict on an answer. Sets `certificate`, `lower` and `strayed`."""
        run, program, ledger = self._run, self._program, self._run.ledger
        point = answer.point or run.best
        tested = point if program is run.program else self._evaluate(point.x)
        self.strayed = not program.is_feasible(tested, ledger.settings.feastol)
        if self.strayed:
            return self._judge_infeasible(answer, tested, goes_on)
        hint = replace(answer.hint or Hint(), points=[met.x for met in _met(run)])
        self.certificate = found = examine(program, tested, self._tol, ledger, hint)
        self.lower, self.row_units = found.lower_point(tested.x), found.row_units
        if self.row_units is not None:
            return Outcome(Status.STALLED, point, message=_INFEASIBLE)
        if found.is_stationary:
            return Outcome(Status.CONVERGED, point, found.stationarity)
        if found.jumps:
            return Outcome(Status.DISCONTINUOUS, point, found.stationarity)
        measure = found.stationarity if np.array_equal(run.best.x, point.x) else math.nan
        message = answer.message if answer.status == Status.STALLED else ""
        return Outcome(Status.STALLED, run.best, measure, message or ("" if goes_on else _REJECTED))

    def _judge_infeasible(self, answer: Outcome, tested: Point, goes_on: bool) -> Outcome:
        """`INFEASIBLE` if the violation is stationary, and otherwise `STALLED`.

        It is not tested if a feasible point was met, or if the host `goes_on`, as a later stage
        then deals with it.
        """
        run, ledger = self._run, self._run.ledger
        is_penalised = self._program is not run.program
        if not is_penalised and run.program.is_feasible(run.best, ledger.settings.feastol):
            return Outcome(Status.STALLED, run.best)
        if not goes_on and math.isfinite(self._program.maxcv(tested)):
            found = examine_violation(self._program, tested, self._tol, ledger)
            if found.is_stationary:
                return Outcome(Status.INFEASIBLE, answer.point, found.stationarity)
        return Outcome(Status.STALLED, answer.point if is_penalised else None, message=_INFEASIBLE)

    def _evaluate(self, x: Array) -> Point:
        program = self._program
        return self._run.measure(program.encoder.evaluate, np.clip(x, program.lbx, program.ubx))


def run_host(host: Host, name: str, run: Run) -> Outcome:
    """Solve from the run's iterate, and hold the host to its contract."""
    outcome = host.solve(run, run.centre)
    if not isinstance(outcome, Outcome):
        raise PluginError(f"The host {name} must return a branchinfo.Outcome, not {outcome!r}.")
    if outcome.status == Status.CONVERGED and (
        outcome.point is None or not math.isfinite(outcome.stationarity)
    ):
        raise PluginError(
            f"The host {name} claims convergence without the point and the stationarity it tested."
        )
    return outcome


class MetPoints:
    """Remembers the latest evaluations, whose gradients may help the test by nearby points."""

    @hookimpl
    def point_evaluated(self, run: Run, point: Point) -> None:
        """Keep the point."""
        _met(run).append(point)


def _met(run: Run) -> deque[Point]:
    return run.state(MetPoints, lambda: deque(maxlen=min(bundle_size(run.n), MOST_GRADIENTS)))
