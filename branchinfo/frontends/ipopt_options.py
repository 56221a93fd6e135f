"""Ipopt's options, which scripts that come from `casadi.nlpsol` or Pyomo still carry."""

from collections.abc import Mapping
from typing import Any

#: Those that mean something to every method, with our names for them.
IPOPT_NAMES = {
    "max_iter": "maxiter",
    "max_cpu_time": "maxtime",
    "max_wall_time": "maxtime",
    "constr_viol_tol": "feastol",
    "tol": "tol",
}


def translated(options: Mapping[str, Any]) -> dict[str, Any]:
    """The limits and tolerances among Ipopt's options. The others have no counterpart."""
    return {IPOPT_NAMES[name]: value for name, value in options.items() if name in IPOPT_NAMES}
