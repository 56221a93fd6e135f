"""Carry out one run, in a worker, and record it by the study's own measurements."""

import functools
import math
import platform
import random
import timeit
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import replace
from importlib import metadata
from typing import Any

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger, OutOfEvaluations
from branchinfo.frontends.description import Description
from branchinfo.frontends.program import Program
from branchinfo.hookspecs import hookimpl
from branchinfo.result import Iteration, Result
from branchinfo.run import Run
from branchinfo.solving.foreign import ForeignSolver
from branchinfo.solving.methods import minimize
from branchinfo.solving.solver import Solver
from branchinfo.study.meter import Meter, evenly
from branchinfo.study.record import Record, Series

_PACKAGES = ("branchinfo", "casadi", "numpy", "scipy", "piqp", "daqp", "clarabel", "cyipopt")
_HISTORY_ROWS = 400
#: A call is timed this often and the least is taken, since the first compiles it.
_TIMINGS = 5
_UNSEEN = " The solver never called fun, so its work is not counted. Use branchinfo.encode(fun)."


class _Auditor:
    """A plugin that keeps the solve's ledger: the history misses QPs after the last iteration."""

    ledger: Ledger

    @hookimpl
    def finish(self, run: Run) -> None:
        self.ledger = run.ledger


def measure(
    model: Description | Callable[[], Description],
    x0: Array,
    method: tuple[Solver, dict[str, Any]],
    blank: Record,
) -> Record:
    """Fill in `blank`. A solver that raises gets a failed record with its best point so far."""
    solver, options = method
    solver = solver.with_plugins([auditor := _Auditor()])
    description = model() if callable(model) else model
    program = replace(Program.of(replace(description, x0=x0, deliver=None)), readings=())
    _warm_up()
    random.seed(blank.seed)
    np.random.seed(blank.seed)  # noqa: NPY002 (for solvers that draw from the global generator)
    # The meter keeps the budget, as it alone knows whose work a call is.
    options = {**options, "seed": blank.seed}
    budget = options.pop("maxeval", None)
    meter = Meter(program, math.inf if budget is None else budget)
    metered = replace(program, encoder=meter.encoder, calls_encoder=False)
    if isinstance(solver.host, ForeignSolver) and not options.get("finish", solver.finish):
        solver = _charged_alone(solver, solver.host, meter)
    point: Point | None
    try:
        result = solver.solve(metered, options)
        clocks = meter.clocks
        point, claims = program.encoder.evaluate(result.x), _claims(result, auditor.ledger)
        meter.end_at(point, clocks)
    except OutOfEvaluations as stop:  # Between two stages.
        clocks, point = meter.clocks, meter.best
        claims = {"status": stop.status.name.lower(), "message": stop.message}
    except BaseException as error:
        clocks, point = meter.clocks, meter.best
        claims = {"message": f"{type(error).__name__}: {error}"}
    if point is not None:
        claims["fun"] = _finite(-point.value if program.maximise else point.value)
        claims["maxcv"] = _finite(program.maxcv(point))
        has_stayed = np.array_equal(point.x, np.clip(x0, program.lbx, program.ubx))
        claims["is_idle"] = has_stayed and not claims.get("success")
        if not (has_stayed or meter.counts["nfev"]):
            claims["message"] += _UNSEEN
        if meter.counts["njac"] or meter.counts["nhess"]:
            claims["jacobian_weight"] = _jacobian_weight(program, point.x)
    return replace(
        blank,
        **claims,
        **meter.counts,  # type: ignore[arg-type]
        seconds=round(clocks[0], 6),
        cpu_seconds=round(clocks[1], 6),
        evaluation_seconds=round(meter.evaluation_seconds, 6),
        progress=meter.progress(blank.optimum),
        versions=versions(),
    )


def _jacobian_weight(program: Program, x: Array) -> float:
    """Return the time of a Jacobian of all arms over that of a gradient, which is at least 1."""
    graph = program.graph
    with np.errstate(all="ignore"):
        point = graph.evaluate(x)
        jacobian, gradient = (
            min(timeit.repeat(functools.partial(each, point), number=1, repeat=_TIMINGS))
            for each in (graph.linearise, graph.gradient)
        )
    return round(max(jacobian / gradient, 1.0), 2)


def _charged_alone(solver: Solver, host: ForeignSolver, meter: Meter) -> Solver:
    """Somebody's solver, charged for its own calls and not for our test of its answer."""

    (stage,) = solver.stages
    meter.pause()
    return replace(solver, stages=(replace(stage, host=replace(host, charged=meter.running)),))


def branch_history(history: Sequence[Iteration]) -> Series:
    """The branch counts of a solver's history, thinned."""
    kept = evenly(len(history), _HISTORY_ROWS)
    return {
        "iteration": [i + 1 for i in kept],
        "bundle_size": [int(history[i].bundle_size) for i in kept],
        "branches_seen": [int(history[i].branches_seen) for i in kept],
    }


@functools.cache
def versions() -> dict[str, str]:
    """The platform, and the versions of Python and of the packages that do the work."""
    found = {"platform": f"{platform.system()} {platform.machine()}"}
    found["python"] = platform.python_version()
    for package in _PACKAGES:
        with suppress(metadata.PackageNotFoundError):
            found[package] = metadata.version(package)
    return found


@functools.cache
def _warm_up() -> None:
    """Load what a first solve loads, so that a worker's first run is not charged for it."""
    for method in ("auto", "gs+branch", "qn+branch"):
        minimize(lambda x: np.abs(x).sum(), [1.0, 2.0], method=method, options={"maxiter": 2})


def _claims(result: Result, ledger: Ledger) -> dict[str, Any]:
    """What only the solver can know."""
    return {
        "status": result.status.name.lower(),
        "success": bool(result.success),
        "message": str(result.message),
        "nit": int(result.nit),
        "nqp": int(result.nqp),
        "qp_seconds": round(ledger.qp_seconds, 6),
        "history": branch_history(result.history),
    }


def _finite(value: float) -> float | None:
    return float(value) + 0.0 if math.isfinite(value) else None  # The sum turns -0.0 into 0.0.
