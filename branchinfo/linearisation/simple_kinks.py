"""Put an answer exactly on its bounds and on its *simple* kinks: those that are in one variable.

No Jacobian is built. Two probes move each x_k by d_k and by c_k d_k, with a c_k of its own. A gap
that is linear in x_k alone then changes in the ratio c_k, which tells k.
"""

from typing import cast

import numpy as np

from branchinfo.base.arrays import Array, Indices, usual_units
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger
from branchinfo.encoding.graph_encoder import GraphPoint, shows_operators
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.program import Program
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.piecewise import TIED

#: The relative distances within which a variable is moved. The second is tried if the first harms.
RADII = (TIED, TIED**1.5)
#: The relative length of the probes, and the share to which their ratios are exact.
PROBE, EXACT = 1e-3, 1e-9
#: The move may raise the value by this share, and violate a constraint by this share of `feastol`.
RISE, VIOLATION = 1e-8, 1e-2


def snapped(program: Program, point: Point, ledger: Ledger) -> Point | None:
    """Return the point moved onto the bounds and simple kinks beside it, if that is as good."""
    if program.oracles or not program.is_graph:
        return None
    x = point.x
    units = usual_units(x)
    targets = np.where(x - program.lbx < program.ubx - x, program.lbx, program.ubx)
    if shows_operators(program.encoder) and program.graph.operators.count:
        variables, kinks = _kinks_near(program, cast("GraphPoint", point), units, ledger)
        is_nearer = np.abs(kinks - x[variables]) < np.abs(targets - x)[variables] / 2
        targets[variables[is_nearer]] = kinks[is_nearer]
    distances, moved = np.abs(targets - x) / units, -1
    for radius in RADII:
        is_near = (distances > 0) & (distances <= radius)
        if (count := int(is_near.sum())) in (0, moved):
            break
        moved, other = (
            count,
            ledger.measure(program.encoder.evaluate, np.where(is_near, targets, x)),
        )
        allowed = max(program.maxcv(point), VIOLATION * ledger.settings.feastol)
        is_as_low = other.value <= point.value + RISE * abs(point.value)
        if is_as_low and program.is_feasible(other, allowed):
            return other
    return None


def _kinks_near(
    program: Program, point: GraphPoint, units: Array, ledger: Ledger
) -> tuple[Indices, Array]:
    """Return the variables that are beside a simple kink, and where that is."""
    operators, x, n = program.graph.operators, point.x, point.x.size
    is_norm = (operators.kind == Kind.NORM)[operators.owner]
    rows = np.flatnonzero(operators.is_extreme | is_norm)
    owner, is_norm = operators.owner[rows], is_norm[rows]
    active = operators.row(owner, point.arms[owner].astype(np.intp))

    def gaps_at(other: Point) -> Array:
        values = cast("GraphPoint", other).rows
        return values[rows] - np.where(is_norm, 0.0, values[active])

    above, below = program.ubx - x, x - program.lbx
    lengths = np.minimum(PROBE * units, np.maximum(above, below) / 2) * np.abs(generic(1, n)[0])
    move, factors = np.where(above >= below, lengths, -lengths), 1 + np.arange(1, n + 1) / n
    gaps = gaps_at(point)
    first = gaps_at(ledger.measure(program.encoder.evaluate, x + move)) - gaps
    sizes = np.where(is_norm, point.y[owner], np.abs(gaps))
    near = np.flatnonzero((sizes > 0) & (sizes * PROBE <= 2 * RADII[0] * np.abs(first)))
    if not near.size:
        return near, x[near]
    second = gaps_at(ledger.measure(program.encoder.evaluate, x + factors * move)) - gaps
    ratios = np.nan_to_num(second[near] / first[near])
    variables = np.rint((ratios - 1) * n - 1).clip(0, n - 1).astype(np.intp)
    is_simple = np.abs(ratios - factors[variables]) <= EXACT
    near, variables = near[is_simple], variables[is_simple]
    kinks = x[variables] - gaps[near] / first[near] * move[variables]
    kinks[np.abs(kinks) <= EXACT * np.abs(x[variables])] = 0.0
    return variables, kinks.clip(program.lbx[variables], program.ubx[variables])
