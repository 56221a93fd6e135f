"""Choose among smoothing, pairing and following, for the kinks that are in no convex position.

Smoothing is the rule: it adds no inequality, so a step may cross many kinks, and it finds the
better minima. But a smoothed output is strictly beyond its arms, and so cannot meet min(a, b) == 0
if that is one equation too many, or if the bounds leave a and b no room below zero. Those are
paired. A kink at which the model stays smooth, as in q |q|, follows its arm. So does a comparison
at which it stays continuous, since smoothing a comparison makes Newton's method far slower.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import lsmr

from branchinfo.base.arrays import Array, Mask, usual_units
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
    move = VANISHED * usual_units(start.x) * generic(1, start.x.size)[0]
    near = ledger.measure(program.graph.evaluate, (start.x + move).clip(program.lbx, program.ubx))
    return np.array_equal(near.y[among], start.y[among])


def choose_treatments(
    program: Program, ledger: Ledger, form: Piecewise, sides: Array, usual: Treatment
) -> Treatments:
    """Give an epigraph to each operator that has a side, and follow, pair or smooth each other.

    If the `usual` treatment is `PAIR`, none is smoothed.
    """
    operators, orientation = form.operators, form.orientation
    if program.graph.compiled.has_selects:
        orientation = Piecewise(ledger, program.encoder, form.point).orientation
    is_paired = (_are_pinned(program, form) | (usual == Treatment.PAIR)) & (orientation != 0)
    # Any other `if_else` passes on what its comparisons do, and an equality is never smoothed.
    follows = operators.of_kind(Kind.LINK, Kind.SELECT) & (orientation == 0)
    follows |= operators.named("==", "!=")
    if usual == Treatment.PAIR:
        follows |= orientation == 0
    if not program.graph.has_linear_rows:
        follows |= _vanish(program, ledger, form, operators.named("abs"))
    follows |= _vanish(program, ledger, form, operators.of_kind(Kind.SWITCH) & ~follows)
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


def _vanish(program: Program, ledger: Ledger, form: Piecewise, among: Mask) -> Mask:
    """Return those operators `among` some whose influence vanishes where their argument is zero.

    Such an abs(u) joins smoothly, and such a comparison makes no jump.
    """
    if not among.any():
        return among
    operators = form.operators

    def at(x: Array) -> tuple[Piecewise, Array]:
        point = ledger.measure(program.encoder.evaluate, x)
        other = Piecewise(ledger, program.encoder, point, simplify=False)
        return other, _influences(other)

    moved = form.x + usual_units(form.x) * generic(1, form.n)[0] / 2
    away, influences = at(moved.clip(program.lbx, program.ubx))
    rows = operators.row(np.flatnonzero(among), 0)
    normals, arguments = away.jacobian[rows][:, : form.n], np.nan_to_num(away.point.rows[rows])
    move = lsmr(normals, -arguments, atol=0, btol=0, maxiter=PROJECTIONS)[0]
    return among & (at(away.x + move)[1] < VANISHED * influences)


def _influences(form: Piecewise) -> Array:
    """Return by operator the slopes in its output, and for a comparison the jumps that it makes."""
    operators, rows = form.operators, form.point.rows
    row, output, slopes = entries_in_outputs(form.jacobian, form.n, form.jacobian.shape[0])
    selects = np.flatnonzero(operators.kind == Kind.SELECT)
    slopes = np.where(np.isin(row, operators.row(selects, 2)), 0.0, np.abs(slopes))
    found = np.abs(form.gradient[form.n :]) + added_up(output, slopes, form.m)
    if selects.size:
        jumps = np.abs(rows[operators.row(selects, 0)] - rows[operators.row(selects, 1)])
        conditions = form.encoder.compiled.lifted.uses[1][operators.row(selects, 2)]
        found += conditions.T @ (jumps * found[selects])
    return found
