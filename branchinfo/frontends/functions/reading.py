"""Choose a function's level, and hold it to the function at the start and at the answer."""

from collections.abc import Iterator, Sequence
from contextlib import nullcontext, suppress
from dataclasses import dataclass, replace
from functools import cached_property, partial

import casadi as ca
import numpy as np

from branchinfo.base.arrays import Array
from branchinfo.base.errors import ModelError
from branchinfo.base.limits import check_clock
from branchinfo.encoding.array_functions import ArrayFunction
from branchinfo.encoding.buffers import Buffered
from branchinfo.encoding.recurrence import Recurrence, is_deep
from branchinfo.encoding.scalar_graph import ScalarGraph
from branchinfo.frontends.calls.black_box import EXACT, BlackBox
from branchinfo.frontends.calls.exits import ExitError, contained
from branchinfo.frontends.calls.origins import Origins
from branchinfo.frontends.calls.user_function import RaisedError, UserFunction
from branchinfo.frontends.functions.comparison import NEGLIGIBLE, Comparison, points_around
from branchinfo.frontends.paths.encoder import PathEncoder
from branchinfo.frontends.paths.merging import in_vectors, merged
from branchinfo.frontends.paths.origins import origins_of
from branchinfo.frontends.paths.recorder import Recorder
from branchinfo.frontends.paths.recording import Recording
from branchinfo.frontends.tracing.refusals import BRANCHING, BranchingError, ScalarLoop, explanation
from branchinfo.frontends.tracing.trace import Trace, traces
from branchinfo.result import Result, Status

#: From the best to the worst.
GRAPH, PATHS, BLACK_BOX = LEVELS = "graph", "paths", "black box"
#: Two calls may differ by this share, as sums that are shared among threads do.
REPEATABLE = 1e-12

_READ_AS = {PATHS: "by its recorded paths", BLACK_BOX: "as a black box"}
_SPECTRAL = (
    "No operator shows where eigenvalues or singular values meet. Their gradient is exact, so this "
    "spelling is the fastest, unless a 1-, inf- or Frobenius norm will do."
)
_STEPPED = (
    "Its paths lack some of its slope, as those of a bisection or of rounding do. A formula for "
    "what that step computes would be faster."
)
_DIFFERS = "It may treat a traced array differently, as by catching an error or testing a type."


@dataclass(frozen=True)
class Demand:
    """How the functions of a model are to be read."""

    #: The option `encoding`: no level above this is tried.
    highest: str = GRAPH
    #: The points, besides the start, at which a level must agree with its function.
    doubted: Sequence[Array] = ()

    def __post_init__(self) -> None:
        if self.highest not in LEVELS:
            raise ValueError(f"encoding must be one of {LEVELS}, not {self.highest!r}.")


USUAL = Demand()


@dataclass(frozen=True)
class Form:
    """One way to read a function. The column `expression` holds its entries, row by row."""

    level: str
    x: ca.MX
    expression: ca.MX
    #: What has to agree with the function. A call of the function itself needs nothing.
    compared: ca.MX | None
    #: The machine epsilon of the coarsest floats that the function works in.
    epsilon: float = float(np.finfo(float).eps)
    #: What must be kept alive for the expression to be evaluated.
    kept: object = None
    #: What the expression calls, if it is no more than that call.
    oracle: BlackBox | None = None
    #: Why no success on it is proven.
    doubt: str = ""
    #: The same as a model in scalars, if it is a long recurrence.
    scalars: ScalarGraph | None = None
    #: Where in the function its values arise.
    origins: tuple[Origins, ...] = ()

    @cached_property
    def comparison(self) -> Comparison:
        """The test of whether `compared` agrees with the function."""
        return Comparison(ca.Function("form", [self.x], [self.compared]), self.epsilon)


