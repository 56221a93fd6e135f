"""Draw a table that a benchmark has printed, for the manual.

python benchmarks/fits.py | python benchmarks/chart.py fits docs/images/fits.png
"""

import argparse
import itertools
import math
import sys
from functools import partial

from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter

#: Okabe and Ito's colours, each with a marker of its own.
STYLES = [
    {"color": colour, "marker": marker, "linestyle": ""}
    for colour, marker in zip(
        ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#000000", "#56B4E9"),
        "os^DvPX",
        strict=True,
    )
]


def rows_with(column, text):
    """The rows, as dicts, of every Markdown table that has this column."""
    lines = [line for line in text.splitlines() if not line.startswith("CasADi")]  # its warnings
    for is_table, table in itertools.groupby(lines, lambda line: line.startswith("|")):
        header, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in table)
        if is_table and column in header:
            yield from (dict(zip(header, row, strict=True)) for row in rows[1:])


def number(cell):
    try:
        return float(cell)
    except ValueError:
        return math.nan


def dots(text, label, key, columns, scale="log"):
    """A line for each row, with a dot for each of these columns, given by their legends."""
    rows = [row for row in rows_with(key, text) if row.keys() >= {*columns.values()}]
    series = {name: {row[key]: row[column] for row in rows} for name, column in columns.items()}
    return _dots(series, label, scale)


def dots_by_solver(text, label, key, column):
    """The same, where each solver has a row of its own."""
    series = {"auto": {}}  # It comes first, so that it has one style in every chart.
    for row in rows_with(column, text):
        series.setdefault(row["solver"], {})[row[key].replace("`", "")] = row[column]
    return _dots(series, label, "log")


def _dots(series, label, scale):
    names = list(dict.fromkeys(name for own in series.values() for name in own))
    figure = Figure(figsize=(7, 1.3 + 0.27 * len(names)), layout="constrained")
    axes = figure.add_subplot(xscale=scale, xlabel=label, ylim=(len(names) - 0.5, -0.5))
    for order, ((solver, own), style) in enumerate(zip(series.items(), STYLES, strict=False)):
        places = [names.index(name) for name in own]
        axes.plot(list(map(number, own.values())), places, label=solver, zorder=9 - order, **style)
    if scale == "log":
        axes.xaxis.set(major_locator=LogLocator(subs=(1, 3)), minor_formatter=NullFormatter())
        axes.xaxis.set_major_formatter("{x:g}")
    else:
        axes.set_xlim(left=0)
    axes.set_yticks(range(len(names)), names)
    axes.grid(alpha=0.3)
    figure.legend(loc="outside upper center", ncols=len(series), frameon=False, handletextpad=0)
    return figure


def scatter(text, group, x, y):
    """A dot for each row, above the diagonal if y is the greater. Each is (column, label)."""
    rows = list(rows_with(x[0], text))
    figure = Figure(figsize=(7, 4.2), layout="constrained")
    axes = figure.add_subplot(xscale="log", yscale="log", xlabel=x[1], ylabel=y[1])
    for (name, own), style in zip(
        itertools.groupby(rows, lambda row: row[group]), STYLES, strict=False
    ):
        pairs = [(number(row[x[0]]), number(row[y[0]])) for row in own]
        axes.plot(*zip(*pairs, strict=True), label=name, markersize=3.5, alpha=0.75, **style)
    axes.set(xlim=axes.get_xlim(), ylim=axes.get_ylim())
    axes.axline((1, 1), (10, 10), color="grey", linewidth=1, label="equal")
    axes.grid(alpha=0.3)
    figure.legend(loc="outside right center", frameon=False)
    return figure


SECONDS = "seconds from model to answer"
CHARTS = {
    "switched": partial(
        dots, label=SECONDS, key="model", columns={"auto": "s", "Ipopt, smoothed": "Ipopt, s"}
    ),
    "calibration": partial(
        dots, label=SECONDS, key="model", columns={"auto": "s", "SciPy": "SciPy, s"}
    ),
    "fits": partial(
        dots,
        label=SECONDS,
        key="job",
        columns={name: f"{name}, s" for name in ("auto", "CVXPY", "HiGHS", "scikit-learn")},
    ),
    "loops": partial(dots_by_solver, label="median re-solve, ms", key="plant", column="median, ms"),
    "cutest": partial(
        scatter, group="form", x=("Ipopt, s", "Ipopt, seconds"), y=("auto, s", "auto, seconds")
    ),
    "real_data": partial(
        dots,
        label="fits that reach the least value, of 32",
        key="loss",
        columns={"auto": "right", "CVXPY": "CVXPY right"},
        scale="linear",
    ),
    "any_model": partial(dots_by_solver, label=SECONDS, key="model", column="s"),
    "scaling": partial(
        dots,
        label=SECONDS,
        key="problem",
        columns={f"n = {n}": f"s, n = {n}" for n in ("10,000", "100,000")},
    ),
    "hosts": partial(
        scatter,
        group="method",
        x=("evaluations, plain", "evaluations, plain"),
        y=("evaluations, augmented", "evaluations, with branch information"),
    ),
    "other_solvers": partial(
        scatter,
        group="solver",
        x=("gap alone", "gap alone"),
        y=("gap augmented", "gap after augment"),
    ),
    "paper": partial(
        dots,
        label="runs that converge, of 108",
        key="method",
        columns={"ours": "converged", "the paper's": "in the paper"},
        scale="linear",
    ),
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("benchmark", choices=CHARTS)
    parser.add_argument("path", help="the image to write")
    arguments, text = parser.parse_args(), sys.stdin.read()
    print(text, end="")
    CHARTS[arguments.benchmark](text).savefig(arguments.path, dpi=110)


if __name__ == "__main__":
    main()
