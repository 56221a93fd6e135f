"""Ipopt's options, which scripts that come from `casadi.nlpsol` or Pyomo still carry.

Some set limits and tolerances, three change the problem, and the rest only steer Ipopt's method.
That includes `fixed_variable_treatment`, and `bound_relax_factor`, which moves a bound by no more
than `constr_viol_tol`.
"""

import functools
import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from difflib import get_close_matches
from itertools import pairwise
from pathlib import Path
from typing import Any, Self

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.errors import ModelError

#: Those that change the problem, with Ipopt's defaults.
CHANGING = {"obj_scaling_factor": 1.0, "nlp_lower_bound_inf": -1e19, "nlp_upper_bound_inf": 1e19}
#: Those that mean something to every method, with our names for them.
IPOPT_NAMES = {
    "max_iter": "maxiter",
    "max_cpu_time": "maxtime",
    "max_wall_time": "maxtime",
    "constr_viol_tol": "feastol",
    "tol": "tol",
}
#: Those that scripts often set, and that leave the solve as it is.
IPOPT_ONLY = {
    "print_level",
    "sb",
    "output_file",
    "linear_solver",
    "mu_strategy",
    "mu_init",
    "nlp_scaling_method",
    "hessian_approximation",
    "acceptable_tol",
    "acceptable_iter",
    "warm_start_init_point",
    "halt_on_ampl_error",
    "wantsol",
    "outlev",
}
#: From these values of `print_level`, Ipopt prints a summary, and a line for each iteration.
SUMMARY, ITERATIONS = 3, 5
#: A name this much like one of ours, by difflib's ratio, is a slip: one wrong letter in five.
_SLIP = 0.8


@dataclass(frozen=True)
class Reformulation:
    """How Ipopt's options change a problem."""

    maximise: bool = False
    #: A bound at or beyond these is no bound.
    least: float = CHANGING["nlp_lower_bound_inf"]
    greatest: float = CHANGING["nlp_upper_bound_inf"]

    @classmethod
    def of(cls, options: Mapping[str, Any]) -> Self:
        """Read the options. The size of `obj_scaling_factor` changes neither x nor multipliers."""
        factor, least, greatest = (float(options.get(*option)) for option in CHANGING.items())
        if not 0 < abs(factor) < np.inf:
            raise ModelError(f"obj_scaling_factor must be finite and not zero, but it is {factor}.")
        return cls(factor < 0, least, greatest)

    def limits(self, lower: Array, upper: Array) -> tuple[Array, Array]:
        """The bounds that Ipopt would heed. An equality always holds."""
        is_range = lower < upper
        return (
            np.where(is_range & (lower <= self.least), -np.inf, lower),
            np.where(is_range & (upper >= self.greatest), np.inf, upper),
        )


#: No change: every finite bound counts.
AS_WRITTEN = Reformulation(False, -np.inf, np.inf)


def translated(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the limits, the tolerances and the output among Ipopt's options, by our names."""
    ours = {IPOPT_NAMES[name]: value for name, value in options.items() if name in IPOPT_NAMES}
    if {"max_cpu_time", "max_wall_time"} <= options.keys():
        ours["maxtime"] = min(options["max_cpu_time"], options["max_wall_time"])
    if (level := float(options.get("print_level", 0))) >= SUMMARY:
        ours["disp"] = 2 if level >= ITERATIONS else 1
    return ours


def ipopt_part(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return Ipopt's options among CasADi's, where they are nested or have dotted names."""
    dotted = (name for name in options if name.startswith("ipopt."))
    return dict(options.get("ipopt", {})) | {n.removeprefix("ipopt."): options[n] for n in dotted}


def option_file(options: Mapping[str, Any]) -> dict[str, float]:
    """Return the options that matter in `option_file_name`. As in Ipopt, it need not exist."""
    path = Path(options.get("option_file_name") or "")
    lines = path.read_text("utf-8-sig", "replace").splitlines() if path.is_file() else []
    words = [word.strip('"') for line in lines for word in line.partition("#")[0].split()]
    filed: dict[str, float] = {}
    for name, value in pairwise([*words, ""]):
        if name in CHANGING or name in IPOPT_NAMES:
            try:
                number = float(value.lower().replace("d", "e"))  # Fortran's 1d-8 is allowed.
            except ValueError:
                raise ModelError(f"In {path}, {name} must be a number, not {value!r}.") from None
            filed.setdefault(name, number)  # Ipopt keeps the first of two.
    return filed


def with_option_file(options: Mapping[str, Any]) -> dict[str, Any]:
    """Return the options and those of their file. As in CasADi, the former win."""
    return option_file(options) | dict(options)


def check_names(options: Mapping[str, Any]) -> None:
    """Refuse a misspelling of an option that matters here, and warn of other unknown names."""
    meaningful = [*CHANGING, *IPOPT_NAMES, "option_file_name"]
    for name in options:
        if name in meaningful or only_steers_ipopt(name):
            continue
        for near in get_close_matches(name.lower(), meaningful, 1, _SLIP):
            raise ModelError(f"Unknown Ipopt option {name!r}. Did you mean {near!r}?")
        warnings.warn(f"Unknown Ipopt option {name!r} has no effect.", stacklevel=4)


def only_steers_ipopt(name: str) -> bool:
    """Tell whether Ipopt has an option of this name."""
    if name in IPOPT_ONLY:
        return True
    return f"No such IPOPT option: {name}" not in _complaint("ipopt", name)


def is_casadis_option(name: str) -> bool:
    """Tell whether `casadi.nlpsol` takes an option of this name beside Ipopt's own."""
    return f"Unknown option: {name}" not in _complaint(None, name)


@functools.cache
def _complaint(group: str | None, name: str) -> str:
    """Return CasADi's error for a solver with this option, in this group if it is nested.

    The option "~" sorts last, and stops it before it opens any file. The value is of a type that
    CasADi does not pass on to Ipopt, which would print its objections.
    """
    x, options = ca.SX.sym("x"), {name: [0.5, 0.5], "~": 0}
    try:
        ca.nlpsol("names", "ipopt", {"x": x, "f": x}, {group: options} if group else options)
    except (RuntimeError, NotImplementedError) as error:
        return str(error)
    return ""
