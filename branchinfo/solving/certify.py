"""`certify`: the stationarity test, for any model and point."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from branchinfo.base.interrupts import interruptible
from branchinfo.base.ledger import Ledger, Settings
from branchinfo.certificate.verdict import Certificate, examine
from branchinfo.certificate.violation import examine_violation
from branchinfo.frontends.dispatch import describe, program_for
from branchinfo.frontends.functions.reading import GRAPH, Demand
from branchinfo.frontends.program import Program
from branchinfo.linearisation.feasibility import is_feasible
from branchinfo.reductions import REFORMULATIONS, Answer, Reduction


@interruptible()
def certify(
    model: Any,
    x: Any = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    p: Any = None,
    jac: Any = None,
    tol: float = 1e-6,
    encoding: str = GRAPH,
) -> Certificate:
    """Say how far `x` is from stationary, and give a descent direction if one is found.

    Parameters
    ----------
    model, bounds, constraints, p, jac, encoding
        As for `minimize`.
    x : array_like, optional
        The point to test, by default the model's own start.
    tol : float
        The greatest relative backward error that counts as stationary.

    Returns
    -------
    Certificate

    Examples
    --------
    >>> certificate = certify(lambda x: x[0] ** 2 - abs(x[0]), [0.0])
    >>> certificate.is_stationary, abs(certificate.descent_direction)
    (False, array([1.]))
    >>> certify(lambda x: x[0] ** 2 - abs(x[0]), [0.5]).is_stationary
    True
    """
    if not tol > 0:
        raise ValueError(f"tol must be positive, not {tol!r}.")
    description = describe(
        model, x, bounds=bounds, constraints=constraints, p=p, jac=jac, demand=Demand(encoding)
    )
    program = program_for(model, description)
    inside = np.clip(program.x0, program.lbx, program.ubx)
    back = inside - program.x0
    if np.abs(back).max() > Settings.feastol:
        step = float(np.linalg.norm(back))
        return Certificate(False, 1.0, back / step, step, float(np.abs(back).max()))
    program, ledger = replace(program, x0=inside), Ledger(Settings())
    point = program.evaluate_start()
    if is_feasible(program, point, ledger):
        found = _examine_reduced(REFORMULATIONS, program, tol, ledger)
        if found.row_units is None:
            return replace(found, maxcv=program.maxcv(point))
    nearer = examine_violation(program, point, tol, ledger).lower_point(inside)
    return Certificate(False, 1.0, maxcv=program.maxcv(point)).towards(inside, nearer)


def _examine_reduced(
    reductions: Sequence[type[Reduction]], program: Program, tol: float, ledger: Ledger
) -> Certificate:
    """Test a feasible start in what the reductions make of a program, and carry that back."""
    for k, kind in enumerate(reductions):
        if (reduction := kind(program)).accepts():
            reduced = reduction.apply()
            found = _examine_reduced(reductions[k + 1 :], reduced, tol, ledger)
            multipliers = reduction.invert(Answer(reduced.x0, found.multipliers)).multipliers
            lower = found.lower_point(reduced.x0)
            found = replace(found, multipliers=dict(multipliers), descent_direction=None, step=0.0)
            lower = None if lower is None else reduction.invert(Answer(lower)).x
            return found.towards(program.x0, lower)
    return examine(program, program.encoder.evaluate(program.x0), tol, ledger)
