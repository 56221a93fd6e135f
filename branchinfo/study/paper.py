"""The experiments of Luo (arXiv:2404.16273), with the published figures beside ours."""

import csv
from importlib import resources
from typing import Any

from branchinfo.problems.standard import NINE
from branchinfo.study.record import Record
from branchinfo.study.results import Study
from branchinfo.study.tables import Table, cell, mean_ratio

#: Our methods, and the paper's names for them.
METHODS = {"bigd": "BIGD", "gs": "GS", "trust-bundle": "TRB", "qn": "QNGS"}
#: A run has reached a minimum when it ends within this of its value.
TOLERANCE = 2e-4

_PAPER = {
    "problems": list(NINE),
    "methods": list(METHODS),
    "sizes": [25, 50, 75, 100, 150, 200],
    "starts": ["published", "random"],
    "maxtime": 300.0,
}
#: Arguments for `compare`.
PRESETS: dict[str, dict[str, Any]] = {
    "paper": _PAPER,
    "paper-quick": _PAPER | {"sizes": [25, 50], "maxtime": 5.0},
}

_CREDIT = (
    "The paper's figures are from F. Luo, arXiv:2404.16273: Julia code on a 2.3 GHz Core i7, "
    "300 s a run."
)

_Row = dict[str, str]


def beside_the_paper(study: Study) -> list[Table]:
    """The paper's three tables, as far as the study covers them, and last a summary."""
    results, times = _published("results.csv"), _published("iteration_times.csv")
    pairs = [(run, results.get(_key(run), {})) for run in study.runs]
    found = [
        _results("Published starts", [pair for pair in pairs if pair[0].start == "published"]),
        _results("Random starts", [pair for pair in pairs if pair[0].start == "random"]),
        _iteration_times([(run, times[_key(run)]) for run in study.runs if _key(run) in times]),
        _summary(study.methods, pairs),
    ]
    return [table for table in found if table.rows]


def _results(title: str, pairs: list[tuple[Record, _Row]]) -> Table:
    header = ["problem", "n", "method", "status", *_paired("seconds", "iterations", "gap")]
    rows = [
        [
            run.problem,
            str(run.n),
            run.method,
            run.status + (", local minimum" if _at_local_minimum(run) else ""),
            cell(run.seconds, ".2f"),
            paper.get("seconds", "-") or "limit",
            cell(run.nit),
            paper.get("iterations", "-"),
            cell(run.gap, ".1e"),
            cell(float(paper["gap"]) if paper else None, ".1e"),
        ]
        for run, paper in pairs
    ]
    note = f"Each of our columns is followed by the paper's. {_CREDIT}"
    if any(run.start == "random" for run, _ in pairs):
        note += " Our random starts are not the paper's."
    return Table(title, header, rows, note)


def _iteration_times(pairs: list[tuple[Record, _Row]]) -> Table:
    parts = {"iteration": "seconds", "evaluation": "evaluation_seconds", "qp": "qp_seconds"}
    rows = []
    for run, paper in pairs:
        row = [run.problem, str(run.n), run.method]
        for theirs, ours in parts.items():
            mean = getattr(run, ours) / run.nit if run.nit else None
            row += [cell(mean, ".1e"), cell(float(paper[theirs]), ".1e")]
        rows.append(row)
    header = ["problem", "n", "method", *_paired("iteration", "evaluation", "QP")]
    return Table("Seconds per iteration, from random starts", header, rows, _CREDIT)


def _summary(methods: list[str], pairs: list[tuple[Record, _Row]]) -> Table:
    rows = []
    for method in methods:
        own = [(run, paper) for run, paper in pairs if run.method == method]
        ours = [run for run, _ in own if _converged(run)]
        ratios = [
            run.seconds / float(paper["seconds"])
            for run, paper in own
            if _converged(run) and _paper_converged(paper) and run.seconds
        ]
        theirs = sum(_paper_converged(paper) for _, paper in own)
        rows.append(
            [
                method,
                *map(str, (len(own), len(ours), sum(map(_at_local_minimum, ours)))),
                cell(theirs if any(paper for _, paper in own) else None),
                str(len(ratios)),
                mean_ratio(ratios),
            ]
        )
    header = ["method", "runs", "converged", "of them local", "in the paper", "both", "time ratio"]
    limits = "/".join(dict.fromkeys(cell(run.options.get("maxtime"), "g") for run, _ in pairs))
    note = (
        f"Converged: ended by its own stopping test, within {TOLERANCE:g} of the optimum or of a "
        "known local minimum. Time ratio: our seconds over the paper's, in geometric mean over "
        f"the runs where both converged; the machines differ. Limits: {limits} s here, 300 s there."
    )
    return Table("Summary beside the paper", header, rows, note)


def _paired(*names: str) -> list[str]:
    return [heading for name in names for heading in (name, "paper")]


def _converged(run: Record) -> bool:
    at_optimum = run.gap is not None and abs(run.gap) <= TOLERANCE
    return run.success and (at_optimum or _at_local_minimum(run))


def _at_local_minimum(run: Record) -> bool:
    fun = run.fun
    return fun is not None and any(abs(fun - value) <= TOLERANCE for value in run.local_minima)


def _paper_converged(paper: _Row) -> bool:
    return float(paper.get("seconds") or 0) > 0 and float(paper["gap"]) <= TOLERANCE


def _key(run: Record) -> tuple[str, ...]:
    return (run.start, run.problem, str(run.n), METHODS.get(run.method, ""))


def _published(name: str) -> dict[tuple[str, ...], _Row]:
    text = (resources.files("branchinfo.study") / "published" / name).read_text("utf-8")
    return {
        (row.get("start", "random"), row["problem"], row["n"], row["method"]): row
        for row in csv.DictReader(text.splitlines())
    }
