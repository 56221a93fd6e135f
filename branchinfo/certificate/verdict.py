"""`examine`: the test that every success of the default method and of a finish passes."""

from __future__ import annotations

import math
from dataclasses import dataclass, field, replace
from typing import cast

import numpy as np
from scipy import linalg

from branchinfo.base.arrays import Array, usual_units
from branchinfo.base.encoder import Point
from branchinfo.base.hint import Hint
from branchinfo.base.ledger import Ledger, Stop
from branchinfo.certificate.branches import search_branches
from branchinfo.certificate.by_hinges import HingeTest
from branchinfo.certificate.cells import Cells
from branchinfo.certificate.descent import Merit
from branchinfo.certificate.direct import DirectTest
from branchinfo.certificate.first_order import BranchTest
from branchinfo.certificate.local_model import LocalModel
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.certificate.nearby import by_nearby_gradients
from branchinfo.certificate.orders import lower_in_other_orders
from branchinfo.certificate.other_units import fails_in_natural_units, lower_in_other_units
from branchinfo.certificate.poles import is_beside_a_pole, towards_poles
from branchinfo.certificate.resolution import is_resolved
from branchinfo.certificate.row_units import unmet_row_units
from branchinfo.certificate.second_order import lower_nearby
from branchinfo.encoding.graph_encoder import shows_operators
from branchinfo.frontends.program import Program
from branchinfo.linearisation.epigraph_program import EpigraphProgram
from branchinfo.linearisation.face import Scaled
from branchinfo.linearisation.generic import generic
from branchinfo.linearisation.piecewise import Piecewise
from branchinfo.result import Status

#: Why a stationary point is not proven.
HAND_WRITTEN = "a hand-written encoder does not show every branch that meets at x"
HIDDEN = (
    "the model has kinks that are not seen, as in an interpolant, a root, a sort or a black box"
)
BUDGET = "the search among the branches that meet at x ended before it had covered them all"
OUT_OF_TIME = "the time was up before the searches for a lower point nearby had ended"
VALLEY = "x lies in a valley that is all but level, and that may wind down to a lower point"
UNRESOLVED = "the model's terms are so large beside its value that rounding could hide a way down"
#: A root's derivative is infinite at zero, so the encoder uses a finite stand-in, its *guard*. That
#: has a curvature of 1e10 or more times its slopes, so a ratio above this shows that it is in use.
SINGULAR = 1e8
#: A kink that the graph does not show can explain a failed test only if it stops every step at
#: once. So Goldstein's test is tried only if the descent found is at most this many times `tol`
#: long.
NEAR = 10


@dataclass(frozen=True)
class Certificate:
    """What `certify` found. `docs/certificate.md` says exactly what it proves.

    Examples
    --------
    >>> import branchinfo as bi
    >>> certificate = bi.certify(lambda x: abs(x[0] - 2), [0.0])
    >>> certificate.is_stationary, certificate.descent_direction
    (False, array([1.]))
    """

    #: The point is feasible, its measure is within the tolerance, and no way down was found.
    is_stationary: bool
    #: The relative measure: 0 at a stationary point, and of order 1 far from one.
    stationarity: float
    #: A unit vector along which a lower point was evaluated, `step` away; or None.
    descent_direction: Array | None = None
    step: float = 0.0
    #: The largest violation of a bound or constraint.
    maxcv: float = 0.0
    #: `lam_x` and `lam_g`, where the test gave them.
    multipliers: dict[str, Array] = field(default_factory=dict, repr=False)
    #: It is stationary by a first-order test that covered every branch that meets there.
    proven: bool = False
    #: Why not, if it is stationary.
    doubt: str = field(default="", repr=False)
    #: It is held beside a jump, where the model has no least value.
    jumps: bool = field(default=False, repr=False)
    #: By how much the multipliers allow the value to fall nearby.
    gap: float = field(default=np.inf, repr=False)
    #: The constraints' own units, if it is infeasible in them although within `feastol`.
    row_units: Array | None = field(default=None, repr=False)
    #: The multipliers of the operators' rows and of the constraints, where the test gave them.
    weights: Array | None = field(default=None, repr=False, compare=False)

    def towards(self, x: Array, lower: Array | None) -> Certificate:
        """Return this certificate of `x`, refuted by a lower point if there is one."""
        # SciPy's norm scales its terms, so that a step of 1e-200 does not count as none.
        if lower is None or not (step := float(linalg.norm(lower - x, check_finite=False))):
            return self
        refuted = replace(self, is_stationary=False, proven=False, doubt="")
        return replace(refuted, descent_direction=(lower - x) / step, step=step)

    def lower_point(self, x: Array) -> Array | None:
        """The lower point that was found from `x`."""
        return None if self.descent_direction is None else x + self.step * self.descent_direction


