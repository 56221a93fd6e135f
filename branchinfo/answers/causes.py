"""What a failure is due to, in the user's own names. None of this bears on the verdict."""

import re
from collections.abc import Iterable, Sequence
from contextlib import suppress
from itertools import islice

import numpy as np

from branchinfo.answers.kink_places import places_of
from branchinfo.answers.optimum import Optimum
from branchinfo.base.arrays import Array, Mask, usual_units
from branchinfo.base.ledger import Ledger, Settings, Stop
from branchinfo.base.limits import enforced
from branchinfo.certificate.first_order import BranchTest
from branchinfo.certificate.local_model import NEAR, LocalModel
from branchinfo.certificate.multipliers import Multipliers
from branchinfo.certificate.verdict import SINGULAR
from branchinfo.certificate.violation import held_by_the_others
from branchinfo.frontends.names import Names, indexed
from branchinfo.frontends.program import Program
from branchinfo.linearisation.piecewise import TIED, Piecewise
from branchinfo.result import Result, Status, Violation

#: The search for a cause may take this many seconds, within the solve's own limit.
SECONDS = 5.0
#: A message has this many arrays in a list.
LISTED = 10
#: A limit holds x if its multiplier is worth this share of the greatest.
HOLDING = 1e-4
#: Constraints whose terms are this many times the objective's only cancel each other.
DEPENDENT = 1e3

_EXPLAINED = (Status.STALLED, Status.UNBOUNDED, Status.INFEASIBLE, Status.DISCONTINUOUS)


def explain(result: Result, program: Program, ledger: Ledger) -> None:
    """Give a result its `violations`, and the first line of a failure's message its cause."""
    x, feastol = result.x.ravel(), ledger.settings.feastol
    result.violations = _violations(program, x, feastol) if result.maxcv > feastol else []
    if result.success:
        return
    sentences = []
    if result.violations:
        (name, amount), *others = result.violations
        more = f"; result.violations has {len(others)} more" if others else ""
        sentences.append(f"The largest violation is {amount:.3g}, of {name}{more}.")
    is_lifted = program.encoder is program.graph and program.graph.compiled.recurrence is None
    if result.status in _EXPLAINED and is_lifted and not program.oracles:
        with suppress(Stop), np.errstate(all="ignore"):
            own = Ledger(Settings(maxtime=min(ledger.seconds_left(), SECONDS), feastol=feastol))
            with enforced(own):
                sentences.append(_cause(result, program, x, own))
    first, *rest = result.message.split("\n")
    result.message = "\n".join([" ".join(filter(None, [first, *sentences])), *rest])


def _violations(program: Program, x: Array, feastol: float) -> list[Violation]:
    names, (lower, upper), m = program.names, program.limits, program.lbg.size
    values = np.append(program.graph.evaluate(x).constraints if m else [], x)
    amounts = np.where(np.isfinite(values), np.maximum(lower - values, values - upper), np.inf)
    worst = np.argsort(-amounts, kind="stable")[: np.count_nonzero(amounts > feastol)].tolist()
    return [
        Violation(
            names.constraint(i) if i < m else names.bound(i - m, values[i] > upper[i]),
            float(amounts[i]),
        )
        for i in worst
    ]


def _cause(result: Result, program: Program, x: Array, ledger: Ledger) -> str:
    point, names = program.graph.evaluate(x), program.names
    if result.status == Status.UNBOUNDED:
        k = int(np.argmax(np.abs(x - program.x0) / usual_units(program.x0)))
        return f"What runs away fastest is {names.variable(k)}, which is {x[k]:.3g}."
    if not np.isfinite([point.value, program.maxcv(point)]).all():
        return ""
    original = program
    if result.violations:
        program = held_by_the_others(program, point, ledger)
        point = program.graph.evaluate(x)
    form = Piecewise(ledger, program.graph, point)
    if not form.is_finite:
        rows = _constraints(names, ~form.usable[form.operators.row_count :])
        return f"The slope of {_listed(rows) or names.objective} is infinite."
    model = LocalModel(program, ledger, form, TIED)
    if not result.violations:
        return _switch(model) or _root(model) or _stall(BranchTest(model))
    own = Piecewise(ledger, original.graph, original.graph.evaluate(x))
    at_switch = _switch(LocalModel(original, ledger, own, TIED)) if model.walls.size else ""
    test = BranchTest(model)
    conflict = _conflict(test.multipliers, original) if test.passed else ""
    return " ".join(filter(None, [conflict, at_switch]))


def _switch(model: LocalModel) -> str:
    """Name the switches that x lies on, if there are any."""
    if not model.walls.size:
        return ""
    form, program = model.form, model.program
    places = places_of(model.walls.tolist(), program, model.x, np.copy)
    row = form.jacobian[form.operators.row(model.walls[:1], 0)].toarray()[0]
    moved = _listed(
        map(program.names.variable, np.flatnonzero(form.branch.pull_back(row)).tolist())
    )
    listed = _listed(indexed(*each) for each in places)
    return f"It is held at a switch, which is in {listed}" + (
        f", and depends on {moved}." if moved else "."
    )


