"""Whether a Pyomo block still states what it did when it was built, but for scales.

`core.scale_model` multiplies constraints and variables by factors and renames them, and it keeps
their order. So components are paired by their order, and constraints are compared as linear rows.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

from pyomo.core import Constraint, SOSConstraint, Var, value
from pyomo.core.expr import replace_expressions
from pyomo.repn import generate_standard_repn

#: Two coefficients that differ by this share are one number, rounded in two ways.
_SAME_COEFFICIENT = 1e-9


class _LinearRow(NamedTuple):
    """lower <= the sum of coefficient * variable <= upper. The keys are variables' positions."""

    coefficients: dict[int, float]
    lower: float
    upper: float


class Statement(NamedTuple):
    """A block in numbers. The variables that it ties come first, and its own follow."""

    rows: list[_LinearRow | None]
    #: Of its own variables: the bounds, and whether each is continuous and whether it is fixed.
    domains: list[tuple[Any, ...]]
    #: The level of each SOS constraint, and its variables' positions.
    sets: list[tuple[int, list[int | None]]]


class Match(NamedTuple):
    """How a block states an original."""

    #: Each tied variable is the original's times this.
    scales: list[float]
    #: The variables and constraints that state it. Any others were added later.
    components: list[Any]


def statement_of(block: Any, tied: Sequence[Any]) -> Statement:
    """Return what the block states about the `tied` variables."""
    return _statement(tied, *_components(block))


def match(block: Any, tied: Sequence[Any], original: Statement) -> Match | None:
    """Return how the block states the original, or None if it no longer does."""
    counts = len(original.rows), len(original.domains), len(original.sets)
    constraints, variables, sets = (
        found[:count] for found, count in zip(_components(block), counts, strict=True)
    )
    if not all(each.active for each in (*constraints, *sets)):
        return None
    now = _statement(tied, constraints, variables, sets)
    if now[1:] != original[1:] or len(now.rows) != len(original.rows):
        return None
    pairs = [(row, old) for row, old in zip(now.rows, original.rows, strict=True) if row and old]
    if len(pairs) < len(now.rows):
        return None
    scales: dict[int, float] = {}
    for row, old in pairs:
        # The block's own variables have kept their scale, so they tell the row's factor.
        own = {k: 1.0 for k in old.coefficients if k >= len(tied)}
        if factor := _factor(row, old, own):
            for k in (row.coefficients.keys() & old.coefficients.keys()) - own.keys():
                scales.setdefault(k, factor * old.coefficients[k] / row.coefficients[k])
    if not all(_is_multiple(row, old, scales) for row, old in pairs):
        return None
    found = [scales.get(k, 1.0) for k in range(len(tied))]
    return Match([1.0 if _same(s, 1) else s for s in found], [*constraints, *variables, *sets])


def _components(block: Any) -> list[list[Any]]:
    kinds = Constraint, Var, SOSConstraint
    return [list(block.component_data_objects(kind, descend_into=False)) for kind in kinds]


def _statement(
    tied: Sequence[Any], constraints: list[Any], variables: list[Any], sets: list[Any]
) -> Statement:
    # Pyomo would fold a fixed variable into the limits, so a free one takes its place.
    stand_ins = {id(each): _free_variable() for each in tied if each.fixed}
    columns = [*(stand_ins.get(id(each), each) for each in tied), *variables]
    positions = {id(each): k for k, each in enumerate(columns)}
    return Statement(
        [_linear_row(each, stand_ins, positions) for each in constraints],
        [(each.bounds, each.is_continuous(), each.fixed) for each in variables],
        [(each.level, [positions.get(id(v)) for v in each.get_variables()]) for each in sets],
    )


def _free_variable() -> Any:
    variable = Var()
    variable.construct()
    return variable


def _linear_row(
    constraint: Any, stand_ins: dict[int, Any], positions: dict[int, int]
) -> _LinearRow | None:
    """Return the constraint's row, or None unless it is linear in the variables with positions."""
    lower, body, upper = constraint.to_bounded_expression(evaluate_bounds=True)
    body = replace_expressions(body, stand_ins) if stand_ins else body
    terms = generate_standard_repn(body, quadratic=False)
    if not terms.is_linear() or any(id(each) not in positions for each in terms.linear_vars):
        return None
    pairs, constant = zip(terms.linear_vars, terms.linear_coefs, strict=True), value(terms.constant)
    return _LinearRow(
        {positions[id(variable)]: number for variable, number in pairs if number},
        -math.inf if lower is None else lower - constant,
        math.inf if upper is None else upper - constant,
    )


def _factor(row: _LinearRow, old: _LinearRow, scales: dict[int, float]) -> float:
    """Return the multiple of `old` that a row is, by a variable of known scale. 0 is unknown."""
    known = (k for k in old.coefficients if k in scales)
    return next((row.coefficients.get(k, 0) * scales[k] / old.coefficients[k] for k in known), 0.0)


def _is_multiple(row: _LinearRow, old: _LinearRow, scales: dict[int, float]) -> bool:
    scales = {k: scales.get(k, 1.0) for k in old.coefficients}
    factor = _factor(row, old, scales)
    if not factor or row.coefficients.keys() != old.coefficients.keys():
        return False
    limits = sorted([factor * old.lower, factor * old.upper])
    return all(map(_same, (row.lower, row.upper), limits)) and all(
        _same(row.coefficients[k] * scales[k], factor * number)
        for k, number in old.coefficients.items()
    )


def _same(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_SAME_COEFFICIENT)
