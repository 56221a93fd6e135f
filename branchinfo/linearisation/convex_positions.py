"""Choose each operator's treatment for a solve, and keep the program's form for the next.

An operator is in a *convex position* if replacing it by its epigraph, or a minimum by its
hypograph, leaves the optimum unchanged. `monotonicity` tells that from the signs of the slopes in
the outputs. Those are only sampled, so the choice can be wrong. That costs time, but gives no false
success: the form is a relaxation, and the certificate judges the model itself.
"""

from __future__ import annotations

from typing import cast

import numpy as np

from branchinfo.base.arrays import Array, Indices, usual_units
from branchinfo.base.encoder import Point
from branchinfo.base.ledger import Ledger
from branchinfo.base.patterns import rows_of
from branchinfo.base.treatment import Treatment
from branchinfo.encoding.graph_encoder import GraphEncoder, GraphPoint
from branchinfo.encoding.operators import Kind
from branchinfo.frontends.program import Program
from branchinfo.linearisation.epigraph import EpigraphForm, Limited
from branchinfo.linearisation.epigraph_program import EpigraphProgram
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.homotopy import HomotopyProgram
from branchinfo.linearisation.monotonicity import monotonicity
from branchinfo.linearisation.other_positions import are_flat, choose_treatments
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.linearisation.treatments import Treatments

#: The slopes' signs are sampled this far from the start, in relative terms: near it, where they
#: may be zero, and far enough to see them change.
DISTANCES = (1e-3, 1.0)
#: A model keeps this many forms, as its limits or its parameters' signs may alternate.
KEPT = 4


def conic_program(
    program: Program,
    ledger: Ledger,
    start: Point,
    epigraphs: bool,
    structured: bool,
    others: Treatment = Treatment.FOLLOW,
) -> EpigraphProgram | None:
    """Return the smooth program of a solve, or None if it has no Hessian.

    Without `epigraphs`, every operator follows its active arm. With them, those in a convex
    position get one, and those that cannot be followed get the treatment `others`. Only a
    `structured` program has cones, and keeps its data matrices apart.

    If `others` is `EPIGRAPH`, the host keeps an arm of each operator active, so any sides are
    valid. It gets those of the last solve, and no homotopy.
    """
    graph = program.require_graph("An interior-point or active-set host")
    compiled, is_exact = graph.compiled, others == Treatment.EPIGRAPH
    sides = np.zeros(graph.operators.count)
    if epigraphs and is_exact and compiled.last_sides is not None:
        sides = compiled.last_sides
    elif epigraphs and sides.size:
        usual = Treatment.SMOOTH if is_exact else others
        treatments, linearised = _chosen(
            program, ledger, cast("GraphPoint", start), usual, structured
        )
        sides = treatments.sides
        if structured:
            is_kink = graph.operators.kind != Kind.SELECT  # An `if_else` is a kink only locally.
            compiled.last_sides = sides = sides * (is_kink | treatments.has(Treatment.EPIGRAPH))
        if linearised is not None and not is_exact:
            if (form := _form(program, treatments, structured)) is not None:
                return HomotopyProgram(form, program, ledger, linearised)
            sides = sides * treatments.has(Treatment.EPIGRAPH)
    form = _form(program, Treatments.of_sides(sides), structured)
    return None if form is None else EpigraphProgram(form, program, ledger, start)


def are_all_convex(program: Program, ledger: Ledger) -> bool:
    """Tell whether every maximum and minimum is in a convex position, around the start."""
    start, orientation = program.graph.evaluate(program.x0), program.graph.operators.orientation
    sides = orientation + (program.graph.operators.kind == Kind.NORM)
    return np.array_equal(_sides(program, sides, _signs(program, ledger, start, sides)), sides)


def _chosen(
    program: Program, ledger: Ledger, start: GraphPoint, usual: Treatment, structured: bool
) -> tuple[Treatments, Piecewise | None]:
    """Return the treatments, and the linearisation at the start if some of them need a homotopy.

    Kinks in no convex position need one if a constraint depends on them, or if all of them are flat
    at the start. Otherwise Newton's method can follow their arms downhill, at a fraction of the
    cost.
    """
    compiled, kind = program.graph.compiled, program.graph.operators.kind
    sides = _orientation(program, ledger, start)
    if structured and compiled.has_structure:
        sides = sides + (kind == Kind.NORM)
    if sides.any():
        sides = _sides(program, sides, _signs(program, ledger, start, sides))
    plain, is_left = Treatments.of_sides(sides), (sides == 0) & (kind != Kind.LINK)
    if usual == Treatment.FOLLOW or not is_left.any():
        return plain, None
    matter = is_left & compiled.in_constraints
    if not matter.any():
        if not are_flat(program, ledger, start, is_left):
            return plain, None
        # Signs that were sampled on a plateau say nothing of where the solve will go.
        matter, sides = is_left, sides * (kind == Kind.NORM)
    linearised = Piecewise(ledger, program.encoder, start, simplify=False)
    treatments = choose_treatments(program, ledger, linearised, sides, usual)
    return (
        (plain, None)
        if treatments.has(Treatment.FOLLOW)[matter].all()
        else (treatments, linearised)
    )


