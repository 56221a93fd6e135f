"""The `fun` that somebody else's solver is given. Whatever it asks for is counted and timed."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, cast

import numpy as np

from branchinfo.base.arrays import Array, Mask, as_vector
from branchinfo.base.encoder import Code, Encoder, Point
from branchinfo.base.smooth import remembering_last
from branchinfo.encoding.graph_encoder import GraphEncoder, functions_as_written
from branchinfo.frontends.program import Program
from branchinfo.run import Run

#: What a graph's encoder computes besides the methods of `Encoder`.
_VALUES = ("evaluate_branch", "rows_at")
_DERIVATIVES = ("linearise", "hessian", "hessian_times", "pull_back", "push_forward")


class Oracle:
    """`fun(x)` is the value and a gradient. Each new best point counts as an iteration."""

    def __init__(self, run: Run) -> None:
        self._run = run
        #: The errors that came from the model, a plugin or the callback, and not from the solver.
        self.errors: list[Exception] = []
        #: The model's branches, for a solver that can use them. `encode(fun)` returns this too.
        self.encoder: Encoder = _CountedEncoder(run, self)

    def __call__(self, x: Any) -> tuple[float, Array]:
        point = self.evaluate(x)
        if not math.isfinite(point.value):
            return point.value, np.zeros(self._run.n)
        return point.value, self.watched(self._run.gradient, point).copy()

    def value(self, x: Any) -> float:
        """The value alone."""
        return self.evaluate(x).value

    def evaluate(self, x: Any) -> Point:
        """The value and the branch code."""
        run = self._run
        point = self.watched(run.evaluate, as_vector(x, "x", run.n, finite=False))
        if point is run.best and point is not run.centre:
            self.watched(run.end_iteration, point)
        return point

    def limits(self) -> dict[str, Any]:
        """Return the `bounds` and the `constraints`, as `scipy.optimize.minimize` takes them."""
        from scipy.optimize import Bounds, NonlinearConstraint

        run, program = self._run, cast(Program, self._run.program)
        bounds = Bounds(program.lbx.copy(), program.ubx.copy())
        if not program.lbg.size:
            return {"bounds": bounds, "constraints": []}
        graph = cast(GraphEncoder, run.encoder) if program.is_graph else program.graph
        functions = functions_as_written(graph)
        values = remembering_last(partial(self.watched, run.measure, functions.values))
        entries = remembering_last(
            partial(self.watched, run.differentiate, functions.jacobian.entries)
        )
        pattern = functions.jacobian.pattern

        def constraint(rows: Mask) -> NonlinearConstraint:
            def jacobian(x: Array) -> Array:
                matrix = np.zeros(pattern.shape)
                matrix[pattern.row, pattern.col] = entries(x)
                return matrix[rows]

            limits = program.lbg[rows], program.ubg[rows]
            return NonlinearConstraint(lambda x: values(x)[1:][rows], *limits, jacobian)

        is_equality = program.lbg == program.ubg
        groups = (rows for rows in (is_equality, ~is_equality) if rows.any())
        return {"bounds": bounds, "constraints": list(map(constraint, groups))}

    def watched(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call one of our functions, and remember an error that it raises."""
        try:
            return function(*arguments)
        except Exception as error:
            self.errors.append(error)
            raise


class _Counted:
    """Stands in for an encoder, and counts what a graph's can compute besides."""

    def __init__(self, run: Run, oracle: Oracle, encoder: Encoder) -> None:
        self._run, self._oracle, self._encoder = run, oracle, encoder

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._encoder, name)
        if name in _VALUES or name in _DERIVATIVES:
            count = self._run.measure if name in _VALUES else self._run.differentiate
            return partial(self._oracle.watched, count, member)
        # A penalty function has the model's own encoder inside it.
        return _Counted(self._run, self._oracle, member) if name == "objective" else member


class _CountedEncoder(_Counted, Encoder):
    def __init__(self, run: Run, oracle: Oracle) -> None:
        super().__init__(run, oracle, run.encoder)
        self.n, self.hides_kinks = run.n, run.encoder.hides_kinks

    def evaluate(self, x: Array) -> Point:
        return self._oracle.evaluate(x)

    def gradient(self, point: Point) -> Array:
        return self._oracle.watched(self._run.gradient, point)

    def branch_value(self, code: Code, x: Array) -> float:
        return self._oracle.watched(self._run.branch_value, code, x)

    def branch_values(self, codes: Sequence[Code], point: Point) -> Array:
        return self._oracle.watched(self._run.branch_values, codes, point)

    def branch_gradient(self, code: Code, x: Array) -> Array:
        return self._oracle.watched(self._run.branch_gradient, code, x)

    def active_codes(self, x: Array, tol: float = 0.0) -> Any:
        for code in self._run.encoder.active_codes(x, tol):
            yield self._run.measure(lambda found: found, code)

    def describe(self, code: Code) -> str:
        return self._run.encoder.describe(code)
