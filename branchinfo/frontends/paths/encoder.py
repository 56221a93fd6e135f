"""The encoder whose codes are whole paths."""

import math
from collections.abc import Hashable, Iterable
from functools import cached_property
from typing import NamedTuple

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.encoder import Code, Point
from branchinfo.encoding.recurrence import LONG, Recurrence, RecurrenceEncoder
from branchinfo.frontends.calls.black_box import BlackBox
from branchinfo.frontends.paths.recorder import Recorder
from branchinfo.frontends.paths.recording import Recording

#: The operations that can hold a kink of their own.
_ROOTS = (ca.OP_SQRT, ca.OP_HYPOT)
#: The plain function may round otherwise, as by summing in another order, this many times over.
ROUNDINGS = 64
#: Recording a loop takes some 30 plain calls, so differences are faster in up to this many
#: variables.
DIFFERENCED = 30


class Replay(NamedTuple):
    """What a recording at a point comes to."""

    code: Code
    jacobian: Array
    has_roots: bool


class PathPoint(Point):
    """Its value is the plain function's. A run is recorded only if the code is asked for."""

    def __init__(self, encoder: "PathEncoder", x: Array) -> None:
        self._encoder, self.x, self.value = encoder, x, encoder.values(x).item()

    @cached_property
    def code(self) -> Code:  # type: ignore[override]
        """The path."""
        run = self._encoder.recorded(self.x)
        return run and run.code


class PathEncoder(BlackBox):
    """On a path that cannot be recorded, it is a black box, and its code is None."""

    doubt = "only some of the paths that meet at x were recorded"

    def __init__(self, recorder: Recorder, first: Recording, size: int) -> None:
        super().__init__(recorder.function, start := first.x, size)
        #: A recording costs more than differences, so one is made only by `path_at`.
        self.is_long = len(first.nodes) >= LONG and start.size <= DIFFERENCED and size == 1
        self._recorder, self.resolution = recorder, self.resolution * self.is_long
        self._recorded: tuple[bytes, Replay | None] = b"", None
        replay = self.recorded(start)
        self.hides_kinks = replay is None or replay.has_roots

    def path_at(self, x: Array) -> RecurrenceEncoder | None:
        """Return the encoder of the path at x, if that gives the function's value."""
        try:
            graph = self._recorder.record(x).as_graph()
        except Exception:
            return None
        path = RecurrenceEncoder(Recurrence(graph), np.zeros(0), self, x)
        return path if math.isclose(path.evaluate(x).value, self.values(x).item()) else None

    def is_faithful(self, points: Iterable[Array]) -> bool:
        """Whether the recording has the function's value at each of these points that has one."""
        return all(self.recorded(x) or not np.isfinite(self.values(x)).all() for x in points)

    def recorded(self, x: Array) -> Replay | None:
        """The run at x, if it gives the function's value."""
        x = np.clip(x, *self.function.bounds)
        if self._recorded[0] != x.tobytes() and not self.is_long:
            self._recorded = x.tobytes(), self._checked(self._run(x, None))
        return self._recorded[1]

    def evaluate(self, x: Array) -> Point:
        return PathPoint(self, np.asarray(x, float))

    def gradient(self, point: Point) -> Array:
        return self.jacobian(point.x)[0]

    def branch_value(self, code: Code, x: Array) -> float:
        if code is None:
            return super().branch_value(code, x)
        recording = self._run(np.clip(np.asarray(x, float), *self.function.bounds), code)
        return recording.values[recording.outputs[0]] if recording else np.nan

    def branch_gradient(self, code: Code, x: Array) -> Array:
        if code is None:
            return super().branch_gradient(code, x)
        recording = self._run(np.clip(np.asarray(x, float), *self.function.bounds), code)
        with np.errstate(all="ignore"):
            return (
                recording.sweep(recording.outputs[0])[0] if recording else np.full(len(x), np.nan)
            )

    def describe(self, code: Code) -> str:
        outcomes = code if isinstance(code, tuple) else ()
        return "path " + " ".join(str(int(outcome)) for outcome in outcomes)

    def _differentiate(self, x: Array) -> Array:
        run = None if self.function.jac else self.recorded(x)
        return run.jacobian if run else super()._differentiate(x)

    def _checked(self, recording: Recording | None) -> Replay | None:
        if recording is None or len(recording.outputs) != self.size:
            return None
        with np.errstate(all="ignore"):
            slopes, roundings = zip(*map(recording.sweep, recording.outputs), strict=True)
            errors = np.abs(np.take(recording.values, recording.outputs) - self.values(recording.x))
        is_right = (errors <= ROUNDINGS * np.array(roundings)).all()
        has_roots = any(node[0] in _ROOTS for node in recording.nodes)
        return Replay(recording.code, np.array(slopes), has_roots) if is_right else None

    def _run(self, x: Array, code: Code) -> Recording | None:
        """Along a path, if one is given. None if the function raises, or leaves that path."""
        outcomes = list(code)[::-1] if isinstance(code, tuple) else None

        def dictate(site: Hashable, outcome: int) -> int:
            return outcome if outcomes is None else outcomes.pop()

        try:
            recording = self._recorder.record(x, dictate, keeps_kinks=False)
        except Exception:
            return None
        return None if outcomes else recording
