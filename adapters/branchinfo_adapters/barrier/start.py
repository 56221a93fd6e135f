"""A first iterate that is near the central path, cold or from the last solve's multipliers.

The barrier parameter mu is an estimate of what the objective can fall by, divided among the
inequalities. An ordinary inequality gets a positive slack s and the dual mu / s.

An epigraph variable t, an *output*, starts on its greatest arm, where a slack is zero. Its
*pressure* p is the Lagrangian's slope in t without its own arms, to which their duals must add up.
So t is raised by the d that solves

    sum_k mu / (g_k + d) = p,

where g_k is how far arm k lies below t. For |x| at 0, p = 1, d = 2 mu, and both duals are 1/2.
"""

from __future__ import annotations

import numpy as np

from branchinfo.base.arrays import Array, Mask, in_size, with_entries
from branchinfo.base.encoder import Point
from branchinfo.base.patterns import times
from branchinfo.run import Run
from branchinfo.subproblems.conic import ConicProgram, Iterate, Values

#: How far inside its bounds x starts, as a share of its size or of their distance. A convex model
#: has no basin to stay in, and a warm start is meant to be kept.
PUSH, CONVEX_PUSH, WARM_PUSH = 1e-2, 0.25, 1e-3
#: The first duality gap, as a multiple of what the objective can be expected to fall by; for a warm
#: start, of the objective. Too small a gap costs many short steps, and too large a one only few.
GAP, CONVEX_GAP, WARM_GAP = 0.2, 5.0, 1e-2
#: An output with little or no multiplier is raised by at most this many times its natural size.
HIGHEST = 10.0
#: The outputs' multipliers are passed down through this many levels of nesting, or until they
#: change by less than this share.
LEVELS, SETTLED = 3, 1e-9
#: Newton steps that centre each output on its arms.
CENTRINGS = 2
#: On a homotopy, an inequality starts with this share of its reach as slack, times the root of what
#: remains. The first levels move far, and their steps must not jam.
WIDE_PUSH = 0.3


def inside(run: Run, start: Point, push: float, floors: Array | float = 1.0) -> Point:
    """Return the point moved inside its bounds, by a share of its size or of the `floors`."""
    lower, upper, x = run.program.lbx, run.program.ubx, start.x
    margin = push * np.minimum(np.maximum(np.abs(x), floors), upper - lower)
    moved = x.clip(lower + margin, upper - margin)
    return start if np.array_equal(moved, x) else run.evaluate(moved)


def first_iterate(
    program: ConicProgram, start: Point, multipliers: Array | None, mu: float = 0.0
) -> Iterate:
    """Give every inequality the same product of slack and dual, unless its multiplier is given.

    That product is `mu`, or an estimate if that is zero.
    """
    values = program.evaluate(program.z_at(start))
    cones = program.cones
    duals = np.zeros(values.rows.size) if multipliers is None else program.duals_of(multipliers)
    slacks, units = -values.rows[: cones.size], program.units(values.z)
    if not cones.degree:
        return Iterate(values, slacks, duals)
    arms, reach = EpigraphRows(program, values), times(in_size(values.jacobian), units)
    pressure = arms.share(duals)
    if mu:
        gap = mu * cones.degree
    elif multipliers is None:
        slope = float(np.abs(program.residual(values, duals))[: program.n] @ units[: program.n])
        if program.is_convex:  # The way to a feasible point may cost more than that can gain.
            violations = np.append(-slacks[: cones.orthant], np.abs(values.rows[cones.size :]))
            reaches = np.delete(reach, slice(cones.orthant, cones.size))
            distance = (violations[reaches > 0] / reaches[reaches > 0]).max(initial=0.0)
            slope += distance * float(np.abs(values.gradient) @ units)
        gap = (CONVEX_GAP if program.is_convex else GAP) * (slope + arms.spread(duals))
    else:
        gap = WARM_GAP * abs(values.objective)
    mu = (gap or abs(values.objective) or 1.0) / cones.degree
    if (
        cones.count and program.is_convex and multipliers is None
    ):  # A few norms may hold most of it.
        mu = max(mu, float(cones.split(duals)[0] @ cones.split(slacks)[0]) / cones.count)
    others = np.flatnonzero(program.outputs[: cones.orthant] < 0)
    if others.size:
        push = WARM_PUSH if multipliers is not None else CONVEX_PUSH if program.is_convex else PUSH
        push = WIDE_PUSH * program.homotopy.remaining**0.5 if program.homotopy else push
        least = push * np.where(reach > 0, reach, 1.0)
        if program.is_convex:
            least = np.maximum(least, np.abs(values.rows))
        least[program.bounded >= 0] = 0.0
        slacks[others] = np.maximum(slacks, least[: cones.size])[others]
        # Each output in a row will rise by about the row's slack, so they must share it.
        slacks[others] /= np.maximum(arms.count_in_rows()[others], 1.0)
        duals[others] = np.maximum(duals[others], mu / slacks[others])
        pressure = arms.share(duals)
    if not arms.rows.size:
        return Iterate(values, slacks, duals)
    rise = arms.centre(np.maximum(pressure, mu / (HIGHEST * units)), mu, slacks, duals)
    return Iterate(program.evaluate(values.z + program.completed(rise)), slacks, duals)


