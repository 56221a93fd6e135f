"""A Pyomo solver's options, among which a script that ran Ipopt has left some of Ipopt's."""

import ast
import math
import shlex
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

from branchinfo.frontends.ipopt_options import (
    CHANGING,
    IPOPT_NAMES,
    Reformulation,
    only_steers_ipopt,
    option_file,
    translated,
)
from branchinfo.solving.methods import resolve
from branchinfo.solving.solver import Solver

#: Unless an option says otherwise, a finite bound of a Pyomo model counts however great it is.
_EVERY_BOUND = {"nlp_lower_bound_inf": -math.inf, "nlp_upper_bound_inf": math.inf}


class Request(NamedTuple):
    """What a solver's options ask for."""

    solver: Solver
    #: The options of that solver, under our names.
    settings: dict[str, Any]
    reformulation: Reformulation
    #: Ipopt would heed the suffix `scaling_factor`.
    is_scaled: bool


def parsed(text: str) -> dict[str, Any]:
    """The options in a string such as "method=bundle tol=1e-8"."""
    options = {}
    for word in shlex.split(text):
        name, equals, value = word.partition("=")
        if not equals:
            raise ValueError(f"Write each option as name=value, not {word!r}.")
        options[name] = value
    return options


def request_of(options: Mapping[str, Any], timelimit: float | None) -> Request:
    """Return what the options ask for. Those that only steer Ipopt are left out."""
    given = {name: value for name, value in options.items() if value is not None}
    # Pyomo writes an option whose name begins with OF_ into a file for Ipopt.
    for name in [name for name in given if name.startswith("OF_")]:
        given[name.removeprefix("OF_")] = given.pop(name)
    filed = option_file(given)
    solver = resolve(given.pop("method", "auto"))
    # Ipopt's program reads the file last, so its options win here, unlike in CasADi.
    given = {name: _number(value) for name, value in given.items()} | filed
    changing = {name: given.pop(name) for name in CHANGING if name in given}
    limits = [timelimit, given.pop("timelimit", None)]
    own_names = solver.option_names
    settings = translated(given) | {
        name: value
        for name, value in given.items()
        if name not in IPOPT_NAMES and (name in own_names or not only_steers_ipopt(name))
    }
    limits.append(settings.get("maxtime"))
    settings["maxtime"] = min((float(t) for t in limits if t is not None), default=None)
    is_scaled = given.get("nlp_scaling_method") == "user-scaling"
    return Request(solver, settings, Reformulation.of(_EVERY_BOUND | changing), is_scaled)


def _number(value: Any) -> Any:
    """A command line gives every value as text."""
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval(value) if isinstance(value, str) else value
    return value
