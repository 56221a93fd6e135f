"""Ipopt, through cyipopt. By itself it gets the model as written, kinks and all.

Wächter and Biegler, "On the implementation of an interior-point filter line-search algorithm for
large-scale nonlinear programming", Mathematical Programming 106 (2006).
"""

from __future__ import annotations

import tempfile
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from functools import partial
from numbers import Real
from pathlib import Path
from types import SimpleNamespace
from typing import Any, ClassVar

import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Point
from branchinfo.base.errors import import_extra
from branchinfo.base.ledger import Stop
from branchinfo.base.smooth import SmoothProgram
from branchinfo.host import Host, Outcome
from branchinfo.result import Status
from branchinfo.run import Run

#: The verdict is ours, so Ipopt is asked for all the accuracy that it has, within true bounds.
DEFAULTS = {"print_level": 0, "sb": "yes", "tol": 1e-12, "bound_relax_factor": 0.0}
#: Ipopt's statuses from this one down are errors in its input, or its own.
FIRST_ERROR = -10
#: Ipopt's own limit on iterations, and a lower one for each of a sequence of programs.
ITERATIONS, ITERATIONS_PER_PROGRAM = 3000, 300


@dataclass(frozen=True)
class Ipopt(Host):
    """An interior-point method for smooth programs. Its own status never makes a success.

    Examples
    --------
    >>> import branchinfo as bi
    >>> bi.augment(Ipopt(tol=1e-8)).name  # To solve, it needs cyipopt.
    'Ipopt+branch'
    """

    #: The tolerance of the test that its answer gets.
    tol: float = 1e-6
    #: Ipopt's own options.
    ipopt: Mapping[str, Any] = field(default_factory=dict)
    decisions: ClassVar = ("smooth_programs",)
    handles_constraints: ClassVar[bool] = True
    tests_its_answer: ClassVar[bool] = False

    def check_installed(self) -> None:
        import_extra("cyipopt", "ipopt")

    def solve(self, run: Run, start: Point) -> Outcome:
        given = {name: _typed(name, value) for name, value in self.ipopt.items()}
        solved = partial(self._run_ipopt, run, given)
        programs = run.hook.smooth_programs(run=run, start=start, tol=self.tol)
        if programs is None:
            point = _evaluate(run, solved(run.program.as_written(), ITERATIONS))
            return Outcome(Status.STALLED, point if np.isfinite(point.value) else None)
        try:
            program = next(programs)
            while True:
                program = programs.send(solved(program, ITERATIONS_PER_PROGRAM))
        except StopIteration as done:
            return Outcome(Status.STALLED, done.value)

    def _run_ipopt(
        self, run: Run, given: dict[str, Any], program: SmoothProgram, iterations: int
    ) -> Array:
        cyipopt = import_extra("cyipopt", "ipopt")
        callbacks, options = _Callbacks(run, program), DEFAULTS | {"max_iter": iterations}
        if program.functions.hessian is None:
            options["hessian_approximation"] = "limited-memory"
        sizes = program.start.size, program.limits[0].size
        problem = cyipopt.Problem(*sizes, callbacks.named(), *program.bounds, *program.limits)
        for name, value in (options | given).items():
            problem.add_option(name, value)
        z, ending = problem.solve(program.start)
        if ending["status"] <= FIRST_ERROR and not (callbacks.raised or callbacks.has_iterated):
            with _logged(problem) as text:  # The cause is only ever logged.
                problem.solve(program.start)
            said = " ".join([ending["status_msg"].decode(), *dict.fromkeys(text)])
            raise Stop(Status.FAILED, f"Ipopt failed to start: {said}")
        if callbacks.raised:
            raise callbacks.raised
        return z


class _Callbacks:
    """What cyipopt calls. An exception is held until Ipopt has been told to stop."""

    def __init__(self, run: Run, program: SmoothProgram) -> None:
        self._run, self._functions, self._z = run, program.functions, program.start
        self.raised: BaseException | None = None
        self.has_iterated = False

    def named(self) -> SimpleNamespace:
        """The callbacks under cyipopt's names."""
        functions, jacobian, hessian = (
            self._functions,
            self._functions.jacobian,
            self._functions.hessian,
        )
        named = SimpleNamespace(
            objective=self._held(lambda z: self._run.measure(functions.values, z)[0], ()),
            constraints=self._held(
                lambda z: self._run.measure(functions.values, z)[1:], jacobian.pattern.shape[0]
            ),
            gradient=self._held(self._gradient, self._z.size),
            jacobian=self._held(
                lambda z: self._run.differentiate(jacobian.entries, z), jacobian.pattern.nnz
            ),
            jacobianstructure=lambda: (jacobian.pattern.row, jacobian.pattern.col),
            intermediate=lambda *state: self._held(self._iterated, ())(*state) is True,
        )
        if hessian is not None:
            named.hessianstructure = lambda: (hessian.pattern.row, hessian.pattern.col)
            named.hessian = self._held(
                lambda z, rows, objective: self._run.differentiate(
                    hessian.entries, z, np.append(objective, rows)
                ),
                hessian.pattern.nnz,
            )
        return named

    def _gradient(self, z: Array) -> Array:
        self._z = z.copy()  # Ipopt asks for the gradient at its iterates only.
        return self._run.differentiate(self._functions.gradient, z)

    def _iterated(self, mode: int, count: int, *_: float) -> bool:
        if count:
            self.has_iterated = True
            point = _evaluate(self._run, self._z)
            self._run.end_iteration(point if np.isfinite(point.value) else self._run.centre)
        return True

    def _held(self, callback: Callable[..., Any], shape: Any) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            if self.raised is None:
                try:
                    return callback(*arguments)
                except BaseException as error:
                    self.raised = error
            return np.zeros(shape)

        return call


def _typed(name: str, value: Any) -> Any:
    """Return the value in the very type of Ipopt's option, which Ipopt tells only by objecting."""
    spellings = [value]
    if isinstance(value, bool | np.bool_):
        spellings = ["yes" if value else "no"]
    elif isinstance(value, Real):
        spellings = [float(value), *([int(float(value))] if float(value).is_integer() else [])]
    functions = SimpleNamespace(objective=lambda x: 0.0, gradient=np.zeros_like)
    trial = import_extra("cyipopt", "ipopt").Problem(1, 0, functions)
    with _logged(trial) as text:
        # Ipopt objects on standard output until a solve has told it where to log.
        for option in {"sb": "yes", "option_file_name": ""}.items():
            trial.add_option(*option)
        trial.solve(np.zeros(1))
        for spelling in spellings:
            with suppress(TypeError, OverflowError):
                trial.add_option(name, spelling)
                return spelling
    said = [
        line for line in text if line.startswith(("Setting", "Tried")) and "of type" not in line
    ]
    raise ValueError(" ".join([f"Ipopt does not take the option {name}={value!r}.", *said[:1]]))


@contextmanager
def _logged(problem: Any) -> Iterator[list[str]]:
    """Give the errors that Ipopt logs from the problem's next solve on, and then close it."""
    lines: list[str] = []
    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder, "ipopt.log")
        for option in {"print_level": 0, "output_file": str(log), "file_print_level": 1}.items():
            problem.add_option(*option)
        try:
            yield lines
        finally:
            problem.close()
        if log.exists():
            lines += filter(None, map(str.strip, log.read_text(errors="replace").splitlines()))


def _evaluate(run: Run, z: Array) -> Point:
    return run.evaluate(np.clip(z[: run.n], run.program.lbx, run.program.ubx))
