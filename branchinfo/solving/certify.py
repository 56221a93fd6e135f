"""`certify`: the stationarity test, for any model and point."""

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
from branchinfo.solving.complementarity import Complementarity
from branchinfo.solving.levels import Levels
from branchinfo.solving.scaling import scaled
from branchinfo.solving.stage import evaluate_start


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
    point, ledger = evaluate_start(replace(program, x0=inside)), Ledger(Settings())
    if program.is_feasible(point, Settings.feastol):
        found = _examine_scaled(replace(program, x0=inside), tol, ledger)
        doubt = next(filter(None, (reading.form.doubt for reading in description.readings)), "")
        return replace(found, proven=False, doubt=doubt) if found.proven and doubt else found
    nearer = examine_violation(program, point, tol, ledger).lower_point(inside)
    return Certificate(False, 1.0, maxcv=program.maxcv(point)).towards(inside, nearer)


def _examine_scaled(program: Program, tol: float, ledger: Ledger) -> Certificate:
    if not program.oracles or (scales := program.floors).min() == 1:
        return _examine(program, tol, ledger)
    found = _examine(scaled(program, scales), tol, ledger)
    lower = found.lower_point(program.x0 / scales)
    multipliers = {k: v / scales if k == "lam_x" else v for k, v in found.multipliers.items()}
    found = replace(found, multipliers=multipliers)
    return found.towards(program.x0, None if lower is None else lower * scales)


def _examine(program: Program, tol: float, ledger: Ledger) -> Certificate:
    """Test a feasible start, on the model's reformulation if it has one."""
    x, pairs = program.x0, Complementarity.of(program)
    kinked = pairs.program() if pairs else program
    levels = Levels.of(kinked)
    tested = levels.program() if levels else kinked
    found = examine(tested, tested.encoder.evaluate(tested.x0), tol, ledger)
    if levels:
        found = levels.restate_certificate(found, tested.x0)
    if pairs:
        maxcv = program.maxcv(program.encoder.evaluate(x))
        found = replace(found, maxcv=maxcv, multipliers=pairs.multipliers(x, found.multipliers))
    return found
