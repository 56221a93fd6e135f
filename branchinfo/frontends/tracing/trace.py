"""Run a function on a traced array, and check the graph against the function itself."""

import traceback
from collections.abc import Callable
from typing import Any

import casadi as ca
import numpy as np

from branchinfo.arrays import Array
from branchinfo.errors import ModelError
from branchinfo.frontends.casadi_models import graph_of
from branchinfo.frontends.description import Description
from branchinfo.frontends.tracing import entrywise, products, reductions, shapes  # noqa: F401
from branchinfo.frontends.tracing.array import Traced, numbers_of
from branchinfo.frontends.tracing.namespace import Namespace
from branchinfo.frontends.tracing.refusals import UntraceableError
from branchinfo.frontends.tracing.stand_ins import as_data
from branchinfo.frontends.tracing.tape import DEFINED, Tape
from branchinfo.result import Result, Status

_LIBRARIES = ("branchinfo", "numpy", "scipy", "casadi")
_CAUSES = "It may use random numbers or state that changes, or treat a traced array differently."


def describe_numpy(
    function: Callable[..., Any], arguments: tuple[Any, ...], n: int, start: Array | None
) -> Description:
    """Minimise `function(x, *arguments)`."""
    x = ca.MX.sym("x", n)
    trace = Trace(function, arguments, x, start, "the objective")
    if trace.expression.numel() != 1:
        raise ModelError(
            f"The objective must be a scalar, but it has {trace.expression.numel()} entries. "
            "Reduce it, as with np.sum, np.max or np.linalg.norm."
        )
    return Description(graph_of({"x": x, "f": trace.expression}), deliver=trace.check_answer)


class Trace:
    """`function(x, *arguments)` as a column `expression` in the symbol `x`."""

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        x: ca.MX,
        start: Array | None,
        name: str,
    ) -> None:
        self._function, self._arguments, self._name = function, arguments, name
        # The plain call comes first, so that whatever the function caches is plain too.
        point = np.random.default_rng(0).uniform(0.1, 1, x.numel()) if start is None else start
        try:
            expected = self._call(point)
        except ModelError:
            if start is not None:
                raise
            expected = None
        self.expression = self._traced(x)
        self._graph = ca.Function("trace", [x], [self.expression])
        if expected is not None and (difference := self._difference(point, expected)):
            raise ModelError(f"At the start, {difference}. {_CAUSES}")

    def check_answer(self, result: Result) -> None:
        """Take back the verdict if the graph is not the function at the answer."""
        try:
            expected = self._call(result.x)
        except ModelError as error:
            complaint = str(error)
        else:
            difference = self._difference(result.x, expected)
            complaint = difference and f"At the answer, {difference}. {_CAUSES}"
        if complaint:
            result.update(success=False, status=Status.FAILED, message=complaint)

    def _traced(self, x: ca.MX) -> ca.MX:
        function = self._function
        if isinstance(function, ca.Function):
            return ca.vec(ca.densify(function(x, *self._arguments).T))
        tape, errors = Tape(), []
        stand_in, numbers = Namespace(tape, function).stand_in, tape.record(x, DEFINED)
        copied = stand_in(function), [as_data(stand_in(value)) for value in self._arguments]
        # The original is the second choice, for code that a stand-in gets in the way of.
        for candidate, arguments in (copied, (function, list(self._arguments))):
            try:
                with np.errstate(all="ignore"):
                    value = candidate(Traced(tape, numbers.copy()), *arguments)
                return tape.gather(numbers_of(value, tape)).expression
            except Exception as error:
                errors.append(error)
        first = errors[0]
        raise ModelError(f"Cannot trace {self._name}{_place(first)}\n{_advice(first)}") from first

    def _call(self, x: Array) -> Array:
        try:
            with np.errstate(all="ignore"):
                value = self._function(x.copy(), *self._arguments)
        except Exception as error:
            raise ModelError(
                f"With an x of size {x.size}, {self._name} raised {type(error).__name__}: {error}"
                f"{_place(error)}"
            ) from error
        try:
            values = np.asarray(value).ravel()
        except ValueError:
            values = None
        if values is not None and values.dtype.kind == "c":
            raise ModelError(f"Complex values are not supported, but {self._name} returns one.")
        if values is None or values.dtype.kind not in "biuf":
            raise ModelError(
                f"{self._name.capitalize()} must return a number or an array, not {value!r:.80}. "
                "No gradient is needed."
            )
        return values.astype(float)

    def _difference(self, x: Array, expected: Array) -> str:
        """How the graph differs from the function at x, by more than rounding explains."""
        found = self._graph(x).full().ravel()
        if found.size != expected.size:
            return f"{self._name} has {expected.size} entries, but its trace has {found.size}"
        with np.errstate(invalid="ignore"):
            wrong = ~np.isclose(found, expected, rtol=1e-6, atol=1e-90)
            wrong &= np.isfinite(found) | np.isfinite(expected)
            if wrong.any():  # Terms may cancel, or x may lie on a jump: see what a nudge does.
                nudges = np.random.default_rng(0).normal(size=(3, x.size)) * 1e-9 * (1 + abs(x))
                near = [self._graph(x + nudge).full().ravel() for nudge in (*nudges, *-nudges)]
                noise = np.fmax.reduce(abs(np.array(near) - found), initial=0.0)
                wrong &= ~(abs(found - expected) <= 1e-13 + 1.01 * noise)
        for i in np.flatnonzero(wrong):
            return f"{self._name} gives {expected[i]:.10g}, but its trace gives {found[i]:.10g}"
        return ""


def _place(error: BaseException) -> str:
    """The user's last line in an error's traceback."""
    frames = zip(
        traceback.walk_tb(error.__traceback__),
        traceback.extract_tb(error.__traceback__),
        strict=True,
    )
    lines = [
        f', in "{line.filename}", line {line.lineno}' + (f":\n    {line.line}" if line.line else "")
        for (frame, _), line in frames
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in _LIBRARIES
    ]
    return lines[-1] if lines else ""


def _advice(error: BaseException) -> str:
    """Our own explanation, which NumPy may have wrapped in an error of its own."""
    cause: BaseException | None = error
    while cause is not None:
        if isinstance(cause, UntraceableError):
            return str(cause)
        cause = cause.__cause__ or cause.__context__
    return (
        f"{type(error).__name__}: {error}\n"
        "Write this line with the functions that docs/numpy.md lists."
    )
