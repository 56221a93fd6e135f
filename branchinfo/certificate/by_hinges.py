"""The case of few variables and many kinks: multipliers on the few ties prove a point, in x alone.

`linearisation.hinge_model` has the terms. Like `direct`, the test is sufficient only: where it is
not clearly passed, it says nothing, and the rest of the certificate decides. All of these must
hold:

1. The backward error of the Lagrangian's gradient is within tol.
2. The complementarity error, plus Newton's decrement on the face of the ties, is within tol F, for
   the value's scale F. Along the directions with no positive curvature, a search finds no gain.
3. The multipliers of each tie add up to at most its capacity, so that they cover every branch. Any
   concave kink, switch or apex of a norm lies far beyond the reach of Newton's step.
4. A neighbour confirms the curvature, and rounding hides no gain.

That is a proof only if the first holds with a `MARGIN`, and those directions are level. If not,
they may be a valley that winds away.
"""

from __future__ import annotations

import numpy as np

from branchinfo.base.arrays import EPSILON, Array, Mask
from branchinfo.base.ledger import Ledger
from branchinfo.certificate.backward_error import MARGIN
from branchinfo.certificate.direct import SURPRISE
from branchinfo.certificate.local_model import FLAT
from branchinfo.certificate.resolution import LEEWAY
from branchinfo.certificate.ties import CLEAR, EXACT
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.program import Program
from branchinfo.linearisation.face import UNCURVED, Scaled
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.relative_errors import may_be_only_small, value_scale, worst_ratio

#: A direction with no curvature must not gain even over this many unit moves, as a valley would.
VALLEY = 1e5
#: The relative distances at which the model itself is evaluated along such directions.
DISTANCES = (1e-3, 3e-2, 1.0)
#: Multipliers may exceed a capacity by this share of the greatest, which is their rounding.
EXCESS = 1e-10
#: Two arms move together if their slopes differ by less than this share, which is their rounding.
TOGETHER = 1e-12
#: Kinks that feed kinks are traced to this depth. Beyond it, every tie is taken to be fed.
NESTED = 3