def _form(program: Program, treatments: Treatments, structured: bool) -> EpigraphForm | None:
    """Return the form for these treatments and limits, from the model's cache if it is there."""
    compiled = program.graph.compiled
    limited = Limited.of(*program.limits)
    key = b"".join(part.tobytes() for part in limited) + treatments.key()
    key += bytes([structured or not compiled.has_structure])
    forms = compiled.forms  # Another thread may replace it.
    if key not in forms:
        lifted = compiled.fuzzy if treatments.smooths_in_graph else compiled.lifted
        graph = lifted.derivatives_in(treatments.is_variable(compiled.operators))
        form = None
        if graph.triangle is not None:
            form = EpigraphForm(compiled, graph, treatments, limited, structured)
        compiled.forms = forms = dict(list(compiled.forms.items())[1 - KEPT :]) | {key: form}
    return forms[key]


def _orientation(program: Program, ledger: Ledger, start: GraphPoint) -> Array:
    """Return +1 for each maximum or `if_else` that is one, and -1 for each minimum."""
    operators = program.graph.operators
    if program.graph.compiled.has_selects:
        is_select = operators.kind == Kind.SELECT
        signs = _signs(program, ledger, start, operators.orientation)
        # Which it is costs far more to tell than whether that could matter.
        for side in (1, -1):
            if _sides(program, operators.orientation + side * is_select, signs)[is_select].any():
                return Piecewise(ledger, program.encoder, start).orientation
    return operators.orientation


def _signs(program: Program, ledger: Ledger, start: GraphPoint, orientation: Array) -> np.ndarray:
    """Return the signs of the slopes in the outputs, with a row for each point that is sampled.

    The objective's come first, and then the Jacobian's entries in the order of its pattern.
    """
    graph = program.graph.compiled.lifted.derivatives
    n = start.x.size
    z = np.concatenate([start.x, np.where(np.isfinite(start.y), start.y, 1.0)])
    # Each output moves off its arms, as it does in the epigraph.
    move = generic(1, z.size)[0] * usual_units(z)
    move[n:] = np.abs(move[n:]) * orientation
    in_outputs = graph.pattern.indices >= n
    are_fixed = graph.has_linear_rows or not in_outputs.any()
    are_fixed = are_fixed and graph.triangle is not None and graph.triangle.rows.max(initial=0) < n
    samples = []
    for distance in DISTANCES[: 1 if are_fixed else None]:
        sample = z + distance * move
        sample[:n] = sample[:n].clip(program.lbx, program.ubx)
        found = ledger.differentiate(
            cast("GraphEncoder", program.encoder).first_order, graph, sample
        )
        slopes = np.concatenate([found.gradient[n:], found.jacobian[in_outputs]])
        samples.append((slopes > 0).astype(np.int8) - (slopes < 0))
    return np.array(samples)


def _sides(program: Program, orientation: Array, signs: np.ndarray) -> Array:
    """Return each operator's `orientation` if it is in a convex position, and otherwise 0."""
    operators = program.graph.operators
    kind, owner = operators.kind, operators.owner
    gradients, in_rows = signs[:, : operators.count], signs[:, operators.count :]
    if not in_rows.size:  # Only the objective uses the outputs.
        found = monotonicity(gradients, (owner[:0], owner[:0], orientation[:0]), owner)
        return orientation * found.in_convex_position(orientation)
    is_norm, is_link = kind == Kind.NORM, kind == Kind.LINK
    is_term = operators.is_arm | (is_norm | is_link)[owner]
    # Unless an operator is used on its convex side, it follows its arms, and may turn any of them.
    rises, falls = (is_term & (is_norm | ~(is_link | (orientation == s)))[owner] for s in (1, -1))
    limited = None
    if program.lbg.size:
        none = np.zeros(operators.row_count, dtype=bool)
        limited = (
            np.append(none, np.isfinite(program.ubg)),
            np.append(none, np.isfinite(program.lbg)),
        )
    found = monotonicity(
        gradients,
        _entries(program, in_rows),
        owner,
        alike=(is_term, is_term),
        opposite=(rises, falls),
        limited=limited,
    )
    return orientation * found.in_convex_position(orientation)


def _entries(program: Program, signs: np.ndarray) -> tuple[Indices, Indices, Array]:
    """Return the signs of the rows' slopes in the outputs, as (row, output, sign)."""
    lifted = program.graph.compiled.lifted
    n = program.x0.size
    pattern = lifted.derivatives.pattern
    at = np.flatnonzero(pattern.indices >= n)
    raw, output = (
        np.tile(part, len(signs)) for part in (rows_of(pattern)[at], pattern.indices[at] - n)
    )
    row, which, factors = lifted.users(raw)
    return row, output[which], factors * signs.ravel()[which]
