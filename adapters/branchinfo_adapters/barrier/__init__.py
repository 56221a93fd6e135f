"""A primal-dual interior-point method with Mehrotra's predictor and corrector.

A convex quadratic program takes full steps, as in Nocedal and Wright, "Numerical Optimization",
section 16.6. Any other is linearised again at each iterate, with an inertia correction and a line
search, as in their section 19.3. There is no restoration phase: where progress is poor the host
gives up, and `auto` goes on with Ipopt or `branch-sqp`.

The program is: minimise f(z) subject to c(z) + s = 0, with the slacks s in a cone
(`branchinfo.subproblems.conic`). With the duals y, the *gap* is s'y, and the central path has s_i
y_i = mu for each inequality. A kink is *followed* if its operator stays in the graph, so that f or
c takes whichever arm is active. The host claims no success: its answer is `STALLED`, with the duals
as a hint for the certificate.

Read `Barrier.solve`, and then `start`, `newton`, `line_search` and `progress`. A program with
smoothed or paired kinks takes the same steps along a homotopy: see `continuation` and `levels`.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import ClassVar

from branchinfo.base.encoder import Point
from branchinfo.base.treatment import Treatment
from branchinfo.host import Host, Outcome
from branchinfo.result import Status
from branchinfo.run import Run
from branchinfo_adapters.barrier.continuation import Continuation
from branchinfo_adapters.barrier.line_search import LineSearch
from branchinfo_adapters.barrier.newton import Newton
from branchinfo_adapters.barrier.progress import Progress, has_run_away
from branchinfo_adapters.barrier.start import CONVEX_PUSH, PUSH, WARM_PUSH, first_iterate, inside


@dataclass(frozen=True)
class Barrier(Host):
    """It solves the `conic_program` that a plugin gives it, or else the model as written.

    Examples
    --------
    >>> import branchinfo as bi
    >>> bi.minimize(lambda x: (x[0] - 1) ** 2, [0.9], method=Barrier(tol=1e-8)).x.round(6)
    array([1.])
    """

    #: The tolerance of the test that its answer gets.
    tol: float = 1e-6
    decisions: ClassVar = ("conic_program",)
    handles_constraints: ClassVar[bool] = True
    tests_its_answer: ClassVar[bool] = False

    def solve(self, run: Run, start: Point) -> Outcome:
        multipliers = run.program.multipliers
        point = inside(run, start, PUSH if multipliers is None else WARM_PUSH)
        program = run.conic_program(point, structured=True, others=Treatment.SMOOTH)
        if program is None:
            return Outcome(Status.FAILED, message="The barrier method needs second derivatives.")
        if program.homotopy is not None:
            return Continuation(run, program, program.homotopy, self.tol, start).solve()
        if program.is_piecewise_linear:
            return Outcome(Status.FAILED, message="Some kinks are in no convex position.")
        if point is start and program.is_flat_at(start):
            return Outcome(Status.STALLED, start)
        if program.is_convex and multipliers is None:
            point = inside(run, start, CONVEX_PUSH)
        newton = Newton(program, first_iterate(program, point, multipliers))
        search, progress = LineSearch(program), Progress(run, program, self.tol, point, newton.gap)
        while not (answer := progress.answer(newton, point)):
            with run.solving_qp():
                step = newton.step(
                    progress.least_gap, progress.relative_gap(newton, point), progress.is_centring
                )
            iterate = step and search.along(newton, step)
            if iterate is None or progress.is_poor(newton, search.length):
                return progress.give_up(newton, point)
            trial = run.evaluate(iterate.values.z[: run.n].clip(run.program.lbx, run.program.ubx))
            if not math.isfinite(trial.value) or has_run_away(trial, start):
                return Outcome(Status.FAILED, message="The barrier method left the model's range.")
            if progress.should_restart():
                trial = inside(run, trial, PUSH)
                iterate, search = first_iterate(program, trial, None), LineSearch(program)
            newton = Newton(program, iterate, newton.last_shift)
            point = trial
            run.end_iteration(point, program.cones.size, progress.relative_gap(newton, point))
        return answer
