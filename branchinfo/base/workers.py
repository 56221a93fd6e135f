"""Run a task in a process of its own, which may hang or die without harm to the executor.

Whatever the executor, the function that it runs is `run_isolated`, which only supervises. The
worker is a new interpreter, so its BLAS has one thread and a user's script needs no `__main__`
guard. It serves one study or search, task after task, and ends when its supervisor does.
"""

import faulthandler
import io
import math
import os
import pickle
import queue
import signal
import subprocess
import sys
import tempfile
import threading
import traceback
from concurrent.futures import Executor
from contextlib import suppress
from numbers import Integral
from types import FunctionType, ModuleType
from typing import Any

_ONE_THREAD = dict.fromkeys(
    (
        "OMP_NUM_THREADS",
        "OPENBLAS_NUM_THREADS",
        "MKL_NUM_THREADS",
        "BLIS_NUM_THREADS",
        "VECLIB_MAXIMUM_THREADS",
    ),
    "1",
)
_BOOT = (
    "import sys; sys.path[:] = sys.argv[1:]; "
    "from branchinfo.base.workers import serve; del sys.argv[1:]; serve()"
)


class WorkerLost(Exception):
    """The task hung, or its process died."""


def check_workers(workers: Any, executor: Any) -> None:
    """Refuse anything but a number of processes, an executor, or neither."""
    if workers is not None and executor is not None:
        raise ValueError("Give workers or an executor, not both.")
    if executor is not None and not isinstance(executor, Executor):
        raise ValueError(
            f"The executor must be a concurrent.futures.Executor, not {type(executor).__name__}. "
            "For Dask, pass client.get_executor()."
        )
    if workers is not None and (not isinstance(workers, Integral) or workers < 1):
        raise ValueError(f"workers must be a whole number of at least 1, not {workers!r}.")


def pack(value: object) -> bytes:
    """Pickle for a worker. Code that a new interpreter could not import goes with it."""
    import cloudpickle

    carried: list[ModuleType] = []

    class Pickler(cloudpickle.Pickler):
        def reducer_override(self, part: Any) -> Any:
            if isinstance(part, FunctionType | type):
                module = sys.modules.get(part.__module__)
                if module and module not in carried and not _can_be_imported(module):
                    cloudpickle.register_pickle_by_value(module)
                    carried.append(module)
            return super().reducer_override(part)

    try:
        Pickler(buffer := io.BytesIO()).dump(value)
    finally:
        for module in carried:
            cloudpickle.unregister_pickle_by_value(module)
    return buffer.getvalue()


def _can_be_imported(module: ModuleType) -> bool:
    package = module.__name__.partition(".")[0]
    return package == "__main__" or any(
        finder.find_spec(package, None) for finder in sys.meta_path if hasattr(finder, "find_spec")
    )


class _Worker:
    """The supervisor's end of one process."""

    def __init__(self, study: str, search_path: list[str]) -> None:
        self.study, self.is_busy = study, True
        self._output = tempfile.TemporaryFile()  # noqa: SIM115 (it lives as long as the process)
        self._process: Any = subprocess.Popen(
            [sys.executable, "-c", _BOOT, *dict.fromkeys(map(str, [*sys.path, *search_path]))],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=self._output,
            env=os.environ | _ONE_THREAD,
            start_new_session=True,
        )

    def run(self, task: list[bytes], limit: float) -> Any:
        """The task's value. The limit counts from when the worker has unpacked the task."""
        self._output.seek(0)
        self._output.truncate()
        try:
            pickle.dump((task, limit), self._process.stdin)
            self._process.stdin.flush()
            pickle.load(self._process.stdout)
        except (OSError, EOFError) as error:
            raise RuntimeError(f"A worker could not load its run. {self._last_words()}") from error
        overdue = threading.Event()

        def give_up() -> None:
            overdue.set()
            self.kill()

        timer = threading.Timer(min(limit, threading.TIMEOUT_MAX), give_up)
        timer.daemon = True
        timer.start()
        try:
            return pickle.load(self._process.stdout)
        except (EOFError, pickle.UnpicklingError):
            if overdue.is_set():
                raise WorkerLost(f"The solver hung, and was killed after {limit:g} s.") from None
            code = self._process.wait()
            cause = f"signal {-code}: {signal.strsignal(-code)}" if code < 0 else f"status {code}"
            raise WorkerLost(f"The process died ({cause}). {self._last_words()}".strip()) from None
        finally:
            timer.cancel()

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def kill(self) -> None:
        """End the process, and any that it started."""
        with suppress(OSError):
            if hasattr(os, "killpg"):
                os.killpg(self._process.pid, signal.SIGKILL)
            self._process.kill()

    def close(self) -> None:
        self.kill()
        self._process.wait()
        for stream in (self._process.stdin, self._process.stdout, self._output):
            with suppress(OSError):
                stream.close()

    def _last_words(self) -> str:
        self._output.seek(max(0, self._output.seek(0, os.SEEK_END) - 300))
        return self._output.read().decode(errors="replace").strip().rpartition("\n")[2]


_workers: list[_Worker] = []
_dismissed: set[str] = set()
_lock = threading.Lock()


def run_isolated(study: str, search_path: list[str], task: list[bytes], limit: float) -> Any:
    """Call `task`, a packed function and its packed arguments, in one of the study's workers."""
    worker = _hire(study, search_path)
    try:
        value = worker.run(task, limit)
    except BaseException:
        with _lock:
            _retire(worker)
        raise
    worker.is_busy = False
    return value


def dismiss(study: str) -> None:
    """End the workers that this process keeps for a study, busy or not."""
    with _lock:
        _dismissed.add(study)
        for worker in [worker for worker in _workers if worker.study == study]:
            if worker.is_busy:
                worker.kill()
            else:
                _retire(worker)


def _hire(study: str, search_path: list[str]) -> _Worker:
    with _lock:
        if study in _dismissed:
            raise RuntimeError("The study has ended.")
        for worker in [worker for worker in _workers if not worker.is_busy]:
            if worker.study == study and worker.is_alive:
                worker.is_busy = True
                return worker
            _retire(worker)
        _workers.append(_Worker(study, search_path))
        return _workers[-1]


def _retire(worker: _Worker) -> None:
    _workers.remove(worker)
    worker.close()


def serve() -> None:
    """The worker's loop. It takes the standard streams for itself, out of a solver's reach."""
    requests, replies = os.fdopen(os.dup(0), "rb"), os.fdopen(os.dup(1), "wb")
    os.dup2(os.open(os.devnull, os.O_RDONLY), 0)
    os.dup2(2, 1)
    tasks: queue.SimpleQueue[tuple[list[bytes], float]] = queue.SimpleQueue()

    def listen() -> None:
        try:
            while True:
                tasks.put(pickle.load(requests))
        finally:
            os._exit(0)

    def reply(value: object) -> None:
        pickle.dump(value, replies)
        replies.flush()

    threading.Thread(target=listen, daemon=True).start()
    try:
        while True:
            task, limit = tasks.get()
            function, *arguments = map(pickle.loads, task)
            reply("unpacked")
            if math.isfinite(limit):
                # Ends an orphan that hangs in C code, where `listen` never gets a turn.
                faulthandler.dump_traceback_later(min(limit + 10, 1e6), exit=True)
            reply(function(*arguments))
            faulthandler.cancel_dump_traceback_later()
    except BaseException:
        traceback.print_exc()
        os._exit(1)
