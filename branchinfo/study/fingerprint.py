"""Digests that tell whether a stored run had the same problem and method as a planned one.

A pickle will not do: it changes with line numbers, file names and the order of a set.
"""

import dis
import hashlib
import site
import sys
from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cached_property
from pathlib import Path
from types import CellType, CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np

from branchinfo.frontends.program import Program

#: The version of the recipe. The first took in the library's own fields, which releases change.
DIGESTS = "2"

_INSTALLED = (site.getusersitepackages(), *site.getsitepackages())
_OURS = ("branchinfo", "branchinfo_adapters")


def digest(value: object) -> str:
    """A digest of data, objects and functions. Installed code counts by name, a user's in full."""
    return _digest(value, {})


def digest_program(program: Program) -> str:
    """A digest of a model by what it computes, since its symbols' names may change on rebuilding.

    Each probe takes in every operator's arms, so a change to an arm that is not active shows too.
    """
    probes = []
    for number, radius in enumerate((0.0, 0.01, 0.1, 1.0, 10.0)):
        x = program.x0 + radius * np.sin((number + 1.5) * np.arange(1, program.x0.size + 1))
        point = program.graph.evaluate(np.clip(x, program.lbx, program.ubx))
        rows = np.arcsinh(point.rows[np.isfinite(point.rows)])
        probes.append(f"{point.value:.11g} {np.abs(rows).sum():.11g} {np.exp(rows / 9).sum():.11g}")
    written_by_hand = None if program.encoder is program.graph else program.encoder
    limits = (program.lbx, program.ubx, program.lbg, program.ubg)
    return digest((probes, written_by_hand, program.x0, limits, program.maximise))


def _digest(value: Any, seen: dict[int, tuple[object, str]]) -> str:
    if isinstance(value, float):
        value = int(value) if value.is_integer() else float(value)  # 60.0 is the setting 60.
    if value is None or isinstance(value, bool | int | float | complex | str | bytes):
        return _hash(repr(value).encode())
    if isinstance(value, np.ndarray) and not value.dtype.hasobject:
        return _hash(f"{value.dtype}{value.shape}".encode() + value.tobytes())
    if id(value) not in seen:
        seen[id(value)] = (value, "cycle")  # Holding the value keeps its id from being reused.
        parts = [_digest(part, seen) for part in _parts(value)]
        if isinstance(value, set | frozenset):
            parts.sort()
        seen[id(value)] = (value, _hash(" ".join(parts).encode()))
    return seen[id(value)][1]


def _parts(value: Any) -> list[Any]:
    """What a value's behaviour depends on."""
    if isinstance(value, list | tuple | set | frozenset):
        return list(value)
    if isinstance(value, Mapping):
        return sorted(value.items(), key=lambda item: str(item[0]))
    if isinstance(value, CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, ModuleType):
        source = None if _is_installed(value.__name__) else getattr(value, "__file__", None)
        return [value.__name__, source and Path(source).read_bytes()]
    if isinstance(value, FunctionType):
        return _function_parts(value)
    if isinstance(value, type):
        return _class_parts(value)
    if is_dataclass(value) and type(value).__module__.partition(".")[0] in _OURS:
        given = {spec.name: (getattr(value, spec.name), spec.default) for spec in fields(value)}
        changed = {name: own for name, (own, usual) in given.items() if not _is(own, usual)}
        return [type(value).__name__, changed]
    if not isinstance(value, MethodType) and hasattr(value, "__wrapped__"):
        return [type(value), value.__wrapped__]  # A static method, a cache or a compiled function.
    if isinstance(value, property | cached_property):
        return [value.fget if isinstance(value, property) else value.func]
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:
        return [type(value)]
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _is(value: object, default: object) -> bool:
    return value is default or (isinstance(value, int | float | str) and value == default)


def _function_parts(function: FunctionType) -> list[Any]:
    cells = [cell.cell_contents for cell in function.__closure__ or () if cell != CellType()]
    if _is_installed(function.__module__):
        return [function.__module__, function.__qualname__, cells]
    scope = function.__globals__
    used = {name: scope[name] for name in _names(function.__code__) if name in scope}
    return [function.__code__, function.__defaults__, function.__kwdefaults__, cells, used]


def _class_parts(cls: type) -> list[Any]:
    if cls.__module__.partition(".")[0] in _OURS:  # It may move to another module.
        return [cls.__name__]
    if _is_installed(cls.__module__):
        return [cls.__module__, cls.__qualname__]
    members = {
        name: member
        for name, member in vars(cls).items()
        if not name.startswith(("__", "_abc_")) or name in ("__call__", "__init__", "__post_init__")
    }
    return [cls.__name__, cls.__bases__, members]


def _names(code: CodeType) -> Iterator[str]:
    """The globals that the code reads. `co_names` would add the names of attributes."""
    for step in dis.get_instructions(code):
        if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
            yield step.argval
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)


def _is_installed(module: str | None) -> bool:
    package = (module or "").partition(".")[0]
    if package in _OURS or package in sys.stdlib_module_names:
        return True
    file = getattr(sys.modules.get(package), "__file__", None) or ""
    return package != "__main__" and file.startswith(_INSTALLED)


def _hash(data: bytes) -> str:
    return hashlib.sha256(data).hexdigest()[:16]
