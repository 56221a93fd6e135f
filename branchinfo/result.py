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


class Violation(NamedTuple):
    """One entry of `result.violations`: a constraint in the user's terms, and its excess."""

    name: str
    amount: float


class Sensitivity(NamedTuple):
    """What `Result.sensitivity` returns."""

    #: dx/dp, with a row for each variable, and df/dp.
    x: np.ndarray
    fun: np.ndarray
    #: False where the active branch is about to change. The derivatives are then one branch's.
    is_differentiable: bool
    #: The name of each column's parameter.
    parameters: list[str]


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
    violations
        The constraints that `x` violates beyond `feastol`, the worst first.
    minima
        With the option `starts`: a result for each distinct success, the best first.

    Examples
    --------
    >>> import branchinfo as bi
    >>> result = bi.minimize(lambda x: abs(x[0] - 2), [0.0])
    >>> result.x.round(6), result.proven, result.active_kinks[0].operator
    (array([2.]), True, 'abs #0')
    """

    def sensitivity(self) -> Sensitivity:
        """Return the exact derivatives of `x` and `fun` in the model's parameters.

        Examples
        --------
        >>> import branchinfo as bi
        >>> import casadi as ca
        >>> x, p = ca.MX.sym("x"), ca.MX.sym("p")
        >>> found = bi.minimize({"x": x, "p": p, "f": (x - p) ** 2 + ca.fabs(x)}, p=3).sensitivity()
        >>> found.x.round(9), found.fun.round(9), found.is_differentiable
        (array([[1.]]), array([1.]), True)
        """
        if not self.success:
            raise ValueError(f"Only a success has a sensitivity. This solve ended: {self.message}")
        if "optimum" not in self:
            raise ValueError("This result has no model: it is a stage's, a copy, or was pickled.")
        return self.optimum.sensitivity()

    def __reduce__(self) -> tuple[type, tuple[dict[str, object]]]:
        """What refers to the model cannot be pickled, so it is left behind."""
        left = ("value", "optimum")
        return type(self), ({key: entry for key, entry in self.items() if key not in left},)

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
            if self.get("minima"):
                lines.append(f"{'minima':>12}: {np.array([each.fun for each in self.minima])}")
        lines.append(
            f"{'counts':>12}: " + ", ".join(f"{key}={self[key]}" for key in counts if key in self)
        )
        return "\n".join(lines)