class EpigraphRows:
    """The `rows` that bound an epigraph variable: arms and cones' heads, or those `among` some."""

    def __init__(self, program: ConicProgram, values: Values, among: Mask | bool = True) -> None:
        self._program, self._values = program, values
        self.rows = np.flatnonzero((program.outputs[: program.cones.size] >= 0) & among)
        self._output, size = program.outputs[self.rows], values.z.size
        self._counts = np.bincount(self._output, minlength=size)
        self._gaps = np.maximum(-values.rows[self.rows], 0.0)
        self._sides = np.zeros(size)
        self._sides[self._output] = program.sides[self.rows]

    def share(self, duals: Array, least: float = 0.0) -> Array:
        """Split each output's pressure, or the `least`, among its arms' `duals`, and return it."""
        program, values = self._program, self._values
        pressure = np.zeros(self._sides.size)
        duals[self.rows] = 0.0
        for _ in range(LEVELS if self.rows.size else 0):
            left = self._sides * program.residual(values, duals)
            wanted = np.maximum(pressure + left, least)
            if not (np.abs(wanted - pressure) > SETTLED * np.abs(pressure)).any():
                break
            pressure = wanted
            duals[self.rows] = pressure[self._output] / self._counts[self._output]
        return pressure

    def count_in_rows(self) -> Array:
        """By row of the program: the number of these outputs that it has."""
        jacobian = self._values.jacobian
        return times(with_entries(jacobian, np.ones(jacobian.data.size)), np.abs(self._sides))

    def spread(self, duals: Array) -> float:
        """The duality gap that the arms have with these duals."""
        return float(duals[self.rows] @ self._gaps)

    def centre(self, pressure: Array, mu: float, slacks: Array, duals: Array) -> Array:
        """Raise each output until its arms' duals, mu over their slacks, add up to its pressure.

        This sets their `slacks` and `duals`, and returns the move in z. A cone |r| <= t is centred
        where t^2 - |r|^2 = mu t / p, which is solved in closed form.
        """
        cones, output, size = self._program.cones, self._output, pressure.size
        plain = slice(self.rows.size - cones.count)
        rise, gaps = mu / pressure, self._gaps[plain]
        for _ in range(CENTRINGS):  # on the reciprocal of the sum, which is nearly linear
            shares = mu / (gaps + rise[output[plain]])
            total = np.bincount(output[plain], shares, size)
            squares = np.maximum(np.bincount(output[plain], shares**2, size), np.finfo(float).tiny)
            rise += mu * total * (total / pressure - 1) / squares
        slacks[self.rows[plain]] = raised = gaps + rise[output[plain]]
        duals[self.rows[plain]] = mu / raised
        if cones.count:
            norms, (head, tail) = output[plain.stop :], cones.split(slacks)
            half = rise[norms] / 2
            centred = half + np.sqrt(half**2 + cones.sums(tail**2))
            rise[norms] = centred - head
            head[:] = centred
            dual_head, dual_tail = cones.split(duals)
            dual_head[:] = pressure[norms]
            dual_tail[:] = -tail * (dual_head / head)[cones.owner]
        return rise * self._sides
