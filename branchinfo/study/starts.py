"""The starts of a study: each is a label and a rule that gives a problem's x0 for a seed."""

from collections.abc import Callable, Mapping
from numbers import Real
from typing import Any

import numpy as np

from branchinfo.base.arrays import Array, as_vector
from branchinfo.base.errors import ModelError
from branchinfo.problems import Problem
from branchinfo.registry import unknown
from branchinfo.study.arguments import listed
from branchinfo.study.record import PUBLISHED

Rule = Callable[[Problem, int], Any]

NAMED: dict[str, Rule] = {
    PUBLISHED: lambda problem, seed: problem.x0,
    "random": lambda problem, seed: problem.random_start(seed),
}


def starts_of(starts: Any) -> dict[str, Rule]:
    """The rules by label. A start that is given without one is "given 1", "given 2" and so on."""
    if isinstance(starts, Mapping):
        labelled = [(str(label), start) for label, start in listed(starts.items(), "start")]
    else:
        entries = listed(starts, "start")
        if all(isinstance(entry, Real) for entry in entries):
            entries = [entries]
        numbers = np.cumsum([not isinstance(entry, str) for entry in entries])
        labelled = [
            (entry if isinstance(entry, str) else f"given {number}", entry)
            for entry, number in zip(entries, numbers, strict=True)
        ]
    return {label: _rule(start) for label, start in labelled}


def start_for(problem: Problem, label: str, rule: Rule, seed: int) -> Array:
    """A rule's start, checked."""
    try:
        return as_vector(rule(problem, seed), f"The start {label!r}", np.size(problem.x0))
    except TypeError as error:
        advice = "A function in starts takes the problem and the seed"
        raise ModelError(f"{advice}, but {label!r} raised TypeError: {error}") from error
    except ModelError as error:
        raise ModelError(f"In the problem {problem.name!r}: {error}") from error


def _rule(start: Any) -> Rule:
    if isinstance(start, str):
        if start not in NAMED:
            raise ValueError(unknown("start", start, NAMED))
        return NAMED[start]
    return start if callable(start) else lambda problem, seed: start
