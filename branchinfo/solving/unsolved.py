"""The result of a solve that reached a limit before any stage had begun."""

import math

import numpy as np

from branchinfo.base.ledger import Ledger, Stop
from branchinfo.frontends.program import Program
from branchinfo.frontends.unread import Start, Unread
from branchinfo.result import Result
from branchinfo.solving.stage import set_status

_UNREAD = " The model was still being read, so x is the start."


def result_at_start(stop: Stop, program: Program | None, ledger: Ledger) -> tuple[Result, Start]:
    """The result, and the start that it reports. `program` is None if the model is not read yet."""
    if program is not None:
        point = program.encoder.evaluate(program.x0.clip(program.lbx, program.ubx))
        value, maxcv = ledger.objective(point), program.maxcv(point)
        start = Start(point.x, value, maxcv, program.encoding, program.deliver)
    else:
        start = stop.start if isinstance(stop, Unread) else Start(np.zeros(0))
    result = Result(x=start.x, fun=start.value, maxcv=start.maxcv, stationarity=math.nan)
    result.update(ledger.counts(), history=ledger.history, stages=[])
    set_status(result, stop.status, stop.message)
    result.message += _UNREAD if program is None else ""
    return result, start
