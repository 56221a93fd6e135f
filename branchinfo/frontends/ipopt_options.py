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
#: Those that scripts often set, and that mean nothing here.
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
}


def translated(options: Mapping[str, Any]) -> dict[str, Any]:
    """The limits and tolerances among Ipopt's options. The others have no counterpart."""
    return {IPOPT_NAMES[name]: value for name, value in options.items() if name in IPOPT_NAMES}
