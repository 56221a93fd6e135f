"""`compare`: make the runs that the output folder does not hold yet."""

import os
import sys
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Executor, ThreadPoolExecutor, as_completed
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from numbers import Real
from pathlib import Path
from typing import Any, cast

from branchinfo.base.workers import WorkerLost, check_workers, dismiss, run_isolated
from branchinfo.study import journal
from branchinfo.study.entrants import subsets_of
from branchinfo.study.folder import write_results
from branchinfo.study.plan import Job, plan
from branchinfo.study.record import Record
from branchinfo.study.results import Study
from branchinfo.study.resuming import finished


def compare(
    problems: Any,
    methods: Any,
    *,
    sizes: int | Sequence[int] = 50,
    starts: Any = "published",
    seeds: int | Sequence[int] = 0,
    maxtime: float | None = 60,
    options: Mapping[str, Any] | None = None,
    maxeval: int | None = None,
    accuracy: float | Sequence[float] = 1e-4,
    executor: Executor | None = None,
    workers: int | None = None,
    out: str | os.PathLike[str] | None = "study",
    report: bool = True,
    disp: bool = False,
) -> Study:
    """Run every method on every problem, size, start and seed.

    Parameters
    ----------
    problems
        Names of problems or of sets, `Problem` objects, or functions of n that give one.
    methods
        A list, or a dict by label. Each is what `minimize` takes as `method`, or a plain function
        `solver(fun, x0)`, or a pair of one of these and its own options. No finish follows a
        method unless its name ends in "+finish" or `finish=True` is given; its label then says so.
    sizes
        The values of n, for problems given by name or as functions.
    starts
        "published" is the problem's own x0; "random" is drawn from the seed. A start may also be a
        vector, or a function of the problem and the seed. A dict gives them labels.
    seeds
        Each repeats every run. It seeds the random start and the solver.
    maxtime, maxeval, options
        The seconds, and the values plus derivative calls, that each run may spend, and options for
        every method.
    accuracy
        A run has solved its problem at a gap of `accuracy * max(1, |optimum|)`. Given several,
        the tables and the report score the same runs at each.
    executor, workers
        Any `concurrent.futures` executor, or else the number of local processes: by default half
        of the processors.
    out
        The folder for `runs.jsonl`, `results.csv` and, if `report`, `report.html`.
        Runs that it holds with the same settings are not repeated, and the files show those of
        other studies in it too. None writes nothing.
    disp
        Show progress on standard error.

    Examples
    --------
    >>> study = compare(["maxq"], ["gs", "bigd"], sizes=5, out=None)
    >>> [(run.method, run.status) for run in study.runs]
    [('gs', 'converged'), ('bigd', 'converged')]
    """
    check_workers(workers, executor)
    if maxeval is not None and (not isinstance(maxeval, Real) or maxeval < 1):
        raise ValueError(f"maxeval must be a number of at least 1, not {maxeval!r}.")
    study = Study((), cast(float, accuracy))
    limits = {"maxtime": maxtime} | ({} if maxeval is None else {"maxeval": maxeval})
    jobs = plan(problems, methods, sizes, starts, seeds, {**limits, **(options or {})})

    path = None if out is None else Path(out).expanduser() / journal.FILE_NAME
    records = journal.reopen(path) if path else []
    stored = finished(jobs, records)
    missing = [job for job in jobs if job.blank.key not in stored]
    held = len({record.key for record in records})
    with ExitStack() as stack:
        show = stack.enter_context(_progress(jobs, missing, held)) if disp else None

        def keep(record: Record) -> None:
            if path:
                journal.append(path, record)
            stored[record.key] = record
            if show:
                show(record)

        executor = executor or stack.enter_context(ThreadPoolExecutor(workers or _half_the_cores()))
        _execute(missing, executor, keep)

    study = replace(study, runs=tuple(stored[job.blank.key] for job in jobs))
    if path:
        write_results(study, path.parent, report)
    return study


def ablate(problems: Any, hosts: str | Sequence[str], **arguments: Any) -> Study:
    """Run each host with every subset of the ingredients that `+branch` gives it.

    The study has a table that pairs each subset with the plain host.

    Parameters
    ----------
    problems, **arguments
        As for `compare`.
    hosts
        One or more of "gs", "bundle", "trust-bundle" and "qn", or an installed host's name.

    Examples
    --------
    >>> ablate("cb2", "bundle", out=None).methods
    ['bundle', 'bundle+representatives', 'bundle+arms', 'bundle+representatives+arms']
    """
    return compare(problems, subsets_of(hosts), **arguments)


def _execute(jobs: list[Job], executor: Executor, keep: Callable[[Record], None]) -> None:
    """Pass each record on as it arrives. A fault of the executor itself is raised, not recorded."""
    study, futures = uuid.uuid4().hex, []
    try:
        for job in jobs:
            futures.append(executor.submit(_attempt, job, study, list(sys.path)))
        for future in as_completed(futures):
            keep(future.result())
    finally:
        for future in futures:
            future.cancel()
        dismiss(study)


def _attempt(job: Job, study: str, search_path: list[str]) -> Record:
    try:
        return run_isolated(study, search_path, job.task, job.patience)
    except WorkerLost as lost:
        return replace(job.blank, message=str(lost))


def _half_the_cores() -> int:
    """Two processors often share one core, and a run that shares its core is timed unfairly."""
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return max(1, (usable or 1) // 2)


@contextmanager
def _progress(
    jobs: list[Job], missing: list[Job], stored: int
) -> Iterator[Callable[[Record], None]]:
    """Say what the folder holds, and show each run as it ends."""
    from branchinfo.solving.progress import bar

    done = len(jobs) - len(missing)
    if done:
        print(f"Resuming: {done} of {len(jobs)} runs are done.", file=sys.stderr)
    if stored > done:
        print(
            f"The folder holds {stored - done} run(s) of other studies or settings.",
            file=sys.stderr,
        )
    with bar(len(jobs), done) as show:
        yield lambda run: show(f"{run.method} on {run.problem}, n = {run.n}: {run.status}")