class HingeTest:
    """`passed` is the verdict, and a proof if it `is_level`.

    `error`, `gap` and `lam_x` are as in the rest of the certificate.
    """

    def __init__(
        self, program: Program, scaled: Scaled, multipliers: Array, tol: float, ledger: Ledger
    ) -> None:
        self._program, self._scaled, self._tol, self._ledger = program, scaled, tol, ledger
        self._model = scaled.model
        self._complete(multipliers)
        self.passed = (
            self._is_balanced()
            and self._gains_nothing()
            and self._covers_all_branches()
            and self._is_regular()
        )

    def _complete(self, multipliers: Array) -> None:
        """Fit the ties' multipliers by least squares, and give the pins and the bounds theirs."""
        model, scaled, program = self._model, self._scaled, self._program
        is_low, is_high = model.x <= program.lbx, model.x >= program.ubx
        balance = model.balance(multipliers := np.maximum(multipliers, 0.0))
        is_pressed = (is_low & (balance.gradient > 0)) | (is_high & (balance.gradient < 0))
        self._face = face = scaled.face(
            balance, np.flatnonzero(multipliers), is_pressed[scaled.free]
        )
        if face.ties.size:
            multipliers[face.ties] += face.cancelling(scaled.slopes(balance.gradient))
            balance = model.balance(multipliers)
        self._unpinned = balance
        self._pinning = model.pinning(balance, (program.lbx, program.ubx))
        of_pins = np.where(scaled.steepness > 0, multipliers, self._pinning.multipliers)
        self._balance = balance if np.array_equal(of_pins, multipliers) else model.balance(of_pins)
        slopes = self._balance.gradient
        self.lam_x = np.where((is_low & (slopes > 0)) | (is_high & (slopes < 0)), -slopes, 0.0)
        self._residual = slopes + self.lam_x

    def _is_balanced(self) -> bool:
        """Condition 1."""
        scaled = self._scaled
        self._scales = np.abs(self._unpinned.gradient)
        self._scales[scaled.free] = scaled.scales
        self.error = worst_ratio(np.abs(self._residual), self._scales)
        return self.error <= self._tol and bool((self._balance.multipliers >= 0).all())

    def _gains_nothing(self) -> bool:
        """Condition 2."""
        model, scaled, face, tol = self._model, self._scaled, self._face, self._tol
        value, program = model.point.value, self._program
        longest = np.minimum(model.units, program.ubx - program.lbx)
        self._scale = value_scale(
            value, tol, model.x, longest, lambda move: float(self._scales @ move)
        )
        if may_be_only_small(value, self._scale, tol, float(self._scales @ np.abs(model.x))):
            return False
        if not face.is_finite:
            return False
        slopes, is_flat = scaled.slopes(self._residual) @ face.along, face.curvatures < UNCURVED
        lengths = slopes[~is_flat] / face.curvatures[~is_flat]
        self._newton = scaled.move(
            face.onto(model.gaps[face.ties]) - face.along[:, ~is_flat] @ lengths
        )
        flats = [scaled.move(each) for each in face.along[:, is_flat].T]
        self._flats = [move / np.abs(move / model.units).max() for move in flats]
        used = np.flatnonzero(self._balance.multipliers)
        self.gap = float(
            self._balance.multipliers[used] @ model.gaps[used] + slopes[~is_flat] @ lengths
        )
        in_valleys = VALLEY * sum(abs(self._residual @ move) for move in self._flats)
        is_clear = self.error <= MARGIN * tol and face.curvatures.min(initial=0.0) >= -UNCURVED
        self.is_level = bool(is_clear and self.gap + in_valleys <= tol * self._scale)
        return self.gap <= tol * self._scale

    def _covers_all_branches(self) -> bool:
        """Condition 3."""
        model, balance, operators = self._model, self._balance, self._model.encoder.operators
        is_near, reach = self._near_kinks()
        totals = np.bincount(model.owner, balance.multipliers, operators.count)[model.owner]
        excess = totals - balance.capacities - EXCESS * np.abs(balance.capacities).max(initial=0.0)
        if (excess[is_near] > 0).any():
            return False
        of_outputs = np.bincount(operators.owner, reach, operators.count)
        switches = operators.row(np.flatnonzero(operators.kind == Kind.SWITCH), 0)
        is_at_apex = (operators.kind == Kind.NORM) & (model.point.y < of_outputs)
        return not (
            is_at_apex.any() or (np.abs(model.point.rows[switches]) < reach[switches]).any()
        )

    def _near_kinks(self) -> tuple[Mask, Array]:
        """Return the arms that rounding or Newton's step could make active, and the rows' reach.

        Arms that tie but move together, as an empty store and its outflow do, make no kink. They
        may part if a kink feeds them. So the outputs of the kinks that were found are lifted, and
        the search is repeated.
        """
        model, operators = self._model, self._model.encoder.operators
        moves = (*(EXACT * model.units * generic(2, model.x.size)), CLEAR * self._newton)
        slopes = [np.nan_to_num(model.row_slopes(move)) for move in moves]
        is_near = np.zeros(model.gaps.size, dtype=bool)
        depth = 0
        while True:
            reach = np.abs(slopes).sum(axis=0)
            of_outputs = np.bincount(operators.owner, reach, operators.count)
            within = of_outputs[model.owner]
            is_parting = sum(np.abs(model.across(each)) for each in slopes) > TOGETHER * within
            is_tied = model.gaps <= within
            found = is_near | (is_tied & is_parting) | (self._balance.multipliers > 0)
            if depth > NESTED or np.array_equal(found, is_near):
                return found, reach
            is_near = found
            lifted = model.owner[is_near | (is_tied & (depth == NESTED))]
            lifts = (np.bincount(lifted, minlength=operators.count) > 0) * (of_outputs + EXACT)
            lifts *= generic(1, operators.count)[0]
            slopes.append(np.nan_to_num(model.row_slopes(0.0 * model.x, lifts)))
            depth += 1

    def _is_regular(self) -> bool:
        """Condition 4, and that the flat directions hide no descent of higher order."""
        model, scaled, program, tol = self._model, self._scaled, self._program, self._tol
        if EPSILON * (self._scales @ model.units) > LEEWAY * tol * self._scale:
            return False
        if model.encoder.may_hide_a_kink(
            model.x, model.x + tol * model.units * generic(1, model.x.size)[0]
        ):
            return False
        if scaled.free.size:
            secant = model.bending(scaled.balance, scaled.probe, FLAT * tol)
            if not (np.abs(secant - scaled.bends)[scaled.free] <= SURPRISE * scaled.scales).all():
                return False
        if not self._flats:
            return True
        moves = [generic(1, len(self._flats))[0] @ self._flats] if self.is_level else self._flats
        points = (
            (model.x + side * d * move).clip(program.lbx, program.ubx)
            for move in moves
            for d in DISTANCES
            for side in (1, -1)
        )
        least = model.point.value - tol * self._scale
        return not any(
            self._ledger.measure(program.encoder.evaluate, x).value < least for x in points
        )
