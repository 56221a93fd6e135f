"""A long step for nearly parallel columns, whose valley a proximal method only creeps along."""

from __future__ import annotations

from branchinfo.base.encoder import Point
from branchinfo.certificate.basis import orthogonal_basis
from branchinfo.certificate.descent import Merit
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.certificate.subproblem import orthogonal_steps
from branchinfo.plugins.operator_model.centre import Centre


def along_valley(centre: Centre, multipliers: Multipliers, usual_gain: float) -> Point | None:
    """A point in orthogonal coordinates that gains more than the usual step is expected to."""
    basis = orthogonal_basis(multipliers)
    if basis is None or not basis.is_skewed:
        return None
    merit, least = Merit(multipliers), max(usual_gain, centre.negligible)
    step = next(orthogonal_steps(multipliers, basis))
    point = merit.lowest(merit.along(centre.point.x, step, least), least)
    return point if point and centre.merit(point) < centre.merit(centre.point) - least else None