def _root(model: LocalModel) -> str:
    """Name a constraint whose slope is all but infinite, as that of a root is at zero."""
    form, names, first = model.form, model.program.names, model.form.operators.row_count
    if not (rows := np.flatnonzero(model.steep_constraints[first:])).size:
        return ""
    slopes = form.branch.pull_back(form.jacobian[first + rows[0]].toarray()[0])
    return (
        f"{_at(model, int(np.argmax(np.abs(slopes) * model.units)))} the slope of "
        f"{names.constraint(int(rows[0]))} in it is all but infinite, as at a root. "
        "Start away from there, or give it a bound."
    )


def _conflict(multipliers: Multipliers, original: Program) -> str:
    """Name the limits that keep the `original`'s violated constraints from being met."""
    model, names = multipliers.model, multipliers.model.program.names
    of_rows, of_bounds = _worth(multipliers), np.abs(multipliers.bounds) * model.units
    least = HOLDING * model.objective_terms.max()
    bounds = np.flatnonzero(of_bounds > least).tolist()
    holding = [names.bound(k, multipliers.bounds[k] > 0) for k in bounds]
    holding += _constraints(names, of_rows > least)
    sentences = [f"The conflict is with {_listed(holding)}."] if holding else []
    if (p := model.program.graph.p).size:
        slopes = Optimum(model.program, model.x, multipliers.weights).lam_p
        matters = np.abs(slopes) * usual_units(p) > least
        # By limit, of the constraints and then the bounds: + if the upper one counts, - the lower.
        g, first = model.form.point.constraints, model.form.operators.row_count
        excesses = g - g.clip(original.lbg, original.ubg)
        is_violated = np.abs(excesses) > model.ledger.settings.feastol
        sides = np.append(
            np.where(is_violated, excesses, multipliers.weights[first:] * (of_rows > least)),
            multipliers.bounds * (of_bounds > least),
        )
        lower, upper, _ = Optimum(original, model.x).limits_slopes()
        matters |= lower[sides < 0].any(axis=0) | upper[sides > 0].any(axis=0)
        given = [name for k, name in names.parameters(p.size) if matters[k]]
        sentences += [f"It depends on the given value of {_listed(given)}."] if given else []
    return " ".join(sentences)


def _stall(test: BranchTest) -> str:
    """Name the constraints that have no multipliers, or else the variable with most slope left."""
    multipliers = test.multipliers
    model, names = multipliers.model, multipliers.model.program.names
    first = model.form.operators.row_count
    if test.degenerate is not None:
        flat = test.degenerate.model.flat_constraints & (test.degenerate.weights != 0)
        return (
            f"The gradient of {_listed(_constraints(names, flat[first:]))} "
            "vanishes at x. State it without a power or a product."
        )
    is_near = np.logical_or(*model.within(NEAR))[first:]
    cancel = is_near & (_worth(multipliers) > DEPENDENT * model.objective_terms.sum())
    if cancel.any():
        listed = _listed(_constraints(names, cancel))
        return f"The multipliers of {listed} are huge: the limits that meet at x are dependent."
    steepness = multipliers.terms * model.units
    if steepness.max() > SINGULAR * max(abs(model.form.point.value), 1.0):
        k = int(steepness.argmax())
        return _at(model, k) + " the slope in it is all but infinite, as at a root or a pole."
    scales = multipliers.terms + model.bending(multipliers.weights)
    left = np.abs(multipliers.residual) / np.where(scales > 0, scales, 1.0)
    k = int(np.argmax(np.where(left > TIED, left, 0.0) + np.abs(model.x) * np.finfo(float).eps))
    return _at(model, k) + " it has the most slope left. Check what is singular or hidden there."


def _at(model: LocalModel, k: int) -> str:
    return f"Look at {model.program.names.variable(k)}: at {model.x[k]:.3g},"


def _worth(multipliers: Multipliers) -> Array:
    """Return by constraint its multiplier, times its change over a unit move."""
    model = multipliers.model
    return (np.abs(multipliers.weights) * model.row_scales)[model.form.operators.row_count :]


def _constraints(names: Names, chosen: Mask) -> list[str]:
    return list(map(names.constraint, np.flatnonzero(chosen).tolist()))


def _listed(names: Iterable[str]) -> str:
    """Return some names as a phrase, in which the entries of one array count as one."""
    groups: dict[str, list[str]] = {}
    for name in dict.fromkeys(names):
        groups.setdefault(re.sub(r"\[[^\]]*\]|, (call|entry) .*", "", name), []).append(name)
    phrases = [_group(each) for each in islice(groups.values(), LISTED)]
    if rest := sum(map(len, list(groups.values())[LISTED:])):
        phrases.append(f"{rest} more")
    return "; ".join(phrases)


def _group(names: Sequence[str]) -> str:
    first, *others = names
    line = first.partition(", ")[0] + ", "  # A file's name is given once.
    others = [
        name.removeprefix(line) if ", entry" in name or ", call" in name else name
        for name in others
    ]
    return (
        " and ".join([first, *others])
        if len(others) < 2
        else f"{first} to {others[-1]} ({len(names)})"
    )
