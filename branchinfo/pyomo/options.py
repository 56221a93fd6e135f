"""A Pyomo solver's options, among which a script that ran Ipopt has left some of Ipopt's."""

import ast
import shlex
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

from branchinfo.frontends.ipopt_options import CHANGING, IPOPT_NAMES, only_steers_ipopt, translated


def parsed(text: str) -> dict[str, Any]:
    """The options in a string such as "method=bundle tol=1e-8"."""
    options = {}
    for word in shlex.split(text):
        name, equals, value = word.partition("=")
        if not equals:
            raise ValueError(f"Write each option as name=value, not {word!r}.")
        options[name] = value
    return options


def ours(given: Mapping[str, Any], own_names: set[str]) -> dict[str, Any]:
    """The options without those that only steer Ipopt, and with its limits under our names."""
    given = {name: _number(value) for name, value in given.items() if value is not None}
    kept = {
        name: value
        for name, value in given.items()
        if name not in IPOPT_NAMES
        and (name in own_names or name in CHANGING or not only_steers_ipopt(name, value))
    }
    return translated(given) | kept


def _number(value: Any) -> Any:
    """A command line gives every value as text."""
    with suppress(ValueError, SyntaxError):
        return ast.literal_eval(value) if isinstance(value, str) else value
    return value
