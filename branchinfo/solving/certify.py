"""`certify`: the stationarity test, for any model and point."""

from dataclasses import replace
from typing import Any

import numpy as np

from branchinfo.encoding.graph_encoder import shows_operators
from branchinfo.frontends.dispatch import describe
from branchinfo.ledger import Settings
from branchinfo.plugins.certificate import Certificate, examine
from branchinfo.program import Program
from branchinfo.solving.penalty import penalties, starting_weight
from branchinfo.solving.stage import evaluate_start, run_at


def certify(
    model: Any,
    x: Any = None,
    *,
    bounds: Any = None,
    constraints: Any = (),
    p: Any = None,
    tol: float = 1e-6,
) -> Certificate:
    """Say how far `x` is from stationary, and give a descent direction if one is found.

    >>> certificate = certify(lambda x: x[0] ** 2 - abs(x[0]), [0.0])
    >>> certificate.is_stationary, abs(certificate.descent_direction)
    (False, array([1.]))
    >>> certify(lambda x: x[0] ** 2 - abs(x[0]), [0.5]).is_stationary
    True
    """
    if not tol > 0:
        raise ValueError(f"tol must be positive, not {tol!r}.")
    program = Program.of(describe(model, x, bounds=bounds, constraints=constraints, p=p))
    inside = np.clip(program.x0, program.lbx, program.ubx)
    back = inside - program.x0
    if np.abs(back).max() > Settings.feastol:
        step = float(np.linalg.norm(back))
        return Certificate(False, 1.0, back / step, step, float(np.abs(back).max()))
    program = replace(program, x0=inside)
    if shows_operators(program.encoder) or not program.is_constrained:
        return examine(run := run_at(program), run.centre, tol)
    maxcv = program.maxcv(evaluate_start(program))
    run = run_at(penalties(program)(10 * starting_weight(program)))
    found = examine(run, run.centre, tol)
    return replace(
        found, maxcv=maxcv, is_stationary=found.is_stationary and maxcv <= Settings.feastol
    )
