"""A claim that a model is unbounded is a claim about feasible points that run away.

An iterate that is far out is only a reason to look. It must be feasible, and the objective must go
on falling along its ray, without levelling off, and with no bound or constraint ahead. If the
constraints curve away from every ray, the iterates themselves must go on and on.
"""

from __future__ import annotations

import math
from itertools import pairwise

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import lsmr

from branchinfo.base.arrays import HUGE, Array, usual_units
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger, Stop
from branchinfo.certificate.local_model import LocalModel
from branchinfo.certificate.relations import equilibrated
from branchinfo.certificate.row_units import unmet_row_units
from branchinfo.frontends.program import Program
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.result import Status

#: An iterate this many times farther out than the start gets a look. So does one whose value has
#: fallen to `PLUNGE` times the start's, as a quartic's then has.
RUNAWAY = 1e15
PLUNGE = RUNAWAY**4
#: The next look is at an iterate this many times farther out, or lower.
FARTHER = 1e3
#: The ray is followed to these multiples of the way that the iterate has come. Even -log(x) gains
#: more between each pair than between the last.
STRETCHES = (FARTHER, 1e9, 1e27)
#: The descent levels off if a stretch gains less than this share of the one before.
SUSTAINED = 0.5
#: No fixed constraint is within the first stretch at this many looks, so these must curve away.
CURVING = 3
#: A variable takes part in the ray if it has moved this share of the farthest one's way, or this
#: many times its size at the start. The others would only add their noise, magnified.
SHARE, GROWTH = 1e-6, 1e6
#: Far out, a constraint is met if a relative move of this much could meet it.
BLUR = 1e-7
#: Otherwise it gets this many Gauss-Newton steps, each of less than this relative length.
CORRECTIONS, BESIDE = 6, 0.25

_LEVELS_OFF = (
    "Stalled: x runs away while the objective levels off, so it may have no least value. "
    "Add bounds or constraints."
)


class RanAway(Stop):
    """The iterates have gone far out, and left the constraints behind.

    `row_units` are as in a `Certificate`, if a point only seemed to be feasible.
    """

    def __init__(self, row_units: Array | None = None) -> None:
        super().__init__(Status.STALLED, "The iterates ran away at infeasible points.")
        self.row_units = row_units


class Horizon:
    """Watches the iterates of one run on `program`, or on a penalty function of it."""

    def __init__(self, program: Program, start: Point, ledger: Ledger) -> None:
        self._program, self._ledger = program, ledger
        self._farthest = min(RUNAWAY * max(1.0, np.abs(start.x).max()), HUGE)
        self._lowest = -PLUNGE * max(1.0, abs(start.value))
        #: The values of the iterates whose rays left the constraints at once.
        self._along_a_curve: list[float] = []

    def check(self, centre: Point, best: Point) -> None:
        """End the run if the iterate shows the model to be unbounded, or has run away in vain."""
        program = self._program
        extent = np.abs(centre.x).max()
        if extent <= self._farthest and not centre.value < self._lowest:
            return
        x = self._feasible_near(centre.x.clip(program.lbx, program.ubx))
        if x is None:
            raise RanAway
        self._require_feasibility(best)
        if self._falls_without_bound(x):
            raise Stop(Status.UNBOUNDED)
        if extent > HUGE:
            raise Stop(Status.STALLED, _LEVELS_OFF)
        self._farthest = max(self._farthest, FARTHER * extent)
        self._lowest = min(self._lowest, FARTHER * centre.value)

    def _require_feasibility(self, best: Point) -> None:
        """The start or the best point must be feasible, as far out rounding hides a conflict."""
        program, ledger = self._program, self._ledger
        if not program.lbg.size:
            return
        met = (x.clip(program.lbx, program.ubx) for x in (program.x0, best.x))
        point = min(map(program.graph.evaluate, met), key=program.maxcv)
        if program.maxcv(point) > ledger.settings.feastol:
            raise RanAway
        model = LocalModel(program, ledger, Piecewise(ledger, program.graph, point), BLUR)
        if (row_units := unmet_row_units(model)) is not None:
            raise RanAway(row_units)

    def _falls_without_bound(self, x: Array) -> bool:
        """Whether the objective falls on and on along the ray from the start through x."""
        program = self._program
        way = x - self._program.x0
        way *= np.isinf(np.where(way > 0, program.ubx, program.lbx))
        way *= np.abs(way) >= np.minimum(SHARE * np.abs(way).max(), GROWTH * (1 + abs(program.x0)))
        values = [self._value(x)]
        for stretch in STRETCHES:
            far = x + stretch * way
            if not self._is_feasible(far):
                self._along_a_curve += values if len(values) == 1 else []
                return len(self._along_a_curve) >= CURVING and _is_sustained(self._along_a_curve)
            if not (value := self._value(far)) > -math.inf:  # After an overflow, it is too far.
                return value == -math.inf or len(values) > 1
            values.append(value)
            if not _is_sustained(values):  # That may be the ray's own error, along a narrow valley.
                blur = max(abs(self._value(moved) - value) for moved in self._blurred(far))
                return bool(way.any()) and blur > abs(value - values[-2])
        return True

    def _feasible_near(self, x: Array) -> Array | None:
        """The point, or one beside it on the curved constraints that an iterate only follows."""
        program = self._program
        units = usual_units(x)
        for _ in range(CORRECTIONS):
            if self._is_feasible(x):
                return x
            form = Piecewise(self._ledger, program.graph, program.graph.evaluate(x))
            g = form.point.constraints
            rows = form.jacobian[form.operators.row_count :]
            excesses = g - g.clip(program.lbg, program.ubg)
            slopes = (rows[:, : form.n] + rows[:, form.n :] @ form.branch.tangent) @ sparse.diags(
                units
            )
            held = np.flatnonzero((excesses != 0) | (program.lbg == program.ubg))
            slopes, divisors = equilibrated(slopes[held])
            move = lsmr(slopes, -excesses[held] / divisors, atol=BLUR, btol=BLUR)[0]
            if not np.abs(move).max() < BESIDE:
                return None
            x = (x + units * move).clip(program.lbx, program.ubx)
        return None

    def _value(self, x: Array) -> float:
        return self._ledger.measure(self._program.encoder.evaluate, x).value

    def _is_feasible(self, x: Array) -> bool:
        """Whether each violation is within `feastol`, or is lost beside its constraint's terms."""
        program, ledger = self._program, self._ledger
        if not program.lbg.size:
            return True
        point, blur = ledger.measure(program.graph.evaluate, x), np.zeros(program.lbg.size)
        for moved in self._blurred(x):
            g = ledger.measure(program.graph.evaluate, moved).constraints
            blur = np.fmax(blur, np.abs(g - point.constraints))
        units = 1.0 if program.row_units is None else program.row_units
        return bool((program.violations(point) <= ledger.settings.feastol * units + blur).all())

    def _blurred(self, x: Array) -> Array:
        """Two points that differ from x by `BLUR`."""
        return (x + BLUR * x * generic(2, x.size)).clip(self._program.lbx, self._program.ubx)


def _is_sustained(values: list[float]) -> bool:
    """Whether the last of these values has fallen, by a fair share of any earlier fall."""
    *earlier, last = (before - after for before, after in pairwise(values))
    return last > SUSTAINED * max([0.0, *earlier])
