"""Give a sum of the k greatest entries a variable of its own, where it is in a convex position.

    the sum of the k greatest v_i  =  min over t of  k t + sum_i max(v_i - t, 0),

as in Rockafellar and Uryasev, "Optimization of conditional value-at-risk" (2000). Where the model
rises with that sum, the *level* t can be minimised along with x. The kinks are then plain maxima,
which the certificate sees. Every corner of an `Order` stands for such a sum.
"""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import casadi as ca
import numpy as np

from branchinfo.base.arrays import usual_units
from branchinfo.encoding.orders import Order
from branchinfo.frontends.program import Program
from branchinfo.linearisation.convex_positions import DISTANCES
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.monotonicity import monotonicity
from branchinfo.reductions.reduction import Answer, Reduction

#: A sum that has no effect near the start is raised and lowered by this much, to find its sign.
FAR = 1e6
#: Slopes below this share of the greatest are rounding.
NO_SLOPE = 1e-12


class Levels(Reduction):
    """Appends to x a level for each corner whose sum the model rises with near the start."""

    is_tentative = True

    def accepts(self) -> bool:
        original = self.original
        return original.graph.has_sorts and original.encoder is original.graph and any(self._free)

    def apply(self) -> Program:
        """Return the program with levels, each between the two entries beside its corner."""
        original = self.original
        count = sum(map(len, self._free))
        lifted = original.graph.compiled.lifted
        levels = ca.MX.sym("level", count)
        outputs, each = [block.output for block in lifted.blocks], iter(ca.vertsplit(levels))
        for (order, column, block), corners in zip(lifted.lifter.orders, self._free, strict=True):
            outputs[block] = _sums(order, column, {corner: next(each) for corner in corners})
        f, g = lifted.closed([lifted.f, lifted.g], outputs)
        graph = original.graph.of(ca.vertcat(lifted.x, levels), lifted.p, f, g)
        columns = original.graph.sorted_columns(original.x0.clip(original.lbx, original.ubx))
        starts = [
            np.sort(entries)[corner - 1 : corner + 1].mean()
            for entries, corners in zip(columns, self._free, strict=True)
            for corner in corners
        ]
        unlimited = np.full(count, np.inf)
        return replace(
            original,
            encoder=graph,
            graph=graph,
            x0=np.append(original.x0, np.nan_to_num(starts)),
            lbx=np.append(original.lbx, -unlimited),
            ubx=np.append(original.ubx, unlimited),
            multipliers=None,
        )

    def invert(self, answer: Answer) -> Answer:
        n = self.original.x0.size
        multipliers = dict(answer.multipliers)
        if "lam_x" in multipliers:
            multipliers["lam_x"] = multipliers["lam_x"][:n]
        return Answer(answer.x[:n], multipliers)

    @cached_property
    def _free(self) -> list[list[int]]:
        """By order: the corners that the model seems to rise with, and that get a level."""
        orders = self.original.graph.compiled.lifted.lifter.orders
        is_convex = iter(_convex_corners(self.original))
        return [[corner for corner in each.order.corners if next(is_convex)] for each in orders]


def _sums(order: Order, column: ca.MX, levels: dict[int, ca.MX]) -> ca.MX:
    """An order's sums, each too great or too small by as much as its corners' levels are off."""
    if len(levels) < len(order.corners):
        sums, above = replace(order, shown=frozenset(levels)).of(column)
        # Entries beyond an outermost corner with no level are in no sum, and may move freely.
        first, last = order.corners[0], order.corners[-1]
        above_none = 1 if first in levels or order.blocks[0][0] == 0 else above[:, 0]
        above_all = 0 if last in levels or order.blocks[-1][1] == order.size else above[:, -1]
        excess = {}
        is_out = 1 - above_none + above_all
        for k, corner in enumerate(order.corners):
            if corner in levels:
                side = 2 * above[:, k] - above_none - above_all
                excess[corner] = ca.sum1(ca.fmax(side * (levels[corner] - column) - is_out, 0))
        return sums + ca.vertcat(*(excess.get(a, 0) - excess.get(b, 0) for a, b in order.blocks))

    def beyond(corner: int, side: int) -> ca.MX:
        """The sum of the entries above a corner, or for a negative side of those below it."""
        if corner not in levels:
            return ca.MX(0)
        count, level = order.size - corner if side > 0 else corner, levels[corner]
        return count * level + side * ca.sum1(ca.fmax(side * (column - level), 0))

    return ca.vertcat(
        *(beyond(a, 1) - beyond(b, 1) if a else beyond(b, -1) for a, b in order.blocks)
    )


def _convex_corners(program: Program) -> np.ndarray:
    """Return, by corner, whether the sum of the entries above it is in a convex position."""
    lifted = program.graph.compiled.lifted
    orders = lifted.lifter.orders
    outputs = [block.output for block in lifted.blocks]
    rises = [ca.MX.sym("rise", len(each.order.corners)) for each in orders]
    shift = ca.MX.sym("shift")
    for (order, _, block), rise in zip(orders, rises, strict=True):
        ends = np.array(order.blocks)[:, :, None] == order.corners
        outputs[block] = outputs[block] + ca.DM(1.0 * ends[:, 0] - ends[:, 1]) @ rise + shift
    results, rise = ca.vertcat(*lifted.closed([lifted.f, lifted.g], outputs)), ca.vertcat(*rises)
    slopes = ca.jacobian(results, rise, {"allow_reverse": False})
    function = ca.Function("slopes", [lifted.x, lifted.p, rise, shift], [results, slopes])
    move = generic(1, program.x0.size)[0] * usual_units(program.x0)

    limited = np.isfinite(program.ubg), np.isfinite(program.lbg)

    def sampled(distance: float, by: float) -> np.ndarray:
        x = (program.x0 + distance * move).clip(program.lbx, program.ubx)
        values, found = (part.full() for part in function(x, program.graph.p, 0, by))
        found = np.where(np.isfinite(values), found, 0.0)
        found = np.where(np.abs(found) > NO_SLOPE * np.abs(np.nan_to_num(found)).max(), found, 0.0)
        row, corner = np.nonzero(found[1:])
        entries = row, corner, found[1 + row, corner]
        return np.array(monotonicity(found[:1], entries, row[:0], limited=limited))

    found = np.any([sampled(distance, 0.0) for distance in DISTANCES], axis=0)
    if not (is_used := found.any(axis=0)).all():
        found = np.where(is_used, found, sampled(0.0, FAR) | sampled(0.0, -FAR))
    increasing, decreasing = found
    return increasing & ~decreasing
