"""A study's tables."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from statistics import geometric_mean, median
from typing import TYPE_CHECKING

from branchinfo.study.record import Instance, Record
from branchinfo.study.table import Table

if TYPE_CHECKING:
    from branchinfo.study.results import Study

_SPREAD = "Spread over seeds"


def every(study: Study) -> list[Table]:
    """The runs, the spread if there are several seeds, and a summary for each accuracy."""
    tables = [runs(study), spread(study), *map(summary, study.by_accuracy())]
    return [table for table in tables if table.rows or table.title != _SPREAD]


def runs(study: Study) -> Table:
    """One row per run."""
    counts = ("nit", "nfev", "njev", "ngrad", "njac", "nhess")
    header = [*Instance._fields, "method", "status", "f", "gap", *counts, "seconds"]
    rows = [
        [
            *map(str, run.instance),
            run.method,
            run.status,
            cell(run.fun, ".8g"),
            cell(run.gap, ".1e"),
            *(cell(getattr(run, count)) for count in counts),
            cell(run.seconds, ".3f"),
        ]
        for run in study.runs
    ]
    note = "nfev counts values, and njev the gradients, Jacobians and Hessians that follow it."
    return Table("Runs", header, rows, note)


def summary(study: Study) -> Table:
    """One row per method: what it solved, and at what cost beside the first method."""
    outcomes = Counter((run.method, run.status) for run in study.runs)
    costs = [study.costs(unit) for unit in ("njev", "nfev", "evaluations", "seconds")]
    baseline, rows = "".join(study.methods[:1]), []
    for method in study.methods:
        own = costs[0][method]
        solved = [instance for instance, cost in own.items() if cost < math.inf]
        shared = [each for each in solved if costs[0][baseline].get(each, math.inf) < math.inf]
        counts = (len(own), len(solved), *(outcomes[method, s] for s in ("converged", "failed")))
        ratios = [[cost[method][each] / cost[baseline][each] for each in shared] for cost in costs]
        rows.append([method, *map(str, (*counts, len(shared))), *map(mean_ratio, ratios)])
    header = ["method", "runs", "solved", "converged", "failed"]
    header += ["shared", "derivatives", "values", "evaluations", "time"]
    note = (
        f"Solved: ended within {study.accuracy:g} x max(1, |f*|) of f*, the optimum or else the "
        "best value of any run. Converged: passed a stationarity test. The last four columns are "
        f"the cost of reaching that accuracy as a multiple of {baseline}'s, in geometric mean over "
        "the shared instances that both solved. Evaluations are values plus derivative calls."
    )
    return Table(f"Summary at {study.accuracy:g}", header, rows, note)


def spread(study: Study) -> Table:
    """For each run that was repeated with several seeds: how often it solved, and at what cost."""
    groups: dict[tuple[str, ...], list[Record]] = {}
    for run in study.runs:
        groups.setdefault((run.problem, str(run.n), run.start, run.method), []).append(run)
    rows = []
    for key, repeats in groups.items():
        solved = [run for run in repeats if study.cost(run) < math.inf]
        figures = []
        for unit, form in (("evaluations", ".0f"), ("seconds", ".3f")):
            costs = [study.cost(run, unit) for run in solved]
            figures += [cell(of(costs) if costs else None, form) for of in (median, min, max)]
        if len(repeats) > 1:
            rows.append([*key, f"{len(solved)}/{len(repeats)}", *figures])
    header = ["problem", "n", "start", "method", "solved", "evaluations", "least", "most"]
    note = f"The median, least and greatest cost of reaching {study.accuracy:g}, where a run did."
    return Table(_SPREAD, [*header, "seconds", "least", "most"], rows, note)


def failures(study: Study) -> Table:
    """Why each failed run failed."""
    failed = [run for run in study.runs if run.status == "failed"]
    rows = [[*map(str, run.instance), run.method, run.message] for run in failed]
    return Table("Failures", [*Instance._fields, "method", "message"], rows)


def cell(value: float | None, form: str = "") -> str:
    """A number, or a dash where there is none."""
    return "-" if value is None else format(value, form)


def mean_ratio(ratios: Sequence[float]) -> str:
    """The geometric mean, to three digits."""
    return cell(float(f"{geometric_mean(ratios):.3g}") if ratios else None, "g")
