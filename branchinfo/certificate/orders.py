"""Look past the ties of sorted entries, where the tests see only their present order.

Each tie is broken at random, and the branch of that order is searched, as in Pang, Razaviyayn and
Alvarado, "Computing B-stationary points of nonsmooth DC programs" (2017).
"""

import math
from typing import cast

from branchinfo.base.encoder import Point
from branchinfo.certificate.descent import Merit
from branchinfo.certificate.first_order import BranchTest
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.encoding.operators import Kind
from branchinfo.linearisation.generic import generic

#: The number of moves that are tried. Of six tied entries, they then miss one in 1% of cases.
TRIES = 24
#: The relative move that breaks a tie: far above a solver's own error, and yet local.
NUDGE = 1e-5


def lower_in_other_orders(multipliers: Multipliers, merit: Merit) -> Point | None:
    """Return a lower point that another order of tied entries leads to, if one is found."""
    model = multipliers.model
    tried = set[bytes]()
    is_switch = model.form.operators.kind == Kind.SWITCH
    for move in NUDGE * model.units * generic(TRIES, model.n):
        point = cast(GraphPoint, model.evaluate(model.x + move))
        if not (
            math.isfinite(point.value) and model.program.graph.has_tied_orders(model.x, point.x)
        ):
            return None
        if (order := point.arms[is_switch].tobytes()) in tried:
            continue
        tried.add(order)
        if not (other := model.at(point, model.walls[:0])).form.is_finite:
            continue
        test = BranchTest(other)
        lower = test.lower_point(Merit(test.multipliers))
        if lower is None:
            continue
        # The same step from x itself is free of the nudge's violation of the constraints.
        lower = merit.lowest([lower, model.evaluate(model.x + lower.x - point.x)], merit.margin)
        if lower is not None:
            return lower
    return None
