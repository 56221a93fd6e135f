"""The methods of a study: their labels, their options, and whether a finish follows them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from itertools import combinations
from typing import Any

import numpy as np

from branchinfo import registry
from branchinfo.host import Host
from branchinfo.plugins.compositions import ingredients
from branchinfo.solving.foreign import ForeignSolver
from branchinfo.solving.methods import methods, resolve
from branchinfo.solving.solver import Solver
from branchinfo.study.arguments import has_options, listed, packed
from branchinfo.study.fingerprint import digest

#: The end of the label of a method that `branch-sqp` finishes.
FINISH = "+finish"


@dataclass(frozen=True)
class Entrant:
    """A method under its label, with the options that a record shows, and packed for a worker."""

    name: str
    options: dict[str, Any]
    maxtime: float
    digest: str
    packed: bytes
    #: It is an installed method, under its own name.
    is_named: bool


def entrants_of(entries: Any, common: Mapping[str, Any]) -> list[Entrant]:
    """The methods under names of their own: a name that is taken gets a number."""
    if isinstance(entries, Mapping):
        named = listed(entries.items(), "method")
    else:
        named = [(None, method) for method in listed(entries, "method")]
    entrants: dict[str, Entrant] = {}
    for label, entry in named:
        method, own = entry if has_options(entry) else (entry, {})
        solver, options = _solver(method), {**common, **own}
        name = solver.name if label is None else str(label)
        if len(solver.stages) == 1:  # The last resort of a sequence is part of the method.
            solver = replace(solver, finish=solver.insists_on_finish)
            name += (
                FINISH if options.get("finish", solver.finish) and FINISH[1:] not in name else ""
            )
        stem = name
        if "seed" in options:
            raise ValueError("A study sets each run's seed itself. Use seeds=[...].")
        try:
            configured, settings = solver.with_options(options)
        except ValueError as error:
            raise ValueError(f"For the method {name!r}: {error}") from error
        identity = digest((_essence(solver), configured.finish, options))
        number = 1
        while name in entrants and entrants[name].digest != identity:
            number += 1
            name = f"{stem} ({number})"
        shown = {option: _storable(value) for option, value in options.items()}
        task = packed((solver, options), f"method {name!r}")
        is_named = _essence(solver) == name.removesuffix(FINISH)
        entrants[name] = Entrant(name, shown, settings.maxtime, identity, task, is_named)
    return list(entrants.values())


def subsets_of(hosts: Any) -> list[str]:
    """Return the names of the methods that are these hosts with some of their ingredients."""
    names = []
    for name in listed(hosts, "host"):
        words = ingredients(registry.look_up("host", name, registry.installed().hosts))
        if not words:
            raise ValueError(f"The host {name!r} takes none of the ingredients of an ablation.")
        subsets = (each for size in range(len(words) + 1) for each in combinations(words, size))
        names += ["+".join([name, *subset]) for subset in subsets]
    return names


def _essence(solver: Solver) -> object:
    """Return what makes a method the same in every release: its name, or else its parts."""
    named = methods().get(solver.name)
    parts, usual = (
        each and [(stage.host, stage.plugins) for stage in each.stages] for each in (solver, named)
    )
    return solver.name if digest(parts) == digest(usual) else parts


def _solver(method: Any) -> Solver:
    if isinstance(method, str) and method.endswith(FINISH):
        return replace(resolve(method.removesuffix(FINISH)), insists_on_finish=True)
    if isinstance(method, str | Solver | Host):
        return resolve(method)
    if callable(method) and not isinstance(method, type):
        host = ForeignSolver(method)
        return Solver.of(host.name, host)
    raise ValueError(
        "A method is a name, a Host instance, a result of augment, a function solver(fun, x0), "
        f"or a pair (method, options); {method!r} is none of these. To enter a class, pass "
        "lambda fun, x0: TheClass(fun).minimise(x0)."
    )


def _storable(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    is_number = isinstance(value, int | float) and math.isfinite(value)
    return value if is_number or value is None or isinstance(value, str) else repr(value)
