"""Feasibility where rounding alone exceeds `feastol`, as in squared pressures in pascals.

A constraint whose terms are 1e14 is computed to about 0.01. It then counts as met if its violation
is within a few roundings of those terms, sum_k |dg/dz_k| |z_k|, and of its own value.
"""

from typing import cast

import numpy as np
from scipy import sparse

from branchinfo.base.arrays import EPSILON, Array, in_size, usual_units
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger
from branchinfo.base.patterns import times
from branchinfo.frontends.program import Program
from branchinfo.linearisation.piecewise import Piecewise

#: A violation of this many times `EPSILON` times the terms is rounding. A host aims a quarter of
#: the way to that.
ROUNDINGS, AIM = 16.0, 0.25
#: No variable counts as more than this many times its size at the start. Far enough out, rounding
#: would hide any contradiction among the constraints.
GROWTH = 1e6


def is_feasible(program: Program, point: Point, ledger: Ledger) -> bool:
    """Tell whether a point within the bounds meets each constraint to `feastol` or to rounding."""
    feastol = ledger.settings.feastol
    if program.is_feasible(point, feastol):
        return True
    if not np.isfinite([point.value, program.maxcv(point)]).all() or program.oracles:
        return False
    form = Piecewise(ledger, program.graph, program.graph.evaluate(point.x), simplify=False)
    errors = rounding_errors(program, form.jacobian, form.z)[form.operators.row_count :]
    return is_within(program, form.point, feastol, errors)


def rounding_errors(program: Program, jacobian: sparse.csr_matrix, z: Array) -> Array:
    """Return the error in each row of a function of z, which begins with the program's x."""
    sizes, n = np.abs(z), program.x0.size
    growth = (sizes[:n] / usual_units(program.x0)).max()
    return ROUNDINGS * EPSILON * times(in_size(jacobian), sizes) / max(growth / GROWTH, 1.0)


def is_within(program: Program, point: Point, feastol: float, errors: Array) -> bool:
    """Tell whether each violation is within `feastol`, or within its row's rounding `errors`."""
    units = 1.0 if program.row_units is None else program.row_units
    errors = errors + ROUNDINGS * EPSILON * np.abs(cast("Array", point.constraints))
    return bool((program.violations(point) <= np.maximum(feastol * units, errors)).all())