class Reading:
    """The best `form` that agrees with a function at the start, and meets a `Demand`."""

    def __init__(
        self,
        function: UserFunction,
        x: ca.MX,
        start: Array | None,
        demand: Demand = USUAL,
        *,
        is_objective: bool = False,
    ) -> None:
        self.function, self._x, self._highest = function, x, demand.highest
        self._is_objective = is_objective
        point = np.random.default_rng(0).uniform(0.1, 1, x.numel()) if start is None else start
        self._start = np.clip(point, *function.bounds)
        #: The line that kept it from a better level, and a faster spelling.
        self.reason, self._checked = "", (b"", "")
        #: The function's value at the last point that was checked, and an error right beside it.
        self._value, self._beside = np.zeros(0), list[ModelError]()
        try:  # The plain call comes first, so that whatever the function caches is plain too.
            self._first: Array | None = function(self._start)
        except ModelError:
            if start is not None:
                raise
            self._first = None
        self.shape = function.shape
        check_clock()
        if self._first is not None and (change := self._change(self._start)):
            raise ModelError(change)
        centres = [] if self._first is None else [self._start, *demand.doubted]
        for self.form in self._forms():  # noqa: B020
            differences = (self._difference(centre) for centre in centres)
            if not (difference := next(filter(None, differences), "")):
                self._beside = []
                return
            self.reason = self.reason or f". {difference} {_DIFFERS}"

    def is_misread(self, answer: Array) -> bool:
        """Whether a lower level should be tried, as this one fails at or around the answer."""
        return bool(self._difference_at(answer)) and not self._change(answer)

    def objection_to(self, result: Result) -> tuple[Status, str] | None:
        """Return another status and message for a result, if it is not about this function."""
        difference = self._difference_at(result.x)
        if complaint := ((difference or self.form.oracle) and self._change(result.x)) or difference:
            return Status.FAILED, complaint
        if not result.success or self.form.compared is None:
            return None
        if self._beside and not isinstance(self._beside[0], RaisedError | ExitError):
            return Status.FAILED, ""  # It is no guard of the user's, but such as a lost `return`.
        return (Status.DISCONTINUOUS, "") if self._is_beyond_a_jump(result) else None

    def remarks(self) -> str:
        """Return the lines that tell the user how the function was read, and what went wrong."""
        oracle, name = self.form.oracle, self.function.name
        lines = []
        if self._beside and self.form.compared is not None:
            lines.append(f"The answer is at the edge of the function's domain. {self._beside[0]}")
        if oracle and oracle.failure:
            lines.append(f"Some points were passed over. {oracle.failure}")
        if oracle and oracle.noise:
            lines.append(
                f"The values of {name} have about {-np.log10(oracle.noise):.0f} correct digits, "
                "so x has at most half as many."
            )
        if self.form.level != GRAPH:
            lines.append(f"{name.capitalize()} was read {_READ_AS[self.form.level]}{self.reason}")
        return "".join(f"\n{line}" for line in lines)

    def deliver_value(self, result: Result) -> None:
        """Give a result the objective's own value, if that was found to agree with the graph."""
        if self.form.compared is not None and self._checked == (result.x.tobytes(), ""):
            result.fun = self._value.item()

    def _is_beyond_a_jump(self, result: Result) -> bool:
        """Tell whether the objective itself rounds to the higher side of a switch at the answer."""
        if not self._is_objective:
            return False
        if self._value.item() - result.fun <= NEGLIGIBLE * max(abs(result.fun), 1.0):
            return False
        operators = (kink.operator for kink in result.active_kinks)
        is_on_switch = any(operator[0] in "<=!" or "sign" in operator for operator in operators)
        return is_on_switch and self.form.comparison.is_across_a_jump(result.x, self._value)

    def _forms(self) -> Iterator[Form]:
        """The best first."""
        function, x = self.function, self._x
        if self._highest != GRAPH:
            self.reason = ", as `encoding` asked."
        try:
            yield from self._graph_forms() if self._highest == GRAPH else ()
        except Exception as error:
            is_branching = isinstance(error, BranchingError)
            self.reason = explanation(error, function.places)
        else:
            is_branching = False
        size = 1 if self._first is None else self._first.size
        try:
            yield from self._recorded_forms(size) if self._highest != BLACK_BOX else ()
        except Exception as error:
            if is_branching or self._highest == PATHS:  # That alone would have left it its paths.
                self.reason = explanation(error, function.places)
        if self._first is None:
            function(self._start)  # It raises its error again.
        box = BlackBox(function, self._start, size)
        if function.jac is None:
            self.reason += " A gradient as `jac` would help too."
        else:
            box.check_jacobian()
        yield _calling(BLACK_BOX, x, box)

    def _graph_forms(self) -> Iterator[Form]:
        """Yield the traces. A loop over single numbers is recorded first, which is far faster."""
        try:
            yield from map(self._traced_form, traces(self.function, self._x, impatient=True))
            return
        except ScalarLoop:
            pass
        with suppress(Exception):
            recorder = Recorder(self.function)
            if not (first := recorder.record(self._start)).decisions:
                yield from self._joined_forms(recorder, first)
        yield from map(self._traced_form, traces(self.function, self._x))

    def _joined_forms(self, recorder: Recorder, first: Recording) -> Iterator[Form]:
        """Yield the graphs that have all the paths: the exact one, and then an inferred one."""
        level, whole = PATHS if first.decisions else self._highest, first
        if first.decisions and self._highest == GRAPH:
            with suppress(Exception):
                whole = recorder.record(self._start, both_arms=True)
        scalars, origins = whole.as_graph(), (partial(origins_of, whole),)
        is_long = self._is_objective and len(whole.outputs) == 1 and is_deep(scalars)
        if is_long and not whole.decisions:
            scalars.recurrence = Recurrence(scalars)
            value = scalars.recurrence.of(self._x)
            yield Form(level, self._x, value, value, scalars=scalars, origins=origins)
        elif not whole.decisions:
            (value,) = in_vectors(scalars, whole.outputs).call([self._x], True, False)
            yield Form(level, self._x, value, value, origins=origins)
        # In a long recurrence, decisions are all but sure to depend on each other.
        if first.decisions and not is_long and (graph := merged(recorder, first)):
            (value,) = graph.call([self._x], True, False)
            doubt = "its decisions were taken to be independent of each other"
            yield Form(PATHS, self._x, value, value, doubt=doubt)

    def _traced_form(self, trace: Trace) -> Form:
        x, expression = self._x, trace.expression
        if trace.rough is not None:
            self.reason = f"{trace.rough}\n{_SPECTRAL}"
            slopes = Buffered(
                ca.Function("slopes", [x], [ca.densify(ca.jacobian(expression, x).T)])
            )
            box = BlackBox(self.function, self._start, expression.numel(), slopes)
            form = _calling(BLACK_BOX, x, box)
            return replace(form, compared=expression, kept=(form.kept, trace.kept))
        if trace.fork is not None:
            self.reason = f"{trace.fork}\n{BRANCHING}"
        level = GRAPH if trace.fork is None else PATHS
        return Form(
            level, x, expression, expression, trace.epsilon, trace.kept, origins=trace.origins
        )

    def _recorded_forms(self, size: int) -> Iterator[Form]:
        recorder = Recorder(self.function)
        first = recorder.record(self._start)
        yield from self._joined_forms(recorder, first)
        paths = PathEncoder(recorder, first, size)
        if paths.is_long:
            yield _calling(PATHS, self._x, paths)
        with contained():
            if not paths.is_faithful(points_around(self._start, *self.function.bounds)):
                return
            has_slope = self.function.jac or paths.missed_slope(EXACT) is None
        if has_slope:
            yield _calling(PATHS, self._x, paths)
        else:
            self.reason = f"{self.reason.rpartition(chr(10))[0]}\n{_STEPPED}"

    def _change(self, x: Array) -> str:
        """How two calls at the start, or at another point, have differed, if they have."""
        name = self.function.name
        try:
            pairs = (
                []
                if self._first is None
                else [("the start", self._first, self.function(self._start))]
            )
        except ModelError as error:
            return f"At the start, {name} gave a value at first, but it no longer does. {error}"
        if x is not self._start:
            with suppress(ModelError):
                pairs.append(("the answer", self.function(x), self.function(x)))
        for where, first, now in pairs:
            if now.size != first.size:
                first, now = np.array([first.size]), np.array([now.size])
            for i in np.flatnonzero(~np.isclose(now, first, REPEATABLE, 0.0, equal_nan=True)):
                return (
                    f"At {where}, {name} gave {first[i]:.16g} and later {now[i]:.16g}. It uses "
                    "random numbers or state that changes, so it has no minimum to find. Draw the "
                    "numbers once, outside it, or seed the generator within each call."
                )
        return ""

    def _difference_at(self, answer: Array) -> str:
        if self._checked[0] != answer.tobytes():
            self._checked = answer.tobytes(), self._difference(answer)
        return self._checked[1]

    def _difference(self, centre: Array) -> str:
        """How the form differs from the function at or around a point, if it does."""
        if self.form.compared is None:
            return ""
        where = "the start" if centre is self._start else "the answer"
        name = self.function.name
        points, size = points_around(centre, *self.function.bounds), self.form.expression.numel()

        self._beside = []

        def values(point: Array) -> Array | None:
            check_clock()
            try:
                with nullcontext() if point is points[0] else contained():
                    self._value = expected = self.function(point)  # The centre comes last.
            except ModelError as error:
                if point is points[0]:
                    raise
                self._beside += [error] * any(point is near for near in points[1:3])
                return None
            if expected.size != size:
                raise ModelError(f"Near {where}, {name} has {expected.size} entries, not {size}.")
            return expected

        try:
            difference = self.form.comparison.difference(values, points)
        except ModelError as error:
            return str(error)
        if difference is None:
            return ""
        return (
            f"{'At' if difference.at_centre else 'Near'} {where}, {name} gives "
            f"{difference.expected:.16g}, but its trace gives {difference.found:.16g}."
        )


def _calling(level: str, x: ca.MX, oracle: BlackBox) -> Form:
    n = x.numel()
    size, dense = oracle.size, ca.Sparsity.dense
    jacobian = ArrayFunction("jacobian", n, dense(size, n), oracle.jacobian)
    call = ArrayFunction("function", n, dense(size, 1), oracle.values, jacobian)
    return Form(level, x, call.of(x), None, kept=call, oracle=oracle)
