"""The options of `opti.solver(...)` that change the problem.

Opti has no call that returns its options. So a copy of it builds its solver, for a problem of one
variable if the options allow that, and they are read from the solver's serialised form.
"""

import io
import re
import struct
from contextlib import redirect_stdout
from typing import Any

import casadi as ca

from branchinfo.base.errors import ModelError
from branchinfo.encoding.serialised import fields_of
from branchinfo.frontends.ipopt_options import (
    CHANGING,
    Reformulation,
    check_names,
    with_option_file,
)

#: What follows the name of an option: labels, then an integer, a double or a string's length.
_VALUE = rb"G.{0,80}?GenericType::type.{0,20}?GenericType::d(J.{8}|d.{8}|si.{4})"
_DISCRETE = "Integer variables are not supported, but opti.solver was given `discrete`."


class SolverOptions:
    """Reads one problem's options at each solve, or only once if its solver is slow to build."""

    def __init__(self) -> None:
        self._reformulation, self._serialised, self._is_slow = Reformulation(), "", False

    def read(self, opti: ca.OptiAdvanced) -> Reformulation:
        """How the options change the problem."""
        if self._is_slow:
            return self._reformulation
        small = opti.advanced
        small.subject_to()
        small.minimize(small.variable())
        try:
            solver, is_whole = _solver_of(small), False
        except RuntimeError as error:
            if "must call 'solver'" in str(error):
                return Reformulation()
            solver, is_whole = _solver_of_whole(opti), True
        if solver is None:
            self._reformulation, self._is_slow = Reformulation(), True
        elif (serialised := solver.serialize()) != self._serialised:
            fields = fields_of(solver)
            if _is_discrete(fields):
                raise ModelError(_DISCRETE)
            self._reformulation = Reformulation.of(with_option_file(_ipopt_options(fields)))
            self._serialised = serialised
            self._is_slow = is_whole or b"FunctionInternal::jitb\x01" in fields
        return self._reformulation


def _solver_of(opti: ca.OptiAdvanced) -> ca.Function:
    opti.callback_class()
    with redirect_stdout(io.StringIO()):  # Some solvers print a banner when they are built.
        parts = opti.to_function("solve", [], [opti.x]).find_functions(0)
    return next(part for part in parts if part.name() == "solver")


def _solver_of_whole(opti: ca.OptiAdvanced) -> ca.Function | None:
    """For options that fit only the problem's own size. None if CasADi cannot use them either."""
    try:
        return _solver_of(opti.advanced)
    except RuntimeError as error:
        if "discrete" in str(error).lower():
            raise ModelError(_DISCRETE) from error
        if unknown := re.search(r"No such IPOPT option: (\S+)", str(error)):
            check_names({unknown[1]: 0})
        return None


def _is_discrete(fields: bytes) -> bool:
    return re.search(rb"Nlpsol::discreteVJ.{8}(b\x00)*b\x01", fields, re.DOTALL) is not None


def _ipopt_options(fields: bytes) -> dict[str, Any]:
    options: dict[str, Any] = {}
    fields = fields.partition(b"IpoptInterface::opts")[2]
    for name in (*CHANGING, "option_file_name"):
        if found := re.search(b"\0" + name.encode() + _VALUE, fields, re.DOTALL):
            kind, data = found[1][:1], found[1][1:]
            if kind == b"s":
                (length,) = struct.unpack("i", data[1:])
                options[name] = fields[found.end() : found.end() + length].decode()
            else:
                (options[name],) = struct.unpack("q" if kind == b"J" else "d", data)
    return options
