"""What can be said of a model's start if a limit is reached while the model is read."""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array, as_vector
from branchinfo.base.ledger import Stop
from branchinfo.base.limits import enforced
from branchinfo.encoding.buffers import Buffered
from branchinfo.frontends.description import Description
from branchinfo.frontends.program import limits_of
from branchinfo.result import Result


class Start(NamedTuple):
    """The start within its bounds. A value or a violation that is not known yet is NaN."""

    x: Array
    value: float = math.nan
    maxcv: float = math.nan
    encoding: str = "unread"
    deliver: Callable[[Result], None] | None = None


class Unread(Stop):
    """A limit was reached while the model was read."""

    def __init__(self, stop: Stop, start: Start) -> None:
        super().__init__(stop.status, stop.message)
        self.start = start


@contextmanager
def reporting(start: Callable[[], Start]) -> Iterator[None]:
    """If a limit ends this part of the reading, raise `Unread` with this start."""
    try:
        yield
    except Stop as stop:
        with enforced(None):
            raise Unread(stop, start()) from None


def start_of(description: Description, is_complete: bool = True) -> Start:
    """The start of a description, which lacks some constraints unless it `is_complete`."""
    n, graph = description.n, description.graph
    x = np.zeros(n) if description.x0 is None else as_vector(description.x0, "x0", n)
    start = Start(x.clip(*limits_of(description.lbx, description.ubx, "x", n)))
    start = start._replace(encoding=description.encoding, deliver=description.deliver)
    if not isinstance(graph, ca.Function):
        return start
    p = as_vector(
        [] if description.p is None else description.p, "p", graph.nnz_in(1), finite=False
    )
    value, *g = Buffered(graph)(start.x, p)
    if description.encoder is not None and not description.readings:
        value = description.encoder.evaluate(start.x).value
    lower, upper = limits_of(description.lbg, description.ubg, "g", len(g))
    maxcv = float(np.maximum(lower - g, g - upper).max(initial=0.0)) if is_complete else math.nan
    return start._replace(value=float(-value if description.maximise else value), maxcv=maxcv)
