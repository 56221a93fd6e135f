"""One call of a solver, from reading the model to delivering the result, within its limits."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial
from operator import methodcaller
from typing import TextIO

import numpy as np

from branchinfo.answers.causes import explain
from branchinfo.base.ledger import Ledger, Stop
from branchinfo.base.limits import enforced
from branchinfo.frontends.program import Program
from branchinfo.frontends.unread import Start, Unread
from branchinfo.reductions import Reduction
from branchinfo.result import Result, Status
from branchinfo.solving.gate import audit, set_status
from branchinfo.solving.pipeline import solve
from branchinfo.solving.stage import Stage
from branchinfo.solving.starts.search import search

#: A program, or a function that reads it.
Source = Program | Callable[[], Program]

_UNREAD = " The model was still being read, so x is the start."


def read_and_solve(
    source: Source,
    stages: Sequence[Stage],
    reductions: Sequence[type[Reduction]],
    ledger: Ledger,
    log: TextIO,
) -> Result:
    """Read a model and solve it, and again at a lower level if the answer shows a misreading."""
    program: Program | None = None
    result: Result | None = None
    try:
        with enforced(ledger):
            reading: Program | None = source if isinstance(source, Program) else source()
            while reading is not None:
                program = reading
                if ledger.settings.starts is None:
                    result = solve_program(stages, reductions, program, ledger)
                else:
                    result = search(
                        partial(solve_program, stages, reductions), program, ledger, log
                    )
                is_over = result.status in (Status.INTERRUPTED, Status.TIME_LIMIT)
                reading = None if is_over or not program.reread else program.reread(result.x)
    except Stop as stop:
        if result is None:
            return _at_the_start(stop, program, ledger)
        set_status(result, stop.status, stop.message)  # Its check was cut short.
    assert program is not None and result is not None
    minima = result.get("minima", [])
    for each in (*minima[::-1], result):  # The last answer that is delivered stays in the model.
        _complete(each, program, ledger)
    minima[:] = [each for each in minima if each.success]
    return result


def solve_program(
    stages: Sequence[Stage], reductions: Sequence[type[Reduction]], program: Program, ledger: Ledger
) -> Result:
    """Solve from one start, and report on the way in the user's own terms."""
    ledger.maximise = program.maximise
    if program.reread:  # A result keeps its program, which must not keep the user's model.
        program = replace(program, reread=None, redescribe=None, deliver=None)
    with ledger.showing(methodcaller("reshape", program.x_shape)):
        return solve(stages, reductions, program, ledger)


def _complete(result: Result, program: Program, ledger: Ledger) -> None:
    """Check a result against the user's functions, explain it, and hand it to the front end."""
    result.encoding = program.encoding
    audit(result, program)
    explain(result, program, ledger)
    if program.deliver:
        program.deliver(result)
    for each in (result, *result.stages):
        each.update(
            {key: each[key].reshape(program.x_shape) for key in ("x", "lam_x") if key in each}
        )


def _at_the_start(stop: Stop, program: Program | None, ledger: Ledger) -> Result:
    """Return the result of a limit that came before any stage, or before there was a `program`."""
    if program is not None:
        point = program.encoder.evaluate(program.x0.clip(program.lbx, program.ubx))
        value, maxcv = -point.value if program.maximise else point.value, program.maxcv(point)
        start = Start(point.x, value, maxcv, program.encoding, program.deliver)
    else:
        start = stop.start if isinstance(stop, Unread) else Start(np.zeros(0))
    result = Result(x=start.x, fun=start.value, maxcv=start.maxcv, stationarity=math.nan)
    result.update(ledger.counts(), encoding=start.encoding, history=ledger.history, stages=[])
    set_status(result, stop.status, stop.message)
    result.message += _UNREAD if program is None else ""
    result.update({"violations": []} | ({} if ledger.settings.starts is None else {"minima": []}))
    if program is not None:
        explain(result, program, ledger)
    if start.deliver:
        start.deliver(result)
    return result
