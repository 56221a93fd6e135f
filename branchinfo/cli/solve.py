"""`branchinfo solve`: one model, one method, one result."""

import argparse
import json
import math
import sys
from contextlib import redirect_stdout
from typing import Any

import numpy as np
from scipy.optimize import Bounds

from branchinfo.cli.models import load
from branchinfo.cli.vectors import read_vector
from branchinfo.result import Result
from branchinfo.solving.methods import minimize

_FIELDS = (
    *(
        "success",
        "proven",
        "status",
        "message",
        "method",
        "encoding",
        "fun",
        "x",
        "stationarity",
        "maxcv",
    ),
    *("nit", "nfev", "njev", "nqp"),
)


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    add = parser.add_argument
    add("model", help="a test problem's name, model.py:name or model.casadi")
    add("-n", type=int, help="the number of variables, where the model leaves it open")
    add("--x0", help="the start: a list such as 1,2,3, or a .npy, text, CSV or JSON file")
    add("-p", help="the parameters' values, given as for --x0")
    add("--lower", default="-inf", help="lower bounds: one number, or as for --x0")
    add("--upper", default="inf", help="upper bounds: one number, or as for --x0")
    add("--method", default="auto", help="see `branchinfo list` (default: auto)")
    add("--plugin", action="append", default=[], metavar="NAME", help="add an installed plugin")
    add("--tol", type=float, help="the tolerance of the stationarity test")
    add("--maxiter", type=int, help="the iteration limit")
    add("--maxtime", type=float, metavar="SECONDS", help="the time limit")
    add("--seed", type=int, help="the seed of a method that samples")
    add("--starts", type=int, metavar="N", help="draw this many more starts")
    add("--start", action="append", metavar="X", help="or add this one, given as for --x0")
    add("--workers", type=int, help="the number of processes that the starts run in")
    add("--option", action="append", default=[], metavar="NAME=VALUE", help="any other option")
    add("--json", action="store_true", help="print the result as one JSON object")
    add("--quiet", action="store_true", help="show no progress")


def run(arguments: argparse.Namespace) -> int:
    """Solve and print the result, which after Ctrl-C is the best point so far."""
    x0, p, lower, upper = (
        None if text is None else read_vector(text)
        for text in (arguments.x0, arguments.p, arguments.lower, arguments.upper)
    )
    n = x0.size if arguments.n is None and x0 is not None else arguments.n
    problem = load(arguments.model, n)
    if arguments.n not in (None, np.size(problem.x0)):
        raise ValueError(f"-n is {n}, but {problem.name} has {np.size(problem.x0)} variables.")
    is_bounded = (arguments.lower, arguments.upper) != ("-inf", "inf")
    names = "tol", "maxiter", "maxtime", "seed", "starts", "workers"
    options = {name: value for name in names if (value := getattr(arguments, name)) is not None}
    if arguments.start:
        if "starts" in options:
            raise ValueError("Give a number of --starts, or each --start, not both.")
        options["starts"] = list(map(read_vector, arguments.start))
    with redirect_stdout(sys.stderr):
        result = minimize(
            problem.model,
            problem.x0 if x0 is None else x0,
            method=arguments.method,
            bounds=Bounds(lower, upper) if is_bounded or problem.bounds is None else problem.bounds,
            constraints=problem.constraints,
            p=p,
            plugins=arguments.plugin,
            options={
                "disp": not arguments.quiet,
                **options,
                **dict(map(parse_option, arguments.option)),
            },
        )
    print(json.dumps(_as_json(result)) if arguments.json else result)
    return 0 if result.success else 1


def parse_option(text: str) -> tuple[str, Any]:
    """The name and the value in NAME=VALUE."""
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"Write --option as NAME=VALUE, not {text!r}.")
    if value.lower() in ("true", "false"):
        return name, value.lower() == "true"
    for number in (int, float):
        try:
            return name, number(value)
        except ValueError:
            continue
    return name, value


def _as_json(result: Result) -> dict[str, Any]:
    """The result's main fields. JSON has no NaN or infinity, so these become null."""
    fields = {name: np.asarray(result[name]).tolist() for name in _FIELDS}
    fields["violations"] = [
        {"name": name, "amount": _finite(amount)} for name, amount in result.violations
    ]
    if "minima" in result:
        fields["minima"] = list(map(_as_json, result.minima))
    return {name: _finite(value) for name, value in fields.items()}


def _finite(value: Any) -> Any:
    return None if isinstance(value, float) and not math.isfinite(value) else value