def examine(
    program: Program, point: Point, tol: float, ledger: Ledger, hint: Hint | None = None
) -> Certificate:
    """Test an evaluated point that is within the bounds and feasible.

    A graph of operators gets the four tests, and any other model gets Goldstein's. So does a graph
    that fails the first test if a kink that is no operator, as in sqrt(x**2), may be the cause.
    """
    hint = hint or Hint()
    with np.errstate(all="ignore"):  # Trial points may leave the domain.
        if proof := _by_hinges(program, point, tol, ledger, hint):
            found = proof
        elif not shows_operators(program.encoder):
            doubt = getattr(program.encoder, "doubt", HAND_WRITTEN)
            found = _by_gradients(program, point, tol, ledger, hint, doubt)
        else:
            found = _by_operators(program, point, tol, ledger, hint)
            is_near = found.step <= NEAR * tol * np.linalg.norm(usual_units(point.x))
            may_hide = program.graph.has_roots or _may_hide_a_kink(program, point, tol)
            if (
                may_hide
                and found.stationarity > tol
                and is_near
                and not found.jumps
                and found.row_units is None
                and _has_exact_penalty(program, point, tol, ledger)
            ):
                other = _by_gradients(program, point, tol, ledger, hint, HIDDEN)
                found = other if other.is_stationary or other.step > found.step else found
    if found.proven and program.doubt:
        found = replace(found, proven=False, doubt=program.doubt)
    return replace(found, maxcv=program.maxcv(point))


def _by_hinges(
    program: Program, point: Point, tol: float, ledger: Ledger, hint: Hint
) -> Certificate | None:
    """Return a proof, if the hint has the hinges of this very point and they pass their test."""
    scaled, multipliers = hint.hinges or (None, np.zeros(0))
    if not isinstance(scaled, Scaled) or program.lbg.size:
        return None
    model = scaled.model
    is_own = program.encoder in (model.encoder, getattr(model.encoder, "origin", None))
    is_here = np.array_equal(model.x, point.x) and math.isclose(model.point.value, point.value)
    if not (is_own and is_here):
        return None
    test = HingeTest(program, scaled, multipliers, tol, ledger)
    # The four tests can follow a valley, but only in a graph.
    if not test.passed or (not test.is_level and shows_operators(program.encoder)):
        return None
    found = Certificate(True, test.error, proven=test.is_level, gap=test.gap)
    found.multipliers.update(lam_x=test.lam_x, lam_g=np.zeros(0))
    return found if test.is_level else replace(found, doubt=VALLEY)


def _by_operators(
    program: Program, point: Point, tol: float, ledger: Ledger, hint: Hint
) -> Certificate:
    """Try the direct test if the hint has this program's duals, and then the four tests."""
    if hint.conic is not None and _is_of(hint.conic[0], program):
        conic, duals = cast(EpigraphProgram, hint.conic[0]), hint.conic[1]
        direct = DirectTest(conic, duals, point, tol, ledger)
        hint = replace(hint, weights=conic.model_weights(duals))
        if direct.passed:
            found = Certificate(
                True, direct.error, proven=True, gap=direct.gap, weights=hint.weights
            )
            found.multipliers.update(conic.multipliers(duals))
            return found
    form = Piecewise(ledger, program.encoder, point)
    if not form.is_finite:
        return Certificate(False, 1.0)
    model = LocalModel(program, ledger, form, tol, second_derivatives=hint.second_derivatives)
    if (row_units := unmet_row_units(model)) is not None:
        return Certificate(False, 1.0, row_units=row_units)
    test = BranchTest(model, hint)
    try:
        return _after_searches(test)
    except Stop as stop:
        if stop.status != Status.TIME_LIMIT or not test.passed or model.walls.size:
            raise
        return _certificate(test.multipliers, True, OUT_OF_TIME)


