"""A claim that the constraints are infeasible is a claim that their violation is stationary."""

from __future__ import annotations

from dataclasses import replace

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger
from branchinfo.certificate.verdict import UNRESOLVED, Certificate, examine
from branchinfo.encoding.penalised import violation_encoder
from branchinfo.frontends.program import Program
from branchinfo.linearisation.natural_sizes import natural_units
from branchinfo.linearisation.piecewise import Piecewise

#: A constraint is measured in its slope, but in no less than this share of its violation.
LEAST_UNIT = 1e-3
#: The multipliers must rule out that the violation falls by this share.
CLEAR = 1e-2


def least_violation(program: Program, point: Point, ledger: Ledger) -> Program:
    """The program of the least sum of violations within the bounds, which starts at a point.

    Its objective is sum_i v_i(x) / R_i, scaled to start at 1. v_i is the violation of constraint i,
    and R_i is its reach at the point, so that each term is about a relative distance.
    """
    weights = _weights(program, point, ledger)
    encoder = violation_encoder(program.graph, program.lbg, program.ubg, weights)
    none = np.zeros(0)
    return replace(
        program,
        encoder=encoder,
        graph=encoder,
        x0=point.x,
        lbg=none,
        ubg=none,
        calls_encoder=False,
        doubt="",
    )


def held_by_the_others(program: Program, point: Point, ledger: Ledger) -> Program:
    """Return the program of the same sum over the violated constraints, subject to the others.

    Where the violation is stationary, its multipliers show which limits are in the conflict.
    """
    values = program.graph.evaluate(point.x).constraints
    is_violated = program.violations(point) > ledger.settings.feastol
    slopes = _weights(program, point, ledger) * is_violated * np.where(values > program.ubg, 1, -1)
    x, p, _, g = program.graph.expressions()
    graph = program.graph.of(x, p, ca.dot(ca.DM(slopes), g), g)
    lbg, ubg = np.where(is_violated, [[-np.inf], [np.inf]], [program.lbg, program.ubg])
    return replace(program, encoder=graph, graph=graph, lbg=lbg, ubg=ubg)


def _weights(program: Program, point: Point, ledger: Ledger) -> Array:
    graph, violations = program.graph, program.violations(point)
    form = Piecewise(ledger, graph, graph.evaluate(point.x))
    if graph.has_linear_rows:
        form = form.rescaled(natural_units(form, program) / form.units[: form.n])
    units = np.maximum(form.reach[graph.operators.row_count :], LEAST_UNIT * violations)
    weights = 1 / np.where(units > 0, units, units.max())
    return weights / (weights @ violations)


def examine_violation(program: Program, point: Point, tol: float, ledger: Ledger) -> Certificate:
    """Test an infeasible point. It is stationary if no point nearby is nearer to feasibility."""
    violation = least_violation(program, point, ledger)
    start = ledger.measure(violation.encoder.evaluate, point.x)
    found = examine(violation, start, tol, ledger)
    return replace(found, is_stationary=rules_out_zero(found, start.value))


def rules_out_zero(certificate: Certificate, violation: float) -> bool:
    """Whether a violation is stationary, and not just too small to be told from zero.

    The duality gap must be a small share of it. Goldstein's test gives no gap, and is taken as is.
    """
    if certificate.doubt == UNRESOLVED:
        return False
    by_gradients = not certificate.multipliers
    return certificate.is_stationary and (by_gradients or certificate.gap <= CLEAR * violation)
