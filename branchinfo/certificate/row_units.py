"""A violation of `feastol` is no small one in a constraint whose terms are all that small.

The *unit* of a constraint is `SLACK` times the change that a unit move can make in it, and at most
1. A point is feasible only if each violation is within `feastol` units.
"""

from __future__ import annotations

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.certificate.local_model import LocalModel

#: So a constraint whose terms are about 1, or a tenth of that, keeps the unit 1.
SLACK = 10.0
#: No variable counts as smaller than this, as solvers work in units of 1, and `feastol` of it is
#: then near their rounding error.
LEAST_SIZE = 1e-9


def are_clearly_met(violations: Array, reach: Array, terms: Array, feastol: float) -> bool:
    """Whether constraints hold in any units that they could get.

    `reach` is the change that a unit move makes in each, and `terms` that of a move by |x|.
    """
    return bool((violations <= feastol * SLACK * np.maximum(terms, LEAST_SIZE * reach)).all())


def unmet_row_units(model: LocalModel) -> Array | None:
    """The constraints' units if a violation is too large in them, and otherwise None."""
    form, program, feastol = model.form, model.program, model.ledger.settings.feastol
    if program.row_units is not None:  # They were found before, and the point is feasible in them.
        return None
    violations = program.violations(form.point)
    first = form.operators.row_count
    terms = (form.magnitudes @ np.abs(form.z))[first:]
    if are_clearly_met(violations, form.reach[first:], terms, feastol):
        return None
    sizes = np.maximum(np.abs(program.lbx), np.abs(program.ubx))
    if form.encoder.has_linear_rows:  # A slope that vanishes here would say nothing of a size.
        sizes = np.minimum(sizes, model.natural_units)
    reach = form.rescaled((sizes / model.units).clip(LEAST_SIZE, 1.0)).reach
    changes = (reach + model.turning)[first:] + np.abs(form.point.constraints) + violations
    units = np.where(changes > 0, np.minimum(SLACK * changes, 1.0), 1.0)
    return units if (violations > feastol * units).any() else None
