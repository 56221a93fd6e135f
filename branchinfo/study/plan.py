"""Turn a request into jobs. All that can be wrong with it is found here, before any run."""

import contextvars
import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from numbers import Integral, Real
from typing import Any

import numpy as np

from branchinfo import problems as catalogue
from branchinfo.base.errors import ModelError
from branchinfo.encoding.data_products import portable_graphs
from branchinfo.frontends.description import Description
from branchinfo.frontends.dispatch import describe
from branchinfo.frontends.program import Program
from branchinfo.host import Host
from branchinfo.problems import Problem
from branchinfo.registry import unknown
from branchinfo.solving.foreign import ForeignSolver
from branchinfo.solving.methods import resolve
from branchinfo.solving.solver import Solver
from branchinfo.solving.stage import evaluate_start
from branchinfo.study.fingerprint import digest, digest_program
from branchinfo.study.measure import measure, versions
from branchinfo.study.record import Record
from branchinfo.study.workers import pack

STARTS = ("published", "random")


@dataclass(frozen=True)
class Job:
    """One run to be made."""

    #: Its record, as far as that is known beforehand.
    blank: Record
    #: `measure` and its arguments, packed.
    task: list[bytes]
    #: The seconds after which it counts as hung.
    patience: float


@dataclass(frozen=True)
class _Entrant:
    name: str
    options: dict[str, Any]
    maxtime: float
    digest: str
    packed: bytes


def plan(
    problems: Any, methods: Any, sizes: Any, starts: Any, seeds: Any, options: Mapping[str, Any]
) -> list[Job]:
    """The jobs, with all methods on one instance side by side."""
    sizes, seeds = _whole_numbers(sizes, "size", 1), _whole_numbers(seeds, "seed", 0)
    if max(seeds) >= 2**32:
        raise ValueError(f"A seed must be below 2**32, not {max(seeds)}.")
    starts = list(dict.fromkeys(_listed(starts, "start")))
    for start in starts:
        if start not in STARTS:
            raise ValueError(unknown("start", start, STARTS))
    entrants = _entrants(methods, options)
    common = digest((versions()["branchinfo"], options))
    jobs = [
        job
        for problem in _problems(problems, sizes)
        for job in _jobs(problem, entrants, starts, seeds, common)
    ]
    for (instance, _), count in Counter((j.blank.instance, j.blank.method) for j in jobs).items():
        if count > 1:
            raise ValueError(
                f"Two problems are named {instance.problem!r} and have n = {instance.n}. "
                "Give each its own name."
            )
    return jobs


def _jobs(
    problem: Problem, entrants: list[_Entrant], starts: list[str], seeds: list[int], common: str
) -> Iterator[Job]:
    try:
        context = contextvars.copy_context()
        context.run(portable_graphs.set, True)
        description = context.run(describe, problem.model, problem.x0)
        program = Program.of(description)
        if "published" in starts and description.encoder is None:
            evaluate_start(program)
    except ModelError as error:
        raise ModelError(f"In the problem {problem.name!r}: {error}") from error
    optimum = None if problem.optimum is None else float(problem.optimum)
    minima = [float(value) for value in problem.local_minima]
    if not all(map(math.isfinite, [optimum or 0.0, *minima])):
        raise ValueError(f"The optimum of {problem.name!r} must be finite, or None if unknown.")
    function, model = (
        pack(measure),
        _packed(_portable(problem, description, program), f"problem {problem.name!r}"),
    )
    settings = {"study": common, "problem": digest((digest_program(program), optimum, minima))}
    for start, seed in product(starts, seeds):
        x0 = program.x0
        if start == "random":
            x0 = np.clip(replace(problem, x0=x0).random_start(seed), program.lbx, program.ubx)
        packed_start = pack(x0)
        for entrant in entrants:
            blank = Record(
                str(problem.name),
                x0.size,
                start,
                seed,
                entrant.name,
                optimum=optimum,
                maximise=bool(program.maximise),
                local_minima=minima,
                options=entrant.options,
                settings={**settings, "method": entrant.digest},
                versions=versions(),
            )
            task = [function, model, packed_start, entrant.packed, pack(blank)]
            yield Job(blank, task, patience=1.25 * entrant.maxtime + 5)


