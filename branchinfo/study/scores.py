"""The one rule by which runs are scored. Tables, plots and the report all read it."""

import math
import warnings
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np

from branchinfo.registry import unknown
from branchinfo.study.record import COLUMNS, COSTS, OWN, PUBLISHED, Instance, Record


@dataclass(frozen=True, repr=False)
class Scores:
    """Runs, and what each spent on reaching an accuracy."""

    runs: tuple[Record, ...]
    #: A run has solved its problem at a gap of `accuracy * max(1, |reference|)`.
    accuracy: float = 1e-4
    #: The tables and the report are repeated for each of these.
    more_accuracies: tuple[float, ...] = ()

    def __post_init__(self) -> None:
        if isinstance(self.accuracy, list | tuple | np.ndarray) and len(self.accuracy):
            object.__setattr__(self, "more_accuracies", tuple(self.accuracy[1:]))
            object.__setattr__(self, "accuracy", self.accuracy[0])
        for accuracy in (self.accuracy, *self.more_accuracies):
            if not isinstance(accuracy, Real) or not 0 < accuracy < math.inf:
                raise ValueError(f"The accuracy must be a positive number, not {accuracy!r}.")

    @property
    def methods(self) -> list[str]:
        """The methods' names."""
        return list(dict.fromkeys(run.method for run in self.runs))

    def at(self, accuracy: float) -> Self:
        """The same runs, scored at this accuracy alone."""
        return replace(self, accuracy=accuracy, more_accuracies=())

    def by_accuracy(self) -> list[Self]:
        """The study at each of its accuracies."""
        return [self.at(accuracy) for accuracy in (self.accuracy, *self.more_accuracies)]

    def select(self, **columns: Any) -> Self:
        """The runs with these values, such as `select(n=50, method=["qn", "gs"])`."""
        wanted = {}
        for name, value in columns.items():
            if name not in COLUMNS:
                raise ValueError(unknown("column", name, COLUMNS))
            is_several = isinstance(value, Iterable) and not isinstance(value, str)
            wanted[name] = list(value) if is_several else [value]
        for method in wanted.get("method", ()):
            if self.runs and method not in self.methods:
                warnings.warn(unknown("method", method, self.methods), stacklevel=2)
        if PUBLISHED in wanted.get("start", ()):  # That is how `compare` is asked for either.
            wanted["start"].append(OWN)
        kept = (
            run
            for run, row in zip(self.runs, self.rows(), strict=True)
            if all(row[name] in values for name, values in wanted.items())
        )
        return replace(self, runs=tuple(kept))

    def rows(self) -> list[dict[str, Any]]:
        """One dict per run, as in `results.csv`. `pandas.DataFrame` takes the list."""
        return [run.row() | {"gap": self.gap(run)} for run in self.runs]

    def gap(self, run: Record) -> float | None:
        """How much worse a run's final value is than its `reference`."""
        reference = self.reference(run)
        return None if run.fun is None or reference is None else run.excess(run.fun, reference)

    def reference(self, run: Record) -> float | None:
        """The optimum of a run's problem, or else the best value that any run ended with on it."""
        return self._best.get((run.problem, run.n)) if run.optimum is None else run.optimum

    def cost(self, run: Record, unit: str = "seconds") -> float:
        """What a run had spent on first reaching the accuracy; infinite unless it ended there."""
        if unit not in COSTS:
            raise ValueError(unknown("cost", unit, COSTS))
        reference = self.reference(run)
        if reference is None or run.fun is None or not run.is_feasible or run.status == "failed":
            return math.inf
        if run.is_idle:
            return math.inf
        allowed = self.accuracy * max(1.0, abs(reference))
        if run.excess(run.fun, reference) > allowed:
            return math.inf
        gaps = (run.excess(fun, reference) for fun in run.progress.get("fun", ()))
        step = next((i for i, gap in enumerate(gaps) if gap <= allowed), None)
        return max(run.spent(unit, step), 1e-6 if unit.endswith("seconds") else 1)

    def has(self, unit: str) -> bool:
        """Whether this cost is known for every run that solved its problem."""
        try:
            self.costs(unit)
        except ValueError:
            return False
        return True

    def costs(self, unit: str = "seconds") -> dict[str, dict[Instance, float]]:
        """Each method's cost on each instance that it was run on."""
        costs: dict[str, dict[Instance, float]] = {method: {} for method in self.methods}
        for run in self.runs:
            costs[run.method][run.instance] = self.cost(run, unit)
        return costs

    @cached_property
    def _best(self) -> dict[tuple[str, int], float]:
        best: dict[tuple[str, int], float] = {}
        for run in self.runs:
            if run.fun is not None and run.is_feasible:
                better = max if run.maximise else min
                best[run.problem, run.n] = better(run.fun, best.get((run.problem, run.n), run.fun))
        return best
