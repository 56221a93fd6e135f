"""The maxima and minima whose output an equation fixes, as in `min(gap, force) == 0`.

Such an operator only asks which arm is at that value. Its arms are never compared elsewhere, so
they may be in different units, as a gap in metres and a force in newtons are.
"""

from __future__ import annotations

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.program import Program
from branchinfo.linearisation.piecewise import Piecewise


def fixed_outputs(form: Piecewise, program: Program) -> Array:
    """Return by operator the value at which an equation in its output alone fixes it, or NaN."""
    values = np.full(form.m, np.nan)
    if not (form.m and program.lbg.size):
        return values
    jacobian, first = form.raw.jacobian, form.operators.row_count
    equations = np.flatnonzero(
        (np.diff(jacobian.indptr)[first:] == 1) & (program.lbg == program.ubg)
    )
    entries = jacobian.indptr[first + equations]
    outputs, slopes = jacobian.indices[entries] - form.n, jacobian.data[entries]
    misses = (program.lbg - form.point.constraints)[equations]
    at = (outputs >= 0) & (slopes != 0)
    values[outputs[at]] = form.point.y[outputs[at]] + misses[at] / slopes[at]
    return np.where(form.operators.kind <= Kind.MIN, values, np.nan)