def _portable(
    problem: Problem, description: Description, program: Program
) -> Description | Callable[[], Description]:
    """A graph that calls Python, to sort or for a black box, is made again by each worker."""
    if program.oracles or program.graph.compiled.lifted.lifter.orders:
        return partial(describe, problem.model, problem.x0)
    return replace(description, deliver=None, readings=())


def _problems(problems: Any, sizes: list[int]) -> Iterator[Problem]:
    """Names and functions of n come in every size; a `Problem` has its own."""
    listed = _listed(problems, "problem")
    for position, entry in enumerate(listed):
        if isinstance(entry, str):
            if entry not in listed[:position]:
                yield from (catalogue.get(entry, n) for n in sizes)
        elif isinstance(entry, Problem):
            yield entry
        else:
            yield from (_built(entry, n) for n in sizes)


def _built(build: Any, n: int) -> Problem:
    advice = (
        "A problem is a name, a branchinfo.problems.Problem(name, model, x0), or a function that "
        f"takes n and returns one; {getattr(build, '__name__', type(build).__name__)} is none"
    )
    try:
        problem = build(n)
    except Exception as error:
        raise ModelError(f"{advice} ({type(error).__name__}: {error}).") from error
    if not isinstance(problem, Problem):
        raise ModelError(f"{advice}.")
    return problem


def _entrants(methods: Any, common: Mapping[str, Any]) -> list[_Entrant]:
    """The methods under names of their own: a name that is taken gets a number."""
    if isinstance(methods, Mapping):
        named = _listed(methods.items(), "method")
    else:
        named = [(None, method) for method in _listed(methods, "method")]
    entrants: dict[str, _Entrant] = {}
    for label, entry in named:
        method, own = entry if _has_options(entry) else (entry, {})
        solver, options = _solver(method), {**common, **own}
        name = stem = solver.name if label is None else str(label)
        if "seed" in options:
            raise ValueError("A study sets each run's seed itself. Use seeds=[...].")
        try:
            configured, settings = solver.with_options(options)
        except ValueError as error:
            raise ValueError(f"For the method {name!r}: {error}") from error
        identity, number = digest((configured, settings, options)), 1
        while name in entrants and entrants[name].digest != identity:
            number += 1
            name = f"{stem} ({number})"
        shown = {option: _storable(value) for option, value in options.items()}
        packed = _packed((solver, options), f"method {name!r}")
        entrants[name] = _Entrant(name, shown, settings.maxtime, identity, packed)
    return list(entrants.values())


def _solver(method: Any) -> Solver:
    if isinstance(method, str | Solver | Host):
        return resolve(method)
    if callable(method) and not isinstance(method, type):
        host = ForeignSolver(method)
        return Solver.of(host.name, host)
    raise ValueError(
        "A method is a name, a Host instance, a result of augment, a function solver(fun, x0), "
        f"or a pair (method, options); {method!r} is none of these."
    )


def _has_options(entry: Any) -> bool:
    return isinstance(entry, tuple | list) and len(entry) == 2 and isinstance(entry[1], Mapping)


def _packed(value: object, what: str) -> bytes:
    try:
        return pack(value)
    except Exception as error:
        raise ValueError(
            f"The {what} cannot be pickled, so it cannot go to a worker process: {error}"
        ) from error


def _storable(value: Any) -> Any:
    value = value.item() if isinstance(value, np.generic) else value
    is_number = isinstance(value, int | float) and math.isfinite(value)
    return value if is_number or value is None or isinstance(value, str) else repr(value)


def _listed(values: Any, what: str) -> list[Any]:
    is_one = isinstance(values, str | Real | Mapping) or not isinstance(values, Iterable)
    listed = [values] if is_one or _has_options(values) else list(values)
    if not listed:
        raise ValueError(f"A study needs at least one {what}.")
    return listed


def _whole_numbers(values: Any, what: str, least: int) -> list[int]:
    listed = _listed(values, what)
    for value in listed:
        if not isinstance(value, Integral) or int(value) < least:
            raise ValueError(f"A {what} must be a whole number of at least {least}, not {value!r}.")
    return list(dict.fromkeys(map(int, listed)))
