"""One run of a search, in this process or in a worker."""

import math
import pickle
import sys
import uuid
from collections.abc import Callable
from concurrent.futures import Executor, Future
from dataclasses import replace
from typing import Any, NamedTuple

from branchinfo.base import workers
from branchinfo.base.arrays import Array
from branchinfo.base.errors import ModelError
from branchinfo.base.ledger import Ledger, Settings
from branchinfo.base.limits import enforced
from branchinfo.frontends.description import Description
from branchinfo.frontends.program import Program
from branchinfo.result import Result
from branchinfo.solving.starts.minima import Known, Minimum

#: Solves a program from its own start.
Solve = Callable[[Program, Ledger], Result]


class Task(NamedTuple):
    """A start, the minima at which its run is dropped, and its limits."""

    start: Array
    known: list[Minimum]
    settings: Settings


def run(solve: Solve, program: Program, task: Task, outer: Ledger | None = None) -> Result | None:
    """Return the result from a start, or None if the model is not defined there."""
    ledger = Ledger(task.settings, watcher=outer.watcher if outer else None)
    ledger.listeners = [*(outer.listeners if outer else ()), Known(task.known, program, ledger)]
    try:
        with enforced(ledger):
            return solve(replace(program, x0=task.start, multipliers=None), ledger)
    except ModelError:
        return None


class Pool:
    """An executor's workers. Each builds the program once, and keeps it for the whole search."""

    def __init__(self, executor: Executor, solve: Solve, program: Program) -> None:
        self._executor, self._name = executor, uuid.uuid4().hex
        self._futures: list[Future[Result | None]] = []
        try:
            self._model = workers.pack((solve, program.redescribe or _described(program)))
        except Exception as error:
            raise ModelError(
                f"The model or the method cannot be sent to a worker ({error}). Leave out workers "
                "and executor, and the starts run in this process."
            ) from error

    def submit(self, task: Task) -> Future[Result | None]:
        """Begin a run."""
        parts = [pickle.dumps(each) for each in (_run_in_worker, self._name, self._model, task)]
        future = self._executor.submit(
            workers.run_isolated, self._name, list(sys.path), parts, math.inf
        )
        self._futures = [each for each in self._futures if not each.done()] + [future]
        return future

    def close(self) -> None:
        """End the runs that are left, and this machine's workers."""
        for future in self._futures:
            future.cancel()
        workers.dismiss(self._name)


def _described(program: Program) -> Description:
    """Return the program's graph and numbers, which are all that its solve needs."""
    limits = program.lbx, program.ubx, program.lbg, program.ubg
    graph = program.graph
    return Description(graph.compiled.graph, program.x0, graph.p, *limits, program.maximise)


_BUILT: dict[str, tuple[Solve, Program]] = {}


def _run_in_worker(name: str, model: bytes, task: Task) -> Any:
    if name not in _BUILT:
        solve, source = pickle.loads(model)
        _BUILT[name] = solve, Program.of(source() if callable(source) else source)
    if (result := run(*_BUILT[name], task)) is not None:
        result.pop("active_kinks", None)  # Pickling would work them out.
    return result
