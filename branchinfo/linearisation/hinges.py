"""An `if_else` whose arms meet where its condition switches is a maximum or a minimum of them.

Such a one is a *hinge*. For where(s > 0, a, b), the test is that a - b = m s for some number m, in
slope and in value. It is then max(a, b) if m > 0, and min(a, b) if m < 0. So
where(x > 1, 2 x - 2, 0) has m = 2, while where(x > 1, 2 x, 0) has a jump.

m is fitted by least squares to the slopes along a few random directions. `skew` is the misfit in
those slopes, and `jump` is |a - b - m s|.
"""

import numpy as np

from branchinfo.base.arrays import Array, Mask
from branchinfo.encoding.compiled import CompiledGraph
from branchinfo.encoding.graph_encoder import GraphPoint

#: The slopes are compared along this many directions.
PROBES = 3
#: The relative rounding error of an arm's value.
ARM_ERROR = 1e-13
#: On the switch, curvature tilts the slopes of a true hinge by far less than this.
EXACT = 1e-4
#: If a - b = s**k, then `jump` is 1 - 1/k of |m s|. This admits k up to 5, and more is a jump.
MISS = 0.8
#: Arms whose slopes agree to this share join smoothly.
SMOOTH = 1e-7
#: Away from the switch, the relative `skew` and `jump` up to which a hinge still guides a step.
ROUGH_SLOPE, ROUGH_VALUE = 0.5, 0.4


class Hinges:
    """Tells which of `selects`, each with one of `switches` as its condition, are hinges.

    The arguments are by row: the `slopes` along `PROBES` directions, the `reach`, and whether the
    row is `defined` at the point.
    """

    def __init__(
        self, compiled: CompiledGraph, point: GraphPoint, slopes: Array, reach: Array, defined: Mask
    ) -> None:
        self.selects, self.switches = selects, switches = compiled.rules
        row = compiled.operators.row
        otherwise, then, switch = row(selects, 0), row(selects, 1), row(switches, 0)
        values = point.rows
        apart, across = slopes[then] - slopes[otherwise], slopes[switch]
        with np.errstate(all="ignore"):
            multiple = (apart * across).sum(1) / (across**2).sum(1)
            skew = np.abs(apart - multiple[:, None] * across).sum(1)
            expected = multiple * values[switch]
            jump = np.abs(values[then] - values[otherwise] - expected)
            jump -= ARM_ERROR * (reach[then] + reach[otherwise] + np.abs(values[then]))
        usable = defined[then] & defined[otherwise] & (point.arms[switches] < 2)
        steepness = (np.abs(slopes[then]) + np.abs(slopes[otherwise])).sum(1)
        #: The arms meet to first order, as a test of stationarity needs.
        self.exact = usable & (skew <= EXACT * steepness) & (jump <= MISS * np.abs(expected))
        #: The maximum or minimum is a fair model, even far from the switch.
        self.rough = usable & (skew < ROUGH_SLOPE * np.abs(apart).sum(1))
        self.rough &= jump <= ROUGH_VALUE * np.abs(expected)
        holds_above = point.arms[selects] == point.arms[switches]
        #: +1 for a maximum, -1 for a minimum, and 0 if the arms have one slope.
        self.sides = np.sign(np.nan_to_num(multiple)) * np.where(holds_above, 1, -1)
        self.sides *= np.abs(apart).sum(1) > SMOOTH * steepness
