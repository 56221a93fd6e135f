"""What a solve returns."""

from enum import IntEnum
from typing import NamedTuple

import numpy as np
from scipy.optimize import OptimizeResult


class Status(IntEnum):
    """Why a solve ended. Only `CONVERGED` is a success.

    Examples
    --------
    >>> import branchinfo as bi
    >>> print(bi.minimize(lambda x: abs(x[0]), [1.0], options={"maxiter": 0}).status.name)
    ITERATION_LIMIT
    """

    CONVERGED = 0
    ITERATION_LIMIT = 1
    TIME_LIMIT = 2
    STALLED = 3
    UNBOUNDED = 4
    INFEASIBLE = 5
    DISCONTINUOUS = 6
    INTERRUPTED = 7
    FAILED = 8


MESSAGES = {
    Status.CONVERGED: "Converged: x is feasible and passed the stationarity test.",
    Status.ITERATION_LIMIT: "Stopped at the iteration limit. Raise maxiter, or restart from x.",
    Status.TIME_LIMIT: "Stopped at the time limit. Raise maxtime, or restart from x.",
    Status.STALLED: (
        "Stalled: no step lowers the objective, but x failed the stationarity test. "
        "Try another method, a looser tol, or better scaled variables."
    ),
    Status.UNBOUNDED: (
        "The objective seems unbounded below. Check its sign, or add bounds or constraints."
    ),
    Status.INFEASIBLE: (
        "The constraints seem infeasible: no step from x lowers their violation. "
        "Check them, or try another start."
    ),
    Status.DISCONTINUOUS: (
        "The model jumps at x, so it may have no minimum there; x is the best point found "
        "beside the jump. Make the arms of the switch meet, or state the switch as a constraint."
    ),
    Status.INTERRUPTED: "Interrupted. x is the best point so far; restart from it to go on.",
    Status.FAILED: "The solver failed. x is the best point so far.",
}


class Iteration(NamedTuple):
    """One row of `result.history`. Seconds and counts are totals since the solve began."""

    fun: float
    seconds: float
    evaluation_seconds: float
    qp_seconds: float
    bundle_size: int
    branches_seen: int
    nfev: int
    njev: int


class Result(OptimizeResult):
    """The outcome of a solve: a `scipy.optimize.OptimizeResult`.

    Fields
    ------
    x, fun
        The point and the objective there. Without a success, the best point that was met.
    success, status, message
        The verdict. `success` says that `x` is feasible and passed a stationarity test.
    proven
        That test covered every branch that meets at `x`.
    method, encoding
        The method that gave the answer, and how the model was read.
    stationarity, maxcv
        The measure that was tested, and the largest violation.
    nit, nfev, njev, nqp
        The numbers of iterations, values, derivative calls and subproblems.
    lam_x, lam_g
        The multipliers of the bounds and the constraints, positive at an upper limit.
    active_kinks, history, stages
        The operators whose arms tie at `x`, a row for each iteration, and each stage's result.

    Examples
    --------
    >>> import branchinfo as bi
    >>> result = bi.minimize(lambda x: abs(x[0] - 2), [0.0])
    >>> result.x.round(6), result.proven, result.active_kinks[0].operator
    (array([2.]), True, 'abs #0')
    """

    def __reduce__(self) -> tuple[type, tuple[dict[str, object]]]:
        """An Opti's `value` cannot be pickled, so it is left behind."""
        return type(self), ({key: entry for key, entry in self.items() if key != "value"},)

    def __repr__(self) -> str:
        shown = (
            "method",
            "encoding",
            "success",
            "proven",
            "message",
            "fun",
            "x",
            "stationarity",
            "maxcv",
        )
        counts = ("nit", "nfev", "njev", "nqp")
        with np.printoptions(threshold=8, edgeitems=3, precision=6, linewidth=200):
            lines = [f"{name:>12}: {self[name]}" for name in shown if name in self]
        lines.append(
            f"{'counts':>12}: " + ", ".join(f"{key}={self[key]}" for key in counts if key in self)
        )
        return "\n".join(lines)
