"""Find the stored runs that a study need not make again."""

import warnings
from collections.abc import Sequence
from dataclasses import replace

from branchinfo.study.plan import Job
from branchinfo.study.record import PUBLISHED, Record


def finished(jobs: Sequence[Job], stored: Sequence[Record]) -> dict[object, Record]:
    """Return a record for each job that has one, by the key of its blank."""
    exact = {record.key: record for record in stored}
    newest = {record.place: record for record in stored}
    found: dict[object, Record] = {}
    unchecked = set()
    for job in jobs:
        blank, last = job.blank, newest.get(job.blank.place)
        if blank.key in exact:
            found[blank.key] = exact[blank.key]
        elif last and "digests" not in last.settings and _is_the_same(last, blank):
            found[blank.key] = replace(last, start=blank.start)
            unchecked |= set() if job.is_named else {blank.method}
    if unchecked:
        warnings.warn(
            f"An earlier release stored runs of {', '.join(sorted(unchecked))}, which are reused "
            "by their label and options. If that code has changed since, use a new folder.",
            stacklevel=3,
        )
    return found


def _is_the_same(old: Record, blank: Record) -> bool:
    """Compare all that a record with the first recipe of digests lets us compare.

    That of its method cannot be made again. That of a published problem need not be.
    """
    names = ["study", "start"] + ["problem"] * (blank.start != PUBLISHED)
    is_alike = all(old.settings.get(name) == blank.settings.get(name) for name in names)
    return is_alike and (old.options, old.optimum) == (blank.options, blank.optimum)
