"""The files that are made from a folder's `runs.jsonl`, for all the studies that share it."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from branchinfo.study import journal
from branchinfo.study.record import Record
from branchinfo.study.results import Study
from branchinfo.study.tables import Table


def write_results(study: Study, folder: Path, report: bool, tables: Sequence[Table] = ()) -> None:
    """Write `results.csv`, and `report.html` if asked, with the study's runs and the others'.

    If the report needs the `plot` extra, that is only a warning: the runs matter more.
    """
    path, page = folder / journal.FILE_NAME, folder / "report.html"
    with journal.locked(path):
        others = _beside(study.runs, journal.read(path, warns=False))
        whole = replace(study, runs=(*study.runs, *others))
        whole.write_csv(folder / "results.csv")
        page.unlink(missing_ok=True)  # It lacks the newest runs.
        try:
            if report:
                whole.write_report(page, tables)
        except ImportError as error:
            warnings.warn(f"{page} was not written. {error}", stacklevel=3)


def _beside(own: Sequence[Record], stored: list[Record]) -> list[Record]:
    """Return the other stored runs, but for those that the study or a newer run has outdated."""
    taken = {run.place for run in own}
    meanings = {name: digest for run in own for name, digest in _meanings(run).items()}
    others = []
    for run in reversed(stored):
        named = _meanings(run)
        agrees = all(meanings.get(name, digest) == digest for name, digest in named.items())
        if agrees and run.place not in taken:
            taken.add(run.place)
            meanings |= named
            others.append(run)
    return others[::-1]


def _meanings(run: Record) -> dict[object, str | None]:
    """Return the digests of what the run's names stand for. A method's includes the limits."""
    recipe = run.settings.get("digests")
    return {
        ("method", recipe, run.method, run.settings.get("study")): run.settings.get("method"),
        ("problem", recipe, run.problem, run.n): run.settings.get("problem"),
        run.instance: run.settings.get("start"),
    }
