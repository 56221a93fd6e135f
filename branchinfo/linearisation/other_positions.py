"""Choose among smoothing, pairing and following, for the kinks that are in no convex position.

Smoothing is the rule: it adds no inequality, so a step may cross many kinks, and it finds the
better minima. But a smoothed output is strictly beyond its arms, and so cannot meet min(a, b) == 0
if that is one equation too many, or if the bounds leave a and b no room below zero. Those are
paired. A kink at which the model stays smooth, as in q |q|, follows its arm.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import lsmr

from branchinfo.base.arrays import Array, Mask
from branchinfo.base.ledger import Ledger
from branchinfo.base.patterns import added_up, rows_of
from branchinfo.base.treatment import Treatment
from branchinfo.encoding.graph_encoder import GraphPoint
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.program import Program
from branchinfo.linearisation.branch import entries_in_outputs
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.linearisation.treatments import Treatments

#: A slope or a distance is zero if it is this small beside its size elsewhere.
VANISHED = 1e-6
#: The iterations that move a point onto the kinks of abs. One does if each has its own variable.
PROJECTIONS = 50


def are_flat(program: Program, ledger: Ledger, start: GraphPoint, among: Mask) -> bool:
    """Tell whether these operators' outputs are constant near the start, as in a dead zone."""
    move = VANISHED * np.maximum(np.abs(start.x), 1.0) * generic(1, start.x.size)[0]
    near = ledger.measure(program.graph.evaluate, (start.x + move).clip(program.lbx, program.ubx))
    return np.array_equal(near.y[among], start.y[among])


def widened(
    program: Program, ledger: Ledger, form: Piecewise, sides: Array, usual: Treatment
) -> Treatments:
    """Return epigraphs where there are `sides`, and for most others the `usual` treatment."""
    orientation = form.orientation
    if program.graph.compiled.has_selects:
        orientation = Piecewise(ledger, program.encoder, form.point).orientation
    is_paired = (_are_pinned(program, form) | (usual == Treatment.PAIR)) & (orientation != 0)
    follows = _join_smoothly(program, ledger, form) | (form.operators.kind == Kind.LINK)
    chosen = np.select(
        [sides != 0, follows, is_paired],
        [Treatment.EPIGRAPH, Treatment.FOLLOW, Treatment.PAIR],
        Treatment.SMOOTH,
    )
    return Treatments(chosen, np.where(sides, sides, orientation * ~follows))


def _are_pinned(program: Program, form: Piecewise) -> Mask:
    """Return the operators that a constraint holds to a value that smoothing may rule out.

    Such a constraint is *bare*: it has no variable beside its operators.
    """
    operators, jacobian = form.operators, form.raw.jacobian
    first, row = operators.row_count, rows_of(jacobian)
    is_kink = np.append(np.zeros(form.n, dtype=bool), operators.kind != Kind.LINK)
    is_bare = np.bincount(row, ~is_kink[jacobian.indices], jacobian.shape[0]) == 0
    is_bare[:first] = False

    def used_in(rows: Mask) -> Mask:
        return np.bincount(jacobian.indices, rows[row], is_kink.size)[form.n :] > 0

    is_pinned = used_in(is_bare)
    if not is_pinned.any() or np.count_nonzero(program.lbg == program.ubg) > form.n:
        return is_pinned
    is_bare[first:] &= program.lbg < program.ubg
    return used_in(is_bare) | (is_pinned & _have_a_signed_arm(program, form))


def _have_a_signed_arm(program: Program, form: Piecewise) -> Mask:
    """Return the minima with an arm that the bounds keep above zero, and the like for maxima."""
    operators, jacobian = form.operators, form.raw.jacobian[: form.operators.row_count]
    row, sides = rows_of(jacobian), operators.orientation[operators.owner]
    slopes, free = sides[row] * jacobian.data, np.full(form.m, np.inf)
    above, below = np.append(program.ubx - form.x, free), np.append(program.lbx - form.x, -free)
    moves = np.select([slopes > 0, slopes < 0], [above[jacobian.indices], below[jacobian.indices]])
    rises = added_up(row, slopes * moves, sides.size)
    highest = sides * form.point.rows[: sides.size] + rises
    is_signed = (highest <= VANISHED * rises) & (rises > 0) & np.isfinite(rises)
    return np.bincount(operators.owner, is_signed, form.m) > 0


def _join_smoothly(program: Program, ledger: Ledger, form: Piecewise) -> Mask:
    """Return the operators abs(u) in whose output nothing has a slope where u is zero."""
    operators = form.operators
    found = operators.named("abs")
    if not found.any() or program.graph.has_linear_rows:
        return np.zeros(form.m, dtype=bool)

    def at(x: Array) -> tuple[Piecewise, Array]:
        point = ledger.measure(program.encoder.evaluate, x)
        other = Piecewise(ledger, program.encoder, point, simplify=False)
        _, output, slopes = entries_in_outputs(other.jacobian, form.n, other.jacobian.shape[0])
        return other, np.abs(other.gradient[form.n :]) + added_up(output, np.abs(slopes), form.m)

    moved = form.x + np.maximum(np.abs(form.x), 1.0) * generic(1, form.n)[0] / 2
    away, slopes = at(moved.clip(program.lbx, program.ubx))
    rows = operators.row(np.flatnonzero(found), 0)
    normals, arguments = away.jacobian[rows][:, : form.n], np.nan_to_num(away.point.rows[rows])
    move = lsmr(normals, -arguments, atol=0, btol=0, maxiter=PROJECTIONS)[0]
    return found & (at(away.x + move)[1] < VANISHED * slopes)
