"""Run a function on a traced array, and check the graph against the function itself."""

import contextlib
import traceback
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.errors import ModelError
from branchinfo.frontends.casadi_models import graph_of
from branchinfo.frontends.description import Description
from branchinfo.frontends.tracing import (  # noqa: F401 (they fill the table of handlers)
    entrywise,
    products,
    reductions,
    shapes,
    tails,
    writes,
)
from branchinfo.frontends.tracing.array import Traced, numbers_of
from branchinfo.frontends.tracing.calls import Calls
from branchinfo.frontends.tracing.comparison import Comparison, points_around
from branchinfo.frontends.tracing.namespace import Namespace
from branchinfo.frontends.tracing.refusals import RealArrayError, UntraceableError, place_of
from branchinfo.frontends.tracing.stand_ins import as_data
from branchinfo.frontends.tracing.tape import DEFINED
from branchinfo.result import Result, Status

_CAUSES = "It may use random numbers or state that changes, or treat a traced array differently."
_UNBOUNDED = (-np.inf, np.inf)


class _Outcome(NamedTuple):
    expression: ca.MX
    shape: tuple[int, ...]
    #: The machine epsilon of the coarsest floats that the function works in.
    epsilon: float
    #: What must be kept alive for the expression to be evaluated.
    products: object = None


def describe_numpy(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    n: int,
    start: Array | None,
    bounds: tuple[Array, Array],
) -> Description:
    """Minimise `function(x, *arguments)`."""
    x = ca.MX.sym("x", n)
    trace = Trace(function, arguments, x, start, "the objective", bounds)
    if trace.expression.numel() != 1:
        raise ModelError(
            f"The objective must be a scalar, but it has {trace.expression.numel()} entries. "
            "Reduce it, as with np.sum, np.max or np.linalg.norm."
        )
    return Description(graph_of({"x": x, "f": trace.expression}), deliver=trace.check_answer)


class Trace:
    """`function(x, *arguments)` as a column `expression` in the symbol `x`.

    The column holds the entries of a value of this `shape`, row by row.
    The function is called with plain numbers too, but only within `bounds`.
    """

    def __init__(
        self,
        function: Callable[..., Any],
        arguments: tuple[Any, ...],
        x: ca.MX,
        start: Array | None,
        name: str,
        bounds: tuple[Any, Any] = _UNBOUNDED,
    ) -> None:
        self._function, self._arguments, self._name = function, arguments, name
        self._bounds = bounds
        point = np.random.default_rng(0).uniform(0.1, 1, x.numel()) if start is None else start
        point = np.clip(point, *bounds)
        # The plain call comes first, so that whatever the function caches is plain too.
        try:
            expected = self._call(point)
        except ModelError:
            if start is not None:
                raise
            expected = None
        complaints = []
        for outcome in self._traces(x):
            self.expression, self.shape, _, self._products = outcome
            graph = ca.Function("trace", [x], [self.expression])
            self._comparison = Comparison(graph, outcome.epsilon)
            if expected is None or not (complaint := self._complaint(point, "the start")):
                return
            complaints.append(complaint)
        raise ModelError(complaints[0])

    def check_answer(self, result: Result) -> None:
        """Take back the verdict if the graph is not the function at the answer, or around it."""
        try:
            complaint = self._complaint(result.x, "the answer")
        except ModelError as error:
            complaint = str(error)
        if complaint:
            result.update(success=False, proven=False, status=Status.FAILED, message=complaint)

    def _traces(self, x: ca.MX) -> Iterator[_Outcome]:
        """The trace of a copy with stand-ins, then that of the function as it is."""
        if isinstance(self._function, ca.Function):
            value = ca.densify(self._function(x, *self._arguments))
            yield _Outcome(ca.vec(value.T), value.shape, np.finfo(float).eps)
            return
        failure = None
        for adopting in (False, True):
            try:
                yield self._run(x, copied=True, adopting=adopting)
                failure = None
            except Exception as error:
                failure = error
            if failure is None or not _writes_to_a_real_array(failure):
                break
        # The original is the last choice, for code that a stand-in gets in the way of.
        with contextlib.suppress(Exception):
            yield self._run(x, copied=False, adopting=False)
        if failure is not None:
            message = f"Cannot trace {self._name}{_place(failure)}\n{_advice(failure)}"
            raise ModelError(message) from failure

    def _run(self, x: ca.MX, *, copied: bool, adopting: bool) -> _Outcome:
        function, arguments, calls = self._function, self._arguments, Calls(adopting)
        tape, namespace = calls.tape, Namespace(calls, function)
        with contextlib.ExitStack() as stack:
            stack.enter_context(np.errstate(all="ignore"))
            stack.callback(namespace.snapshot.restore)
            stack.callback(calls.rebindings.check)
            # Making the stand-ins also takes the snapshot, which the original needs most.
            with contextlib.suppress(*() if copied else (Exception,)):
                twin, *twins = map(namespace.stand_in, (function, *arguments))
            if copied:
                function, arguments = twin, tuple(map(as_data, twins))
            value = function(Traced(tape, tape.record(x, DEFINED)), *arguments)
            numbers = numbers_of(value, tape)
            expression = tape.gather(numbers).expression
            return _Outcome(expression, numbers.shape, tape.epsilon, tape.products)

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

    def _complaint(self, centre: Array, where: str) -> str:
        """How the graph differs from the function at or around a point, if it does."""
        points, size = points_around(centre, *self._bounds), self.expression.numel()

        def values(point: Array) -> Array | None:
            try:
                expected = self._call(point)
            except ModelError:
                if point is points[0]:
                    raise
                return None
            if expected.size != size:
                raise ModelError(
                    f"Near {where}, {self._name} has {expected.size} entries, but its trace has "
                    f"{size}. {_CAUSES}"
                )
            return expected

        difference = self._comparison.difference(values, points)
        if difference is None:
            return ""
        return (
            f"{'At' if difference.at_centre else 'Near'} {where}, {self._name} gives "
            f"{difference.expected:.16g}, but its trace gives {difference.found:.16g}. {_CAUSES}"
        )


def _writes_to_a_real_array(error: Exception) -> bool:
    """The user's arrays are read-only in the trace, and NumPy has no class for that error."""
    return isinstance(error, RealArrayError) or "read-only" in str(error)


def _place(error: BaseException) -> str:
    """The user's line at which an error arose."""
    return getattr(error, "place", "") or place_of(traceback.walk_tb(error.__traceback__))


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
