"""What Pyomo has no public call for. No other file uses a private part of Pyomo.

A `Piecewise` has setters for its points and its kind, but no getters. A `Complementarity` shows its
sides only by `to_standard_form`, which changes the user's model, and what `mpec` leaves of it is
marked privately. `tests/pyomo_solver/test_pyomo_internals.py` fails if any of these fields changes.
"""

from typing import Any, NamedTuple

from pyomo.core import ConcreteModel, Piecewise, Var, value

_MARKS = ("_complementarity", "_complementarity_type")


class Curve(NamedTuple):
    """The arguments of a `Piecewise`. `bound` is a `Bound`, and `form` a `PWRepn`."""

    knots: tuple[Any, ...]
    heights: tuple[Any, ...]
    bound: Any
    form: Any


def curve_of(block: Any) -> Curve:
    """Return the arguments from which a member of a `Piecewise` was built."""
    knots, heights = (tuple(map(value, part)) for part in (block._domain_pts, block._range_pts))
    return Curve(knots, heights, block._bound_type, block.parent_component()._pw_rep)


def model_with(curve: Curve) -> Any:
    """Return a new model with the variables `x` and `y`, and this `curve` between them."""
    model = ConcreteModel()
    model.x, model.y = Var(), Var()
    quiet = {"warning_tol": -1.0, "warn_domain_coverage": False, "unbounded_domain_var": True}
    points = {"pw_pts": list(curve.knots), "f_rule": list(curve.heights)}
    block = Piecewise(
        model.y, model.x, pw_constr_type=curve.bound, force_pw=True, **points, **quiet
    )
    block._pw_rep = curve.form  # As a keyword, a deprecated form would be reported once more.
    model.curve = block
    return model


def has_sides(block: Any) -> bool:
    """Return whether a block holds the sides of a complementarity, transformed or not."""
    return hasattr(block, "_args")


def sides_of(block: Any) -> list[tuple[Any, ...]]:
    """Return each side of a complementarity as (lower, body, upper), or an equality's two sides."""
    return [block._canonical_expression(side) for side in block._args]


def is_marked(constraint: Any) -> bool:
    """Return whether `mpec.nl` or `mpec.standard_form` left a complementarity on a constraint."""
    return any(hasattr(constraint, mark) for mark in _MARKS)


def key_by_labels(solution: Any) -> None:
    """Declare that a `Solution`'s keys are the labels of a symbol map, as `add_solution` asks."""
    solution._cuid = False


def attach_model(loader: Any, model: Any) -> None:
    """Give a solution loader the model whose suffixes its base class fills."""
    loader._pyomo_model = model
