"""The plots of a study, and of a single result. They need the `plot` extra.

Each returns a Matplotlib `Figure` that pyplot does not manage: save it with `savefig`, or pass
`figure=pyplot.figure()` to draw in a window or a notebook.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from branchinfo.base.errors import import_extra
from branchinfo.registry import unknown
from branchinfo.result import Result
from branchinfo.study.measure import branch_history
from branchinfo.study.record import COSTS, Instance, Record
from branchinfo.study.scores import Scores
from branchinfo.study.table import printable

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

__all__ = ["branches", "data_profile", "gap", "performance_profile", "time_split"]

#: Okabe and Ito's colours, which colour-blind readers can tell apart, and three of Paul Tol's.
_COLOURS = (
    *("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"),
    *("#882255", "#117733", "#888888"),
)
_DASHES = ("-", "--", "-.", ":")


def performance_profile(
    study: Scores, cost: str = "seconds", *, figure: Figure | None = None
) -> Figure:
    """Dolan and Moré's profile: the share of instances solved within a factor of the best cost.

    Parameters
    ----------
    study : Study
    cost : str
        "seconds", "cpu_seconds", "evaluations", "work", "nfev", "njev", "ngrad", "njac" or "nhess".
    figure : matplotlib.figure.Figure, optional
        The figure to draw in, by default a new one.

    Examples
    --------
    >>> import branchinfo as bi
    >>> study = bi.compare(["cb2"], ["qn", "qn+branch"], out=None)
    >>> performance_profile(study, "evaluations").savefig("profile.png")
    """
    costs = study.costs(cost)
    least: dict[Instance, float] = {}
    for own in costs.values():
        least |= {each: min(spent, least.get(each, spent)) for each, spent in own.items()}
    ratios = {
        method: [spent / least[each] for each, spent in own.items() if spent < math.inf]
        for method, own in costs.items()
    }
    title = f"Performance profile: {COSTS[cost]}"
    label = "as a multiple of the best method's"
    return _profile(figure, ratios, len(least), title, f"{COSTS[cost]}, {label}")


def data_profile(study: Scores, *, figure: Figure | None = None) -> Figure:
    """Moré and Wild's profile: the share of instances solved within a budget of evaluations.

    Parameters
    ----------
    study : Study
    figure : matplotlib.figure.Figure, optional
        The figure to draw in, by default a new one.

    Examples
    --------
    >>> import branchinfo as bi
    >>> study = bi.compare(["cb2"], ["qn", "qn+branch"], out=None)
    >>> data_profile(study).savefig("budgets.png")
    """
    budgets = {
        method: [spent / (each.n + 1) for each, spent in own.items() if spent < math.inf]
        for method, own in study.costs("evaluations").items()
    }
    count = len({run.instance for run in study.runs})
    return _profile(
        figure, budgets, count, "Data profile", "values and derivative calls, per n + 1"
    )


def gap(
    source: Scores | Result,
    optimum: float | None = None,
    *,
    cost: str = "seconds",
    figure: Figure | None = None,
) -> Figure:
    """The gap against time or another cost: for a study, one panel per problem.

    Parameters
    ----------
    source : Study or Result
    optimum : float, optional
        What a single result's gap is to, by default its own final value.
    cost : str
        As for `performance_profile`. A result has "seconds", "evaluations", "nfev" and "njev".
    figure : matplotlib.figure.Figure, optional
        The figure to draw in, by default a new one.

    Examples
    --------
    >>> import branchinfo as bi
    >>> result = bi.minimize(lambda x: abs(x).sum(), [1.0, 2.0], method="bigd")
    >>> gap(result, optimum=0).savefig("gap.png")
    """
    if cost not in COSTS:
        raise ValueError(unknown("cost", cost, COSTS))
    runs, is_time = _runs(source), cost.endswith("seconds")
    methods = list(dict.fromkeys(run.method for run in runs))
    panels = _showcase(runs)
    figure, grid = _grid(figure, len(panels))
    for axes, (instance, shown) in zip(grid, panels.items(), strict=True):
        if isinstance(source, Result):
            known, reference = optimum is not None, source.fun if optimum is None else optimum
        else:
            known, reference = shown[0].optimum is not None, source.reference(shown[0])
        drawn = [run for run in shown if run.progress.get("fun") and reference is not None]
        for run in drawn:
            gaps = [run.excess(fun, reference) for fun in run.progress["fun"]]
            spent = [run.spent(cost, step) for step in (*range(len(gaps)), None)]
            axes.loglog(
                np.maximum(spent, 1e-6 if is_time else 1),
                np.maximum([*gaps, gaps[-1]], 1e-16 * max(1.0, abs(reference))),
                drawstyle="steps-post",
                marker="o",
                markersize=4,
                markevery=[len(gaps)],
                **_style(methods.index(run.method)),
            )
        _whole_decades(axes)
        if not drawn:
            _say(axes, "no feasible point was recorded")
        across = "seconds" if cost == "seconds" else COSTS[cost]
        _label(axes, _title(instance), across, f"gap to the {'optimum' if known else 'best found'}")
    _legend(figure, methods)
    return figure


def branches(source: Scores | Result, *, figure: Figure | None = None) -> Figure:
    """Effective branches (the bundle's size) and visited branches, per iteration.

    For a study, one panel per problem and method that tracks branches.

    Parameters
    ----------
    source : Study or Result
    figure : matplotlib.figure.Figure, optional
        The figure to draw in, by default a new one.

    Examples
    --------
    >>> import branchinfo as bi
    >>> result = bi.minimize(lambda x: abs(x).sum(), [1.0, 2.0], method="bigd")
    >>> branches(result).savefig("branches.png")
    """
    runs = _runs(source)
    if not isinstance(source, Result):
        runs = [run for run in runs if run.tracks_branches]
        if not runs:
            raise ValueError("No method in this study tracks branches.")
    panels = [run for shown in _showcase(runs).values() for run in shown]
    figure, grid = _grid(figure, len(panels))
    for axes, run in zip(grid, panels, strict=True):
        title = " on ".join(filter(None, (_literal(run.method), _title(run.instance))))
        _label(axes, title, "iteration", "")
        axes.locator_params(axis="x", nbins=5, integer=True, min_n_ticks=1)
        sides = ((axes, "bundle_size", "effective"), (axes.twinx(), "branches_seen", "visited"))
        for (side, column, name), colour in zip(sides, _COLOURS, strict=False):
            counts = run.history[column]
            if column == "branches_seen":  # A stored count may have begun again at a later stage.
                counts = np.maximum.accumulate(counts).tolist()
            marker = "o" if len(counts) < 20 else ""
            side.plot(run.history["iteration"], counts, color=colour, lw=1.2, marker=marker, ms=3)
            side.set_ylabel(f"{name} branches", color=colour)
            side.tick_params(axis="y", labelcolor=colour, labelsize=9)
            side.set_ylim(0, 1.08 * max([1, *counts]))
            side.locator_params(axis="y", nbins=5, integer=True)
    return figure


def time_split(source: Scores | Result, *, figure: Figure | None = None) -> Figure:
    """Each method's time, split into evaluation, QPs and the rest.

    Parameters
    ----------
    source : Study or Result
    figure : matplotlib.figure.Figure, optional
        The figure to draw in, by default a new one.

    Examples
    --------
    >>> import branchinfo as bi
    >>> result = bi.minimize(lambda x: abs(x).sum(), [1.0, 2.0], method="bigd")
    >>> time_split(result).savefig("time.png")
    """
    totals: dict[str, Any] = {}
    for run in _runs(source):
        spent = np.array([run.evaluation_seconds or 0.0, run.qp_seconds or 0.0, run.seconds or 0.0])
        totals[run.method] = totals.get(run.method, 0) + spent
    figure, (axes,) = _grid(figure, 1, (7.5, 1.7 + 0.35 * len(totals)))
    evaluation, qp, whole = np.array(list(totals.values())).T
    parts = {"evaluation": evaluation, "QP": qp, "other": np.maximum(whole - evaluation - qp, 0)}
    left, positions = np.zeros(len(totals)), np.arange(len(totals))
    for (name, seconds), colour in zip(parts.items(), ("#56B4E9", "#E69F00", "#CCC"), strict=True):
        shares = 100 * seconds / np.maximum(sum(parts.values()), 1e-12)
        bars = axes.barh(positions, shares, left=left, color=colour, label=name, zorder=2)
        labels = [f"{share:.0f}%" if share >= 7 else "" for share in shares]
        axes.bar_label(bars, labels, label_type="center", fontsize=9)
        left += shares
    names = [f"{_literal(name)} ({total:.3g} s)" for name, total in zip(totals, whole, strict=True)]
    axes.set_yticks(positions, names)
    axes.set(xlim=(0, 100), ylim=(len(totals) - 0.5, -0.5))
    _label(axes, "Where the time goes", "share of the method's total time (%)", "")
    axes.grid(False)
    figure.legend(loc="outside lower center", ncols=3, frameon=False)
    return figure


def _runs(source: Scores | Result) -> Sequence[Record]:
    """A study's runs, or a single result in the form of one."""
    if not isinstance(source, Result):
        if not source.runs:
            raise ValueError("The study has no runs to plot.")
        return source.runs
    history = source.history
    if not history:
        raise ValueError("The result has no iterations to plot.")
    values, last = [row.fun for row in history], history[-1]
    costs = ("seconds", "nfev", "njev")
    return [
        Record(
            *Instance("", source.x.size, "", 0),
            source.method,
            maximise=values[0] < last.fun,
            seconds=last.seconds,
            evaluation_seconds=last.evaluation_seconds,
            qp_seconds=last.qp_seconds,
            nfev=last.nfev,
            njev=last.njev,
            progress={"fun": values}
            | {name: [getattr(row, name) for row in history] for name in costs},
            history=branch_history(history),
        )
    ]


def _showcase(runs: Sequence[Record]) -> dict[Instance, list[Record]]:
    """The runs on one instance of each problem: its largest, from the first random start."""
    chosen = {run.problem: run.instance for run in runs}
    for run in sorted(runs, key=lambda run: (run.n, run.start == "random", -run.seed)):
        chosen[run.problem] = run.instance
    return {each: [run for run in runs if run.instance == each] for each in chosen.values()}


def _profile(
    figure: Figure | None, values: dict[str, list[float]], count: int, title: str, label: str
) -> Figure:
    figure, (axes,) = _grid(figure, 1, (5.4, 3.8))
    every = [value for own in values.values() for value in own]
    low, high = min(every, default=1.0) / 1.15, max(every, default=1.0) * 2
    for position, own in enumerate(values.values()):
        shares = 100 * np.array([*range(len(own) + 1), len(own)]) / count
        axes.step([low, *sorted(own), high], shares, where="post", **_style(position))
    if not every:
        _say(axes, "no run reached the accuracy")
    axes.set_xscale("log", base=2 if high / low < 100 else 10)
    axes.xaxis.set_major_formatter("{x:g}")
    axes.set(xlim=(low, high), ylim=(-2, 102))
    _label(axes, title, label, f"instances solved (% of {count})")
    _legend(figure, list(values))
    return figure


def _grid(
    figure: Figure | None, count: int, size: tuple[float, float] = (5.4, 3.8)
) -> tuple[Figure, list[Axes]]:
    """`count` panels, three to a row. `size` is that of a figure with one."""
    columns = min(count, 3)
    rows = math.ceil(count / columns)
    if figure is None:
        size = (size[0] * count, size[1]) if count < 3 else (11.1, 3.0 * rows + 0.4)
        import_extra("matplotlib.figure", "plot")
        from branchinfo.study.figure import PaperFigure

        figure = PaperFigure(figsize=size)
    figure.set_layout_engine("constrained", w_pad=0.12, h_pad=0.09)
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def _whole_decades(axes: Axes) -> None:
    """Widen a log-log plot to two labelled ticks or more a side, as minor labels would collide."""
    for limits, set_limits in ((axes.get_xlim(), axes.set_xlim), (axes.get_ylim(), axes.set_ylim)):
        if 0 < limits[1] < 100 * limits[0]:
            low, high = np.log10(limits)
            set_limits(10 ** np.floor(low), 10 ** np.ceil(high))
    axes.xaxis.set_major_formatter("{x:g}")
    axes.tick_params(which="minor", labelbottom=False, labelleft=False)


def _label(axes: Axes, title: str, x: str, y: str) -> None:
    axes.set_title(title, fontsize=10)
    axes.set(xlabel=x, ylabel=y)
    axes.tick_params(which="both", labelsize=9)
    axes.grid(alpha=0.3)


def _legend(figure: Figure, methods: list[str]) -> None:
    """Put the methods under the plot, which grows to make room for them."""
    from matplotlib.lines import Line2D

    width, height = figure.get_size_inches()
    entry = 0.8 + 0.08 * max((len(_literal(name)) for name in methods), default=0)
    columns = max(1, min(len(methods), int(width / entry)))
    figure.set_size_inches(width, height + 0.22 * (math.ceil(len(methods) / columns) - 1))
    lines = [Line2D([], [], **_style(position)) for position in range(len(methods))]
    names = [f" {_literal(name)}" for name in methods]  # The space keeps "_name" from hiding.
    figure.legend(
        lines, names, loc="outside lower center", ncols=columns, frameon=False, handlelength=3
    )


def _style(position: int) -> dict[str, Any]:
    turn, place = divmod(position, len(_COLOURS))
    colour, dashes = _COLOURS[place], _DASHES[(place + turn) % len(_DASHES)]
    return {"color": colour, "linestyle": dashes, "linewidth": 1.6}


def _title(instance: Instance) -> str:
    if not instance.start:
        return ""
    return f"{_literal(instance.problem)}\nn = {instance.n}, {instance.start} start"


def _say(axes: Axes, text: str) -> None:
    axes.text(0.5, 0.5, text, transform=axes.transAxes, ha="center", color="grey")


def _literal(name: str) -> str:
    """A name that Matplotlib will not read as mathematics, short enough to leave room to plot."""
    name = printable(name)
    return (name if len(name) <= 40 else f"{name[:24]}…{name[-15:]}").replace("$", r"\$")
