"""The options of `opti.solver(...)` that change the problem.

Opti has no call that returns its options. They show only in a solver that has been built, and
building one empties Ipopt's log file, prints banners and may run a compiler. So importing this
module wraps `Opti.solver` and `Opti.copy`, which do what they did and also note the options here.
"""

import functools
import warnings
import weakref
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from branchinfo.base.errors import ModelError
from branchinfo.frontends.ipopt_options import (
    Reformulation,
    check_names,
    ipopt_part,
    with_option_file,
)


class _Options(NamedTuple):
    ipopt: Mapping[str, Any] = {}
    is_discrete: bool = False


_NOTED: weakref.WeakKeyDictionary[ca.Opti, _Options] = weakref.WeakKeyDictionary()
_solver, _copy = ca.Opti.solver, ca.Opti.copy


def reformulation_of(opti: ca.Opti) -> Reformulation:
    """Return how the options of the last `opti.solver(...)` change the problem."""
    if opti not in _NOTED:
        if _names_a_solver(opti):
            warnings.warn(
                "The options of this Opti's solver cannot be read, so one that changes the "
                "problem, such as obj_scaling_factor, has no effect. Call opti.solver on this "
                "very object after branchinfo is imported.",
                stacklevel=2,
            )
        _NOTED[opti] = _Options()
    options = _NOTED[opti]
    if options.is_discrete:
        raise ModelError(
            "Integer variables are not supported, but opti.solver was given `discrete`."
        )
    check_names(options.ipopt)
    return Reformulation.of(with_option_file(options.ipopt))


def _names_a_solver(opti: ca.Opti) -> bool:
    """Tell whether `solver` was called, by a problem whose x is sparse: none is built for it."""
    probe = opti.advanced
    probe.subject_to()
    probe.minimize(ca.sumsqr(probe.variable(ca.Sparsity.lower(2))))
    try:
        probe.to_function("probe", [], [])
    except RuntimeError as error:
        return "must call 'solver'" not in str(error)
    return True


def _read(name: str, of_plugin: Any = (), of_solver: Any = ()) -> _Options:
    """Return what matters in the arguments of `Opti.solver`, merged as CasADi merges them."""
    options = dict(of_plugin) | ({name: of_solver} if of_solver else {})
    ipopt = ipopt_part(options) if name == "ipopt" else {}
    return _Options(ipopt, bool(np.any(options.get("discrete", False))))


@functools.wraps(_solver)
def _noting_solver(opti: ca.Opti, *arguments: Any) -> None:
    _solver(opti, *arguments)
    _NOTED.pop(opti, None)
    # What CasADi takes here and refuses only in `solve` must not raise in the user's call.
    with suppress(TypeError, ValueError):
        _NOTED[opti] = _read(*arguments)


@functools.wraps(_copy)
def _noting_copy(opti: ca.Opti) -> ca.Opti:
    copy = _copy(opti)
    if opti in _NOTED:
        _NOTED[copy] = _NOTED[opti]
    return copy


ca.Opti.solver, ca.Opti.copy = _noting_solver, _noting_copy
