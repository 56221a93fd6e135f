"""Turn a request into jobs. All that can be wrong with it is found here, before any run."""

import contextvars
import math
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from branchinfo import problems as catalogue
from branchinfo.base.arrays import Array
from branchinfo.base.errors import ModelError
from branchinfo.base.workers import pack
from branchinfo.encoding.data_products import portable_graphs
from branchinfo.frontends.description import Description
from branchinfo.frontends.dispatch import describe
from branchinfo.frontends.names import Names
from branchinfo.frontends.program import Program
from branchinfo.problems import Problem
from branchinfo.study.arguments import listed, packed, whole_numbers
from branchinfo.study.entrants import Entrant, entrants_of
from branchinfo.study.fingerprint import DIGESTS, digest, digest_program
from branchinfo.study.measure import measure, versions
from branchinfo.study.record import OWN, PUBLISHED, Record
from branchinfo.study.starts import NAMED, Rule, start_for, starts_of


@dataclass(frozen=True)
class Job:
    """One run to be made."""

    #: Its record, as far as that is known beforehand.
    blank: Record
    #: `measure` and its arguments, packed.
    task: list[bytes]
    #: The seconds after which it counts as hung.
    patience: float
    #: Whether the method is known by its name, and so holds no code of the user's.
    is_named: bool


def plan(
    problems: Any, methods: Any, sizes: Any, starts: Any, seeds: Any, options: Mapping[str, Any]
) -> list[Job]:
    """The jobs, with all methods on one instance side by side."""
    sizes, seeds = whole_numbers(sizes, "size", 1), whole_numbers(seeds, "seed", 0)
    if max(seeds) >= 2**32:
        raise ValueError(f"A seed must be below 2**32, not {max(seeds)}.")
    starts, entrants = starts_of(starts), entrants_of(methods, options)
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
    problem: Problem,
    entrants: list[Entrant],
    starts: dict[str, Rule],
    seeds: list[int],
    common: str,
) -> Iterator[Job]:
    try:
        context = contextvars.copy_context()
        context.run(portable_graphs.set, True)
        description = context.run(_reader(problem))
        program = Program.of(description)
        if PUBLISHED in starts and description.encoder is None:
            program.evaluate_start()
    except ModelError as error:
        raise ModelError(f"In the problem {problem.name!r}: {error}") from error
    optimum = None if problem.optimum is None else float(problem.optimum)
    minima = [float(value) for value in problem.local_minima]
    if not all(map(math.isfinite, [optimum or 0.0, *minima])):
        raise ValueError(f"The optimum of {problem.name!r} must be finite, or None if unknown.")
    function, model = (
        pack(measure),
        packed(_portable(problem, description, program), f"problem {problem.name!r}"),
    )
    own = digest((digest_program(program), optimum, minima))
    settings = {"digests": DIGESTS, "study": common, "problem": own}
    for (start, rule), seed in product(starts.items(), seeds):
        x0 = start_for(replace(problem, x0=program.x0), start, rule, seed)
        x0 = x0 if rule is NAMED[PUBLISHED] else np.clip(x0, program.lbx, program.ubx)
        given = {} if rule is NAMED.get(start) else {"start": digest(x0)}
        packed_start = pack(x0)
        label = OWN if start == PUBLISHED and not _is_published(problem.name, x0) else start
        for entrant in entrants:
            blank = Record(
                str(problem.name),
                x0.size,
                label,
                seed,
                entrant.name,
                optimum=optimum,
                maximise=bool(program.maximise),
                local_minima=minima,
                options=entrant.options,
                settings={**settings, **given, "method": entrant.digest},
                versions=versions(),
            )
            task = [function, model, packed_start, entrant.packed, pack(blank)]
            yield Job(blank, task, 1.25 * entrant.maxtime + 5, entrant.is_named)


def _is_published(name: str, x0: Array) -> bool:
    """Tell whether this is a named problem's usual start."""
    if name not in catalogue.names() or name in catalogue.sets["fits"]:
        return False
    return np.array_equal(np.ravel(catalogue.get(name, max(x0.size, 2)).x0), x0)


def _reader(problem: Problem) -> Callable[[], Description]:
    limits = {"bounds": problem.bounds, "constraints": problem.constraints}
    return partial(describe, problem.model, problem.x0, **limits)


def _portable(
    problem: Problem, description: Description, program: Program
) -> Description | Callable[[], Description]:
    """A graph that calls Python, to sort or for a black box, is made again by each worker."""
    if program.oracles or program.graph.has_sorts:
        return _reader(problem)
    return replace(description, deliver=None, readings=(), names=Names(), moving_limits=None)


def _problems(problems: Any, sizes: list[int]) -> Iterator[Problem]:
    """Names and functions of n come in every size that they have; a `Problem` has its own."""
    seen: set[str] = set()
    for entry in listed(problems, "problem"):
        if isinstance(entry, Problem):
            yield entry
        elif not isinstance(entry, str):
            yield from (_built(entry, n) for n in sizes)
        else:
            for name in catalogue.members(entry):
                built = () if name in seen else (catalogue.get(name, n) for n in sizes)
                yield from {np.size(problem.x0): problem for problem in built}.values()
                seen.add(name)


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
