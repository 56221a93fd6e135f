"""A study as users hold it: scored runs that can be loaded, printed and written."""

import csv
import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, Self

from branchinfo.study import journal, tables
from branchinfo.study.record import COLUMNS, OWN, Record
from branchinfo.study.report import render_report
from branchinfo.study.scores import Scores


@dataclass(frozen=True, repr=False)
class Study(Scores):
    """What `compare` returns. Print it for its tables.

    Examples
    --------
    >>> import branchinfo as bi
    >>> study = bi.compare(["cb2"], ["qn", "qn+branch"], out=None)
    >>> plain, augmented = (study.cost(run, "evaluations") for run in study.runs)
    >>> study.methods, augmented < plain
    (['qn', 'qn+branch'], True)
    """

    @classmethod
    def load(cls, path: str | os.PathLike[str], accuracy: Any = 1e-4) -> Self:
        """Read a study's folder or its `.jsonl` file. Where settings differ, the newest count."""
        file = Path(path).expanduser()
        records = journal.read(file / journal.FILE_NAME if file.is_dir() else file)
        newest: dict[object, str | None] = {}
        for record in records:
            newest |= _settings(record)
        current = [record for record in records if _settings(record).items() <= newest.items()]
        if len(current) < len(records):
            left_out = len(records) - len(current)
            warnings.warn(f"Left out {left_out} older run(s) with other settings.", stacklevel=2)
        own = {record.place[:4] for record in current if record.start == OWN}
        runs = {
            record.place: replace(record, start=OWN) if record.place[:4] in own else record
            for record in current
        }.values()
        return cls(tuple(sorted(runs, key=lambda run: (run.instance, run.method))), accuracy)

    def write_csv(self, path: str | os.PathLike[str]) -> None:
        """Write one row per run."""
        with open(path, "w", newline="", encoding="utf-8", errors="backslashreplace") as file:
            writer = csv.writer(file)
            writer.writerow(COLUMNS)
            writer.writerows([map(_as_text, row.values()) for row in self.rows()])

    def write_report(self, path: str | os.PathLike[str], more: Sequence[tables.Table] = ()) -> None:
        """Write a page that holds all its plots, and any further tables. Needs the `plot` extra."""
        Path(path).write_text(render_report(self, more), "utf-8", errors="backslashreplace")

    def write_latex(self, path: str | os.PathLike[str]) -> None:
        """Write the tables for `\\input`. They need the packages `booktabs` and `longtable`."""
        text = "\n".join(table.latex() for table in tables.every(self))
        Path(path).write_text(text, "utf-8", errors="backslashreplace")

    def __str__(self) -> str:
        return "\n".join(table.text() for table in tables.every(self))

    def __repr__(self) -> str:
        return f"<Study of {len(self.runs)} runs: {', '.join(self.methods)}>"


def _settings(run: Record) -> dict[object, str | None]:
    """A run's digests, each under the name of what it describes. Recipes cannot be compared."""
    recipe = run.settings.get("digests")
    return {
        (): run.settings.get("study"),
        (recipe, run.method): run.settings.get("method"),
        (recipe, run.problem, run.n): run.settings.get("problem"),
        run.instance: run.settings.get("start"),
    }


def _as_text(cell: Any) -> Any:
    """An apostrophe keeps a spreadsheet from running a name as a formula."""
    is_formula = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if is_formula else cell
