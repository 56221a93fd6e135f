"""A study's tables."""

from __future__ import annotations

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from statistics import geometric_mean, median

from branchinfo.plugins.compositions import ADAPTIVE, INGREDIENTS
from branchinfo.study.record import COSTS, Instance, Record
from branchinfo.study.scores import Scores
from branchinfo.study.table import Table


def every(study: Scores) -> list[Table]:
    """The runs, and the scores at each accuracy."""
    return [runs(study), *(t for each in study.by_accuracy() for t in scores(study, each))]


def scores(study: Scores, scored: Scores) -> list[Table]:
    """Any spread over seeds and any ablation, the effort and the summary, at one accuracy."""
    seeds = [table for table in (spread(scored), ablation(scored)) if table.rows]
    at = f" at {scored.accuracy:g}" if study.more_accuracies else ""
    return [
        replace(table, title=table.title + at)
        for table in (*seeds, effort(scored), summary(scored))
    ]


def runs(study: Scores) -> Table:
    """One row per run."""
    counts = ("nit", "nfev", "njev", "ngrad", "njac", "nhess")
    header = [*Instance._fields, "method", "status", "f", "gap", *counts, "seconds", "CPU"]
    rows = [
        [
            *map(str, run.instance),
            run.method,
            run.status,
            cell(run.fun, ".8g"),
            cell(study.gap(run), ".1e"),
            *(cell(getattr(run, count)) for count in counts),
            cell(run.seconds, ".3f"),
            cell(run.cpu_seconds, ".3f"),
        ]
        for run in study.runs
    ]
    note = (
        "The gap is to the optimum, or else to the best value of any run. nfev counts values. "
        "njev = ngrad + njac + nhess: gradients, Jacobians and Hessians. CPU is processor time."
    )
    return Table("Runs", header, rows, note)


def summary(study: Scores) -> Table:
    """One row per method: what it solved, and at what cost beside the first method."""
    outcomes = Counter((run.method, run.status) for run in study.runs)
    ratios = [_ratios(study, unit) for unit in ("njev", "nfev", "seconds")]
    rows = []
    for method, own in study.costs().items():
        solved, shared = sum(cost < math.inf for cost in own.values()), len(ratios[0][method])
        counts = (
            len(own),
            solved,
            outcomes[method, "converged"],
            outcomes[method, "failed"],
            shared,
        )
        rows.append([method, *map(str, counts), *(mean_ratio(each[method]) for each in ratios)])
    header = ["method", "runs", "solved", "converged", "failed"]
    header += ["shared", "gradients", "values", "time"]
    note = (
        f"Solved: ended within {study.accuracy:g} x max(1, |f*|) of f*, the optimum or else the "
        "best value of any run. Converged: passed a stationarity test. Gradients (all derivative "
        "calls), values and time are the cost of reaching that accuracy as a multiple of "
        f"{''.join(study.methods[:1])}'s, in geometric mean over the shared instances that both "
        "solved."
    )
    return Table("Summary", header, rows, note)


def effort(study: Scores) -> Table:
    """One row per method: its evaluations beside the first method's, and its calls by kind."""
    kinds = ("nfev", "ngrad", "njac", "nhess")
    ratios = [_ratios(study, unit) for unit in ("evaluations", "work", "cpu_seconds")]
    rows = []
    for method in study.methods:
        own = [run for run in study.runs if run.method == method]
        known = ([n for run in own if (n := getattr(run, kind)) is not None] for kind in kinds)
        totals = [cell(sum(counts) if counts else None) for counts in known]
        rows.append([method, *(mean_ratio(each[method]) for each in ratios), *totals])
    note = (
        "Evaluations are values plus derivative calls. Work counts a Jacobian or a Hessian by the "
        "measured time of a Jacobian, in gradients. These and the processor time are multiples "
        "like those of the summary. The other columns are totals over all runs, to their ends."
    )
    header = ["method", "evaluations", "work", "CPU", *(COSTS[kind] for kind in kinds)]
    return Table("Effort", header, rows, note)


def ablation(study: Scores) -> Table:
    """One row for each host and subset of its ingredients, paired with the plain host."""
    words, rows = [*INGREDIENTS, ADAPTIVE], []
    for host in study.methods:
        subsets = {
            method: method.split("+")[1:]
            for method in study.methods
            if method.split("+")[0] == host and set(method.split("+")[1:]) <= set(words)
        }
        if len(subsets) < 2:
            continue
        own = study.costs()
        ratios = [_ratios(study, unit, host) for unit in ("evaluations", "work", "seconds")]
        for method in subsets:
            counts = sum(cost < math.inf for cost in own[method].values()), len(ratios[0][method])
            gains = (mean_ratio([1 / ratio for ratio in each[method]]) for each in ratios)
            marks = ("x" * (word in subsets[method]) for word in words)
            rows.append([host, *marks, *map(str, counts), *gains])
    note = (
        "The last three columns are gains: the plain host's cost of reaching "
        f"{study.accuracy:g} over the row's, in geometric mean over the shared instances that "
        "both solved."
    )
    header = ["method", *words, "solved", "shared", "evaluations", "work", "time"]
    return Table("Ablation", header, rows, note)


def _ratios(study: Scores, unit: str, baseline: str | None = None) -> dict[str, list[float]]:
    """Each method's costs over the baseline's, on the instances that both solved.

    That is the first method unless it is given. A cost that was not stored gives no ratios.
    """
    costs = study.costs(unit) if study.has(unit) else {method: {} for method in study.methods}
    first = next(iter(costs.values()), {}) if baseline is None else costs[baseline]
    return {
        method: [
            cost / first[each]
            for each, cost in own.items()
            if cost + first.get(each, math.inf) < math.inf
        ]
        for method, own in costs.items()
    }


def spread(study: Scores) -> Table:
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
    return Table("Spread over seeds", [*header, "seconds", "least", "most"], rows, note)


def failures(study: Scores) -> Table:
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
