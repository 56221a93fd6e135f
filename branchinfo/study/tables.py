"""A study's tables, each of which prints as text, Markdown or HTML."""

from __future__ import annotations

import html
import math
import re
import textwrap
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from statistics import geometric_mean
from typing import TYPE_CHECKING

from branchinfo.study.record import Instance

if TYPE_CHECKING:
    from branchinfo.study.results import Study

#: Columns of words, set flush left. All others hold numbers.
_WORDS = ("problem", "start", "method", "status", "message")


@dataclass(frozen=True)
class Table:
    """Cells are plain text, and stay so in every form."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    note: str = ""

    def text(self) -> str:
        """Aligned columns for a terminal. No cell is ever cut short."""
        from rich.cells import cell_len

        rows = [[printable(cell) for cell in row] for row in (self.header, *self.rows)]
        widths = [max(map(cell_len, column)) for column in zip(*rows, strict=True)]
        rows.insert(1, ["-" * width for width in widths])

        def padded(cell: str, width: int, name: str) -> str:
            gap = " " * (width - cell_len(cell))
            return cell + gap if name in _WORDS else gap + cell

        lines = ["  ".join(map(padded, row, widths, self.header)).rstrip() for row in rows]
        return "\n".join([self.title, *lines, *textwrap.wrap(self.note, 100), ""])

    def markdown(self) -> str:
        """A section with a pipe table."""
        rule = [":--" if name in _WORDS else "--:" for name in self.header]
        header, *rows = ([*map(_escaped, row)] for row in (self.header, *self.rows))
        lines = [f"| {' | '.join(row)} |" for row in (header, rule, *rows)]
        return "\n".join([f"## {self.title}", "", *lines, "", _escaped(self.note)]).strip() + "\n"

    def html(self) -> str:
        """The table and its note, without the title."""

        def row(tag: str, cells: Sequence[str]) -> str:
            kinds = (" class=words" if name in _WORDS else "" for name in self.header)
            marked = zip(kinds, map(html.escape, cells), strict=True)
            return f"<tr>{''.join(f'<{tag}{kind}>{cell}</{tag}>' for kind, cell in marked)}</tr>\n"

        body = "".join(row("td", cells) for cells in self.rows)
        return (
            f"<div class=scroll><table><thead>{row('th', self.header)}</thead>"
            f"<tbody>{body}</tbody></table></div><p class=note>{html.escape(self.note)}</p>"
        )


def runs(study: Study) -> Table:
    """One row per run."""
    header = [*Instance._fields, "method", "status", "f", "gap", "nit", "nfev", "njev", "seconds"]
    rows = [
        [
            *map(str, run.instance),
            run.method,
            run.status,
            cell(run.fun, ".8g"),
            cell(run.gap, ".1e"),
            *map(cell, (run.nit, run.nfev, run.njev)),
            cell(run.seconds, ".3f"),
        ]
        for run in study.runs
    ]
    return Table("Runs", header, rows)


def summary(study: Study) -> Table:
    """One row per method: what it solved, and at what cost beside the first method."""
    outcomes = Counter((run.method, run.status) for run in study.runs)
    costs = [study.costs(unit) for unit in ("njev", "nfev", "seconds")]
    baseline, rows = "".join(study.methods[:1]), []
    for method in study.methods:
        own = costs[0][method]
        solved = [instance for instance, cost in own.items() if cost < math.inf]
        shared = [each for each in solved if costs[0][baseline].get(each, math.inf) < math.inf]
        counts = (len(own), len(solved), *(outcomes[method, s] for s in ("converged", "failed")))
        ratios = [[cost[method][each] / cost[baseline][each] for each in shared] for cost in costs]
        rows.append([method, *map(str, (*counts, len(shared))), *map(mean_ratio, ratios)])
    header = ["method", "runs", "solved", "converged", "failed"]
    header += ["shared", "gradients", "values", "time"]
    note = (
        f"Solved: ended within {study.accuracy:g} x max(1, |f*|) of f*, the optimum or else the "
        "best value of any run. Converged: passed a stationarity test. Gradients, values "
        f"and time are the cost of reaching that accuracy as a multiple of {baseline}'s, in "
        "geometric mean over the shared instances that both solved."
    )
    return Table("Summary", header, rows, note)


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


def printable(text: str) -> str:
    """The text on one line, with nothing in it that a terminal would obey."""
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _escaped(text: str) -> str:
    return re.sub(r"[\\`*|<\[&$]|\b_|_\b", r"\\\g<0>", printable(text))
