"""The size that a model's coefficients and bounds suggest for each variable.

With the coefficient a_ik of z_k in row i, and that row's constant term b_i, the sizes s_k of the
variables and R_i of the rows are chosen so that all of

    |a_ik| s_k / R_i,    |b_i| / R_i,    |a bound on x_k| / s_k

are near 1. The objective is a row with no constant, and an arm's row has its output in it too,
unless that is fixed (`fixed_outputs`). The logarithms of those ratios are minimised as by Curtis
and Reid, "On the automatic scaling of matrices for Gaussian elimination" (1972), so a change of
units changes each size by the same factor. Their sum of squares is reweighted towards a sum of
sizes, so that a loose bound of 1e20 counts for little.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from branchinfo.base.arrays import HUGE, Array, Indices, in_size
from branchinfo.base.patterns import added_up, blank, compressed, rows_of
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.program import Program
from branchinfo.linearisation.fixed_outputs import fixed_outputs
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.subproblems.factors import Ordering

#: A constant below this share of its row's terms is what rounding has left of zero.
CANCELLED = 1e-13
#: The fit is made this many times. Each after the first discounts the ratios that the last missed.
FITS = 4
#: A logarithm that is missed by less than this, a factor of 20, keeps its full weight.
ORDINARY = 3.0
#: The weight of a bound beside that of a coefficient, as bounds are often loose.
BOUND = 0.1
#: The weights of the objective's terms and of the start, for the size of a move. The coefficients
#: alone suggest far too little for a state that adds up many small steps.
OBJECTIVE, START = 10.0, 3.0
#: The weight of the guess that a size is 1, which decides only where nothing else does.
PRIOR = 1e-6


def natural_units(form: Piecewise, program: Program) -> Array:
    """Return by variable |x_k|, or the size that its coefficients and bounds suggest if greater."""
    return np.maximum(np.abs(form.x), natural_sizes(form, program))


def natural_sizes(form: Piecewise, program: Program, curvatures: Array | None = None) -> Array:
    """Return the sizes s_k of the variables, from the linearisation at a point.

    With the diagonal of the objective's Hessian in z, its `curvatures`, they are the sizes of the
    moves that a solve from this point is likely to make.
    """
    first, second, logarithms = _ratios(form, program)
    count = form.z.size + form.point.rows.size + 2
    objective, one = count - 2, count - 1
    trust = np.where((first == one) & (second < form.n), BOUND, 1.0)
    powers = np.ones(first.size)
    if curvatures is not None:
        bent, started = np.flatnonzero(curvatures), np.flatnonzero(form.x)
        first = np.concatenate([first, bent, np.full(started.size, one)])
        second = np.concatenate([second, np.full(bent.size, objective), started])
        more = np.log(np.abs(np.append(curvatures[bent], form.x[started])))
        logarithms = np.append(logarithms, more)
        powers = np.concatenate([powers, np.full(bent.size, 2.0), np.ones(started.size)])
        trust = np.where(
            second == objective, OBJECTIVE, np.append(trust, np.full(more.size, START))
        )
    fitted = _fitted(first, second, powers, logarithms, trust, count)
    return np.exp(fitted[: form.n]).clip(1 / HUGE, HUGE)


def _fitted(
    first: Indices, second: Indices, powers: Array, logarithms: Array, trust: Array, count: int
) -> Array:
    """Return the v that makes logarithms + powers v[first] - v[second] least, with v[-1] = 0.

    That is by reweighted least squares, whose normal equations have one pattern.
    """
    ahead, behind = powers * (first < count - 1), -1.0 * (second < count - 1)
    rows = np.concatenate([np.minimum(first, second), first, second, np.arange(count)])
    columns = np.concatenate([np.maximum(first, second), first, second, np.arange(count)])
    places, slots = np.unique(columns.astype(np.int64) * count + rows, return_inverse=True)
    pattern = compressed(places // count, places % count, blank(places.size), (count, count))
    ordering = Ordering(pattern.T)
    products = np.array([ahead * behind, ahead * ahead, behind * behind])
    fitted, weights = np.zeros(count), trust
    for _ in range(FITS):
        terms = np.append(products * weights, np.full(count, PRIOR))
        pulls = weights * logarithms
        right = added_up(first, ahead * pulls, count) + added_up(second, behind * pulls, count)
        fitted = -ordering.factorise(added_up(slots, terms, places.size)).solve(right)
        misses = logarithms + ahead * fitted[first] + behind * fitted[second]
        weights = trust * ORDINARY / np.maximum(np.abs(misses), ORDINARY)
    return fitted


def _ratios(form: Piecewise, program: Program) -> tuple[Indices, Indices, Array]:
    """(i, j, log c) for each ratio c * size_i / size_j that is to be near 1.

    The sizes are numbered: those of z, those of the rows, the objective's, and last the number 1.
    """
    operators, jacobian, size = form.operators, form.raw.jacobian, form.z.size
    objective = size + form.point.rows.size
    one, variables = objective + 1, np.arange(form.n)
    constraints = np.arange(operators.row_count, form.point.rows.size)
    arms = np.flatnonzero((operators.kind != Kind.SWITCH)[operators.owner])
    arms = arms[operators.is_arm[arms] | (operators.kind >= Kind.NORM)[operators.owner[arms]]]
    arms = arms[np.isnan(fixed_outputs(form, program))[operators.owner[arms]]]
    offsets, terms = form.point.rows - jacobian @ form.z, in_size(jacobian) @ np.abs(form.z)

    def constants(rows: Indices, limits: Array | float) -> tuple[int, Indices, Array]:
        values = limits - offsets[rows]
        return one, size + rows, np.where(np.abs(values) > CANCELLED * terms[rows], values, 0.0)

    groups: list[tuple[Any, Any, Any]] = [
        (jacobian.indices, size + rows_of(jacobian), jacobian.data),
        (np.arange(size), objective, form.raw.gradient),
        (form.n + operators.owner[arms], size + arms, 1.0),
        constants(np.arange(operators.row_count), 0.0),
        constants(constraints, program.lbg),
        constants(constraints, program.ubg),
        (one, variables, program.lbx),
        (one, variables, program.ubx),
    ]
    columns = zip(*(np.broadcast_arrays(*group) for group in groups), strict=True)
    first, second, factors = map(np.concatenate, columns)
    kept = np.isfinite(factors) & (factors != 0)
    return first[kept], second[kept], np.log(np.abs(factors[kept]))
