"""`report.html`: one page with its plots inline, and no script, link or font to fetch."""

from __future__ import annotations

import io
import warnings
from collections.abc import Iterator, Mapping, Sequence
from html import escape
from typing import TYPE_CHECKING

from branchinfo.base.errors import import_extra
from branchinfo.study import plots, tables
from branchinfo.study.scores import Scores

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_HEAD = """<!doctype html>
<html lang=en>
<meta charset=utf-8>
<meta name=viewport content="width=device-width, initial-scale=1">
<title>branchinfo study</title>
<style>
body { font: 15px/1.5 system-ui, sans-serif; color: #222; background: #fff;
       max-width: 1150px; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #ddd }
.note { color: #555; max-width: 52rem }
svg { max-width: 100%; height: auto; vertical-align: top; margin-bottom: 1rem }
.scroll { overflow: auto; max-height: 38rem }
table { border-collapse: collapse; font-size: 14px; font-variant-numeric: tabular-nums }
th, td { padding: .15rem .4rem; text-align: right; white-space: nowrap }
th { position: sticky; top: 0; background: #e8edf2 }
tbody tr:nth-child(even) { background: #f6f8fa }
.words { text-align: left }
.words:last-child { white-space: normal }
.long { white-space: normal; overflow-wrap: anywhere; min-width: 7rem }
</style>
<h1>branchinfo study</h1>
"""


def render_report(study: Scores, more: Sequence[tables.Table] = ()) -> str:
    """The page: the summary, the plots, then every table."""
    matplotlib = import_extra("matplotlib", "plot")
    with matplotlib.rc_context(), warnings.catch_warnings():
        matplotlib.rcdefaults()
        matplotlib.rcParams["svg.fonttype"] = "none"
        # The browser draws the text, so a letter that Matplotlib's font lacks does no harm.
        warnings.filterwarnings("ignore", "Glyph .* missing|Matplotlib currently does not support")
        return _HEAD + "\n".join(_sections(study, more)) + "\n</html>\n"


def _sections(study: Scores, more: Sequence[tables.Table]) -> Iterator[str]:
    instances = {run.instance for run in study.runs}
    yield f"<p>Runs: {len(study.runs)}. Methods: {len(study.methods)}. Instances: {len(instances)}."
    if len({run.settings.get("study") for run in study.runs}) > 1:
        yield (
            "<p><strong>These runs come from studies with different limits, options or versions, "
            "so their costs may not be comparable. See Settings.</strong>"
        )
    for scored in study.by_accuracy():
        yield from map(_table, reversed(tables.scores(study, scored)))
        yield _section(
            f"Profiles at {scored.accuracy:g}",
            "How many instances each method solved, and at what cost. Higher is better. The height "
            "at the right is the share solved at all; in a performance profile, the height at 1 is "
            "the share on which the method was the cheapest.",
            *(
                plots.performance_profile(scored, cost)
                for cost in ("seconds", "evaluations", "njev")
            ),
            plots.data_profile(scored),
        )
    yield _section(
        "Gap against time",
        "The best feasible value so far, on the largest instance of each problem. A dot marks the "
        "end of a run. A gap of zero is drawn at the level of rounding.",
        plots.gap(study),
    )
    yield _section(
        "Gap against evaluations",
        "The same, against values plus derivative calls.",
        plots.gap(study, cost="evaluations"),
    )
    tracking = dict.fromkeys(run.method for run in study.runs if run.tracks_branches)
    yield _section(
        "Effective and visited branches",
        "Effective branches (left axis) are those in an iteration's QP. Visited branches (right "
        "axis) are all that the run has met."
        if tracking
        else "No method in this study tracks branches.",
        *(plots.branches(study.select(method=method)) for method in tracking),
    )
    yield _section(
        "Evaluation and QP time",
        "Summed over each method's runs. The study times the evaluations, the solver its QPs.",
        plots.time_split(study),
    )
    for table in (*more, tables.failures(study), tables.runs(study)):
        if table.rows:
            yield _table(table)
    yield "<h2>Settings</h2><ul>"
    settings = dict.fromkeys((run.method, _listing(run.options)) for run in study.runs)
    yield from (f"<li>{escape(method)}: {options}</li>" for method, options in settings)
    yield "</ul>"
    for versions in dict.fromkeys(_listing(run.versions) for run in study.runs):
        yield f"<p class=note>{versions}. One BLAS thread a run.</p>"


def _section(title: str, note: str, *figures: Figure) -> str:
    return f"<h2>{title}</h2><p class=note>{note}</p>{''.join(_svg(f, title) for f in figures)}"


def _table(table: tables.Table) -> str:
    return f"<h2>{escape(table.title)}</h2>{table.html()}"


def _svg(figure: Figure, title: str) -> str:
    unsigned = dict.fromkeys(("Creator", "Date", "Format", "Type"))
    figure.savefig(drawing := io.StringIO(), format="svg", metadata=unsigned)
    return f'<svg role="img" aria-label="{title}"{drawing.getvalue().partition("<svg")[2]}'


def _listing(values: Mapping[str, object]) -> str:
    return escape(", ".join(f"{name} {value}" for name, value in values.items()))
