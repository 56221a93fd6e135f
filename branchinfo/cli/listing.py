"""`branchinfo list`: what is installed, by the names that the other commands take."""

import argparse
import inspect
from collections.abc import Iterable

import numpy as np
from rich import box
from rich.console import Console
from rich.table import Table
from rich.text import Text

from branchinfo import problems
from branchinfo.plugins.compositions import plugins_by_name
from branchinfo.solving.methods import methods


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Declare the command's arguments."""
    parser.add_argument("what", nargs="?", choices=list(_TABLES), help="show only this table")


def run(arguments: argparse.Namespace) -> int:
    """Print the tables."""
    console = Console(highlight=False)
    for name in [arguments.what] if arguments.what else _TABLES:
        console.print(_TABLES[name]())
    return 0


def _methods() -> Table:
    rows = [
        (name, type(stage.host).__name__, ", ".join(type(p).__name__ for p in stage.plugins))
        for method, solver in methods().items()
        for name, stage in zip(
            [method, *["  then"] * len(solver.stages)], solver.stages, strict=False
        )
    ]
    return _table(["Method", "Host", "Plugins"], rows)


def _plugins() -> Table:
    rows = [(name, _summary(build)) for name, build in plugins_by_name().items()]
    return _table(["Plugin", "Purpose"], rows)


def _problems() -> Table:
    rows = []
    for name in problems.names():
        problem = problems.get(name, 50)
        least = "unknown" if problem.optimum is None else f"{problem.optimum:.10g}"
        sets = ", ".join(label for label, members in problems.sets.items() if name in members)
        rows.append((name, sets, str(np.size(problem.x0)), least))
    return _table(["Problem", "Sets", "n", "Best known value"], rows)


def _summary(thing: object) -> str:
    return (inspect.getdoc(thing) or "").partition("\n")[0]


def _table(headings: list[str], rows: Iterable[Iterable[str]]) -> Table:
    table = Table(*headings, box=box.SIMPLE_HEAD)
    table.columns[0].no_wrap = True
    for row in rows:
        table.add_row(*map(Text, row))
    return table


_TABLES = {"methods": _methods, "plugins": _plugins, "problems": _problems}
