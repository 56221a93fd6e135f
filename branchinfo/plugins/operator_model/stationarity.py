"""How far a point is from stationary, as a backward error.

A subproblem's multipliers combine the arms' gradients into a subgradient of the Lagrangian. The
measure is the greater of two ratios:

- each entry of that subgradient, over the size of the terms that cancelled in it plus its change
  over a unit relative move in x;
- the multiplier-weighted gap of the arms, bounds and constraints used, over the change that a unit
  relative move would make in them.

Neither involves the proximal weight, the start or the scale of the objective.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from branchinfo.arrays import Array
from branchinfo.plugins.operator_model.centre import Centre
from branchinfo.plugins.operator_model.piecewise import Piecewise
from branchinfo.plugins.operator_model.subproblem import Step

if TYPE_CHECKING:
    from branchinfo.run import Run

#: The relative distance at which the gradient's change is sampled.
PROBE = 1e-3


def neighbours(centre: Centre) -> list[Piecewise]:
    """The linearisations a short way off to either side, within the bounds and the domain."""
    form, rng, found = centre.form, centre.run.rng, []
    offset = form.units[: form.n] * rng.choice([-1, 1], form.n) * rng.uniform(0.5, 1, form.n)
    for side in (offset, -offset):
        for distance in (PROBE, PROBE**2, PROBE**3):
            if other := centre.linearised(centre.evaluate(form.x + distance * side)):
                found.append(other)
                break
    return found


def stationarity(run: Run, step: Step, others: Sequence[Piecewise] = ()) -> float:
    """The measure at the point that `step` leaves. Without `others` it is an overestimate."""
    if not step.accurate:
        return 1.0
    form, n = step.routed.form, run.n
    feasible = step.routed.violation.max(initial=0.0) <= run.ledger.settings.feastol
    if feasible and not form.gradient.any():
        return 0.0
    units, sizes = form.units[:n], _sizes(step)
    transpose, magnitudes = form.transposes
    residual = np.abs((form.gradient + transpose @ step.weights)[:n] + step.bounds)
    weighted = (magnitudes @ sizes)[:n] + np.abs(step.bounds)
    cancelled = (np.abs(form.gradient[:n]) + weighted) * units
    bending = _bending(form, step.weights, others) * units
    if feasible and others and run.program.lbg.size:
        # Where a constraint's gradient vanishes, huge multipliers can cancel any slope at all.
        own = (np.abs(form.gradient) * form.units).max()
        own += (_bending(form, form.branch_weights(), others) * units).max()
        if bending.max() > 1e6 * own:
            return 1.0
        bending = np.minimum(bending, 1e3 * own)
    # The multipliers carry the solver's noise, which can excuse only the terms that they weigh.
    noise = np.minimum(1e-3 * cancelled.max() + 1e-6 * bending.max(), 1e9 * weighted * units)
    scale = cancelled + bending + noise
    ratios = np.divide(residual * units, scale, out=np.zeros(n), where=scale > 0)
    total = cancelled.sum() + bending.sum()
    return float(max(ratios.max(), _gap(run, step) / total if total else 0.0))


def _sizes(step: Step) -> Array:
    """The rows' multipliers in size, with each operator's total spread over its tied arms."""
    routed = step.routed
    form = routed.form
    sizes = np.abs(step.weights)
    arms = routed.source[(routed.target < 2 * form.m) & (routed.source < sizes.size)]
    owner = form.operators.owner
    tied = np.zeros(owner.size, dtype=bool)
    tied[arms] = form.ties()[arms]
    totals = np.bincount(owner, sizes[: owner.size], form.m)
    shares = totals / np.maximum(np.bincount(owner, tied, form.m), 1)
    sizes[: owner.size] = np.maximum(sizes[: owner.size], shares[owner] * tied)
    if routed.cones.size:
        owner = form.operators.owner[form.norm_rows]
        lengths = np.sqrt(np.bincount(owner, sizes[form.norm_rows] ** 2, form.m))
        sizes[form.norm_rows] = np.where(
            np.isin(owner, routed.cones), lengths[owner], sizes[form.norm_rows]
        )
    return sizes


def _bending(form: Piecewise, weights: Array, others: Sequence[Piecewise]) -> Array:
    """The change in the Lagrangian's gradient per unit relative move, by secants."""
    bending = np.zeros(form.n)
    weights = form.with_link_weights(weights) if others else weights
    for other in others:
        distance = np.abs((other.x - form.x) / form.units[: form.n]).max()
        if distance > PROBE**3 / 10:
            change = other.lagrangian_gradient(weights) - form.lagrangian_gradient(weights)
            slope = np.abs(other.pull_back(change))
            bending = np.fmax(bending, slope / max(distance, PROBE / 2))
    return bending


def _gap(run: Run, step: Step) -> float:
    """The complementarity error: what the multipliers assume to be tied, and is not."""
    routed, program = step.routed, run.program
    form = routed.form
    gap = step.multipliers @ routed.gap
    held = np.flatnonzero(step.bounds)
    sides = np.where(step.bounds > 0, program.ubx, program.lbx)
    gap += step.bounds[held] @ (sides - form.x)[held]
    return float(abs(gap) + abs(step.cone_gap))