def _after_searches(test: BranchTest) -> Certificate:
    """Return the first-order test's verdict, unless a search finds a lower point or a jump."""
    multipliers, model = test.multipliers, test.multipliers.model
    program, point, tol = model.program, model.form.point, model.tol
    merit = Merit(multipliers)
    covered = jumps = False
    lower, is_pole = towards_poles(multipliers, merit)
    if is_pole:
        return Certificate(False, 1.0)
    # Multipliers that were refused may still show a way down, by their curvature.
    if lower is None and test.degenerate is not None:
        lower = lower_nearby(test.degenerate, merit)
    if lower is None:
        lower, covered = search_branches(test, merit)
    if lower is None and model.walls.size:
        cells = Cells(multipliers, merit)
        lower, in_all_cells = cells.search()
        covered = covered and in_all_cells
        jumps = cells.jumps
    lower = lower or lower_in_other_units(multipliers, merit) or lower_nearby(multipliers, merit)

    passed = test.passed and not jumps
    is_hidden = _may_hide_a_kink(program, point, tol) or _is_singular(multipliers)
    if passed and lower is None and is_hidden and program.graph.has_sorts:
        lower = lower_in_other_orders(multipliers, merit)
    doubt = HIDDEN if is_hidden else "" if covered else BUDGET
    if passed and lower is None and not doubt and not is_resolved(multipliers):
        passed = not (is_beside_a_pole(model) or fails_in_natural_units(model))
        doubt = UNRESOLVED
    found = _certificate(multipliers, passed, doubt)
    if jumps:
        found = replace(found, stationarity=1.0, jumps=lower is None)
    return found.towards(point.x, None if lower is None else lower.x)


def _certificate(multipliers: Multipliers, passed: bool, doubt: str) -> Certificate:
    lam_g = multipliers.weights[multipliers.model.form.operators.row_count :]
    return Certificate(
        passed,
        multipliers.error,
        multipliers={"lam_x": multipliers.bounds + 0.0, "lam_g": lam_g},
        proven=passed and not doubt,
        doubt=doubt if passed else "",
        gap=multipliers.duality.gap,
        weights=multipliers.weights,
    )


def _may_hide_a_kink(program: Program, point: Point, tol: float) -> bool:
    """Whether a kink that is no operator can lie within the tolerance.

    Either the graph has a node with unseen kinks, such as an interpolant, or it sorts entries that
    are tied, or tie within a relative move of `tol`.
    """
    if program.graph.shows_all_kinks:
        return False
    move = tol * usual_units(point.x) * generic(1, point.x.size)[0]
    return program.graph.may_hide_a_kink(point.x, point.x + move)


def _has_exact_penalty(program: Program, point: Point, tol: float, ledger: Ledger) -> bool:
    """Whether the constraints are Lipschitz at a point, as Goldstein's test needs them to be."""
    if not (program.lbg.size and program.graph.has_roots):
        return True
    form = Piecewise(ledger, program.encoder, point)
    return form.is_finite and not LocalModel(program, ledger, form, tol).steep_constraints.any()


def _is_of(conic: object, program: Program) -> bool:
    """Whether a conic program is the epigraph form of this very model, with these limits."""
    names = ("encoder", "lbx", "ubx", "lbg", "ubg")
    return isinstance(conic, EpigraphProgram) and all(
        getattr(conic.program, name) is getattr(program, name) for name in names
    )


def _is_singular(multipliers: Multipliers) -> bool:
    """Whether x is at the zero of a root, where the derivatives are a guard's (see `SINGULAR`)."""
    model = multipliers.model
    if not (model.form.encoder.has_roots and model.form.encoder.is_guarded):
        return False
    slopes = max(float(multipliers.terms @ model.units), abs(model.form.point.value))
    return bool(multipliers.curvatures.max() > SINGULAR * slopes)


def _by_gradients(
    program: Program, point: Point, tol: float, ledger: Ledger, hint: Hint, doubt: str
) -> Certificate:
    """Goldstein's test. A pass is never `proven`, for the reason in `doubt`."""
    measure, lower = by_nearby_gradients(program, point, tol, ledger)
    enough = max(tol, program.resolution)
    if measure > enough and lower is None and hint.points:  # It ran out of gradients.
        measure, lower = by_nearby_gradients(program, point, tol, ledger, hint.points)
    passed = measure <= enough
    return Certificate(passed, measure, doubt=doubt if passed else "").towards(point.x, lower)
